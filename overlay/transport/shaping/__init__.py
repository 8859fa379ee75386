"""Gives a real peer emulated delay, jitter, loss, bandwidth and partitions, with no privileges."""
