"""`overlay swarm check`: holds a live network to the truth that only an outside view has."""

from overlay.swarm.check.measure import CheckReport, Latency, check

__all__ = ["CheckReport", "Latency", "check"]
