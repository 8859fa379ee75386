"""Runs a swarm's workers in the pods of one Kubernetes Job.

Each pod runs an `agent`. On the caller's machine a `forwarder` keeps one connection to each agent
through the API server, and gives every peer a port on loopback. Commands talk to the forwarder.
"""
