"""Runs a swarm as processes on this machine."""
