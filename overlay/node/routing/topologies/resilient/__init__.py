"""The default topology: its links, ring and radius, and its rule of forwarding."""
