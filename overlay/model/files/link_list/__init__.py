"""Lists of links. They have no signature, so each must show that it is nothing else."""
