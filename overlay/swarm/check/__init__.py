"""`overlay swarm check`: holds a live network to the truth that only an outside view has."""

from overlay.swarm.check.measure import CheckReport, Latency, check
from overlay.swarm.check.steady import check_when_ready

__all__ = ["CheckReport", "Latency", "check", "check_when_ready"]
