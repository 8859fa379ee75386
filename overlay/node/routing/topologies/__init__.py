"""How a peer joins, and how each of the three topologies chooses its coordinates and links."""
