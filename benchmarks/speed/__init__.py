"""The speed of the design, beside what users would pick instead: `python -m benchmarks.speed`."""
