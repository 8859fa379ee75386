"""Start, watch and break many peers on one machine, as processes or as containers."""

from overlay.swarm.check import CheckReport
from overlay.swarm.harness import Swarm
from overlay.swarm.state import Member, NoSuchSwarm, Settings, SwarmError
from overlay.swarm.survey import Survey

__all__ = ["CheckReport", "Member", "NoSuchSwarm", "Settings", "Survey", "Swarm", "SwarmError"]
