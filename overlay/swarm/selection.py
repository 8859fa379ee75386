"""Which members a command is about."""

import random
from collections.abc import Iterable

from overlay.core.errors import InvalidInput
from overlay.swarm.state import Condition, Member, State, SwarmError
from overlay.swarm.survey import LivePeer, Survey

SHORTEST_PREFIX = 4


def named(state: State, names: Iterable[str]) -> list[Member]:
    """The members with these ids, beginnings of ids, addresses, or names on the map."""
    members = (_member_named(state, name.strip()) for name in names)
    return list({member.index: member for member in members}.values())


def chosen(state: State, names: Iterable[str] | None, *conditions: Condition) -> list[Member]:
    """The named members, which must be in one of these conditions, or by default all that are."""
    if names is None:
        return state.having(*conditions)
    members = named(state, names)
    for member in members:
        if member.condition not in conditions:
            raise SwarmError(f"peer {member.id} is {member.condition}, not {conditions[0]}")
    return members


def how_many(amount: str, available: int) -> int:
    """A count, from `3` or from `20%` of those available."""
    text = amount.strip()
    try:
        count = round(float(text[:-1]) * available / 100) if text.endswith("%") else int(text)
    except (ValueError, OverflowError):
        raise InvalidInput(f"expected a count such as 3 or 20%, not {amount!r}") from None
    if not 1 <= count <= available:
        raise InvalidInput(f"cannot choose {amount} of the {available} running peers")
    return count


def hubs(survey: Survey, amount: int | str) -> list[str]:
    """The ids of the best-linked members, the biggest first."""
    return best_linked([peer for peer in survey.peers if peer.index is not None], amount)


def surveyed(survey: Survey, name: str) -> str:
    """The id of the peer with this address, id or beginning of an id. It may be outbound-only."""
    prefix = name.lower() if len(name) >= SHORTEST_PREFIX else "none"
    matches = {peer.id for peer in survey.peers if name == peer.address}
    matches.update(i for i in (*survey.by_id, *survey.outbound_peers) if i.startswith(prefix))
    if not matches:
        raise InvalidInput(
            f"{name!r} fits no peer that answers: give an address, "
            f"or from {SHORTEST_PREFIX} to 32 hexadecimal digits of an id"
        )
    if len(matches) > 1:
        raise InvalidInput(f"{name!r} fits {len(matches)} peers: give more of the id")
    return matches.pop()


def with_api(survey: Survey, name: str) -> LivePeer:
    """The peer that is named as for `surveyed`. An outbound-only one is refused."""
    if (peer := survey.by_id.get(surveyed(survey, name))) is None:
        raise InvalidInput(f"{name} is outbound-only, so it has no HTTP API to ask")
    return peer


def first_running(state: State) -> Member:
    for member in state.having("running"):
        return member
    raise SwarmError(f"no peer of swarm {state.name} is running")


def best_linked(peers: Iterable[LivePeer], amount: int | str) -> list[str]:
    peers = sorted(peers, key=lambda peer: (-len(peer.neighbors), peer.id))
    return [peer.id for peer in peers[: how_many(str(amount), len(peers))]]


def at_random(state: State, amount: int | str, rng: random.Random) -> list[str]:
    ids = [member.id for member in state.having("running")]
    return rng.sample(ids, how_many(str(amount), len(ids)))


def _member_named(state: State, name: str) -> Member:
    nodes, prefix = state.settings.nodes, name.lower()
    matches = [
        member
        for member in state.members
        if name and (name == member.address or (nodes and name == nodes[member.index].name))
    ]
    if not matches and len(prefix) >= SHORTEST_PREFIX:
        matches = [member for member in state.members if member.id.startswith(prefix)]
    # A container's address passes to another one after its death.
    matches = [member for member in matches if member.condition != "killed"] or matches
    if len(matches) > 1:
        raise InvalidInput(f"{name!r} fits {len(matches)} peers: give more of the id")
    if not matches:
        raise InvalidInput(
            f"swarm {state.name} has no peer {name!r}: give its address, "
            f"or at least {SHORTEST_PREFIX} digits of its id"
        )
    return matches[0]
