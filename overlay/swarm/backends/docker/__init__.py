"""Runs a swarm as Docker containers."""
