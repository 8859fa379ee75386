"""Where the dashboard starts to look: at a swarm's members, or at one address."""

from collections.abc import Sequence
from dataclasses import dataclass

from overlay.swarm import Swarm
from overlay.swarm.state import Event, MapNode, Member
from overlay.swarm.survey import Access


@dataclass(frozen=True)
class Roster:
    """What is known of a network before any peer is asked."""

    access: Access
    entries: Sequence[str] = ()
    members: Sequence[Member] = ()
    nodes: Sequence[MapNode] = ()
    tag: str = ""
    """Tells a swarm from a later one of the same name."""
    events: Sequence[Event] = ()


Source = Swarm | Roster


def roster_of(source: Source) -> Roster:
    """Read a source's roster. It blocks, and raises `OverlayError` if the swarm is gone."""
    if isinstance(source, Roster):
        return source
    state = source.state()
    return Roster(
        Access(state.api_token), (), state.members, state.settings.nodes, state.tag, state.events
    )


def title_of(source: Source) -> str:
    return f"via {source.entries[0]}" if isinstance(source, Roster) else f"swarm {source.name}"
