"""How each of the three topologies chooses its coordinates, its links and the next hop."""
