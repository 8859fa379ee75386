"""This checkout against the last release and the rivals. Run `python -m benchmarks.scorecard`."""
