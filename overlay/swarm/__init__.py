"""Start, watch and break many peers: as processes, as containers or in the pods of a cluster."""

from overlay.swarm.check import CheckReport
from overlay.swarm.harness import Swarm
from overlay.swarm.state import Member, NoSuchSwarm, Settings, SwarmError
from overlay.swarm.survey import Survey

__all__ = ["CheckReport", "Member", "NoSuchSwarm", "Settings", "Survey", "Swarm", "SwarmError"]
