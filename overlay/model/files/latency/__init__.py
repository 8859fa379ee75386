"""The steps of reading a latency matrix: its cells, its layout, and its sites' names."""
