"""How a peer finds a network, by the exploration walk, and finds it again after a partition."""
