"""The upkeep of the default topology: links, ring, radius, and merging after a split."""
