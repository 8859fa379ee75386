"""The HTTP API of a peer: its routes, their JSON bodies, who may call them, and the metrics."""
