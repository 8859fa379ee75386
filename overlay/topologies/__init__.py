"""Topologies that are written as users write theirs. Each file works as a copy too."""
