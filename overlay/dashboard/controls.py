"""What the page's buttons do to a swarm."""

from overlay.core.errors import InvalidInput
from overlay.dashboard.schemas import Control
from overlay.swarm import Swarm, selection
from overlay.swarm.state import Member
from overlay.swarm.survey import Survey


def apply_control(control: Control, swarm: Swarm, survey: Survey) -> list[Member]:
    """Blocks, and returns the peers that were changed. Hubs are those that the page shows."""
    named = None if control.peer is None else [control.peer]
    match control.action:
        case "add":
            return swarm.add(control.count)
        case "kill_hubs":
            return swarm.kill(selection.hubs(survey, control.count))
        case "kill_random":
            return swarm.kill(swarm.sample(control.count))
        case "restart":
            return swarm.restart(named)
        case "thaw":
            return swarm.thaw(named)
        case "partition":
            return swarm.partition(swarm.sample(control.count))
        case "heal":
            return swarm.heal()
        case "kill" if named:
            return swarm.kill(named)
        case "freeze" if named:
            return swarm.freeze(named, whole_processes=True)
    raise InvalidInput(f"name the peer to {control.action}")
