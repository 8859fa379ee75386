"""The order and pace in which peers join."""

import random
from collections import deque
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from overlay.core.errors import JoinFailed
from overlay.node.routing.topologies.declarations import declared
from overlay.swarm.backends.interface import Backend
from overlay.swarm.logs import Report
from overlay.swarm.state import STOPPED_BY_APP, Member, State

MOST_JOINS_AT_ONCE = 8
BOOTSTRAP_PEERS = 2
_LARGE = 100
_GRACE_S = 1.0


def grow(
    state: State, backend: Backend, newcomers: Sequence[Member], rng: random.Random, show: Report
) -> None:
    """Start the newcomers in order, each through peers that are already in."""
    joined, casting = state.having("running"), state.casting()
    total = len(joined) + len(newcomers)
    waiting, is_concurrent = deque(newcomers), declared(state.settings.topology).joins_concurrently
    joining: dict[Future[None], tuple[Member, list[Member]]] = {}
    pool = ThreadPoolExecutor(MOST_JOINS_AT_ONCE)

    def listens(member: Member) -> bool:
        return not (state.settings.groups and casting.role_of(member.index).outbound_only)

    try:
        while waiting or joining:
            while waiting and len(joining) < _joins_at_once(is_concurrent, len(joined)):
                member = waiting.popleft()
                contacts = _contacts(state, member, list(filter(listens, joined)), rng)
                bootstrap = [other.address for other in contacts]
                joining[pool.submit(backend.start, member, bootstrap)] = member, contacts
            for future in wait(joining, return_when=FIRST_COMPLETED).done:
                member, contacts = joining.pop(future)
                if future.exception() is None:
                    member.condition = "running"
                    joined.append(member)
                if state.settings.app or state.settings.groups:  # an app may stop its peer
                    backend.refresh()
                    joined = [other for other in joined if other.condition != "killed"]
                were_stopped = contacts and all(each.ending == STOPPED_BY_APP for each in contacts)
                if isinstance(future.exception(), JoinFailed) and were_stopped:
                    waiting.appendleft(member)
                else:
                    future.result()
            show(f"{total - len(waiting) - len(joining)} of {total} peers have joined")
    finally:
        # After a failure, the caller ends the joins that outlast this by ending their peers.
        wait(joining, timeout=_GRACE_S)
        pool.shutdown(wait=False)


def _joins_at_once(is_concurrent: bool, joined: int) -> int:
    if not is_concurrent:
        return 1  # the paper's nodes arrive one by one, and a map's need their neighbours up
    return max(1, min(MOST_JOINS_AT_ONCE, joined // 3))


def _contacts(
    state: State, member: Member, joined: Sequence[Member], rng: random.Random
) -> list[Member]:
    if state.settings.nodes:
        neighbors = (state.members[index] for index in state.settings.nodes[member.index].neighbors)
        return [other for other in neighbors if other.condition == "running"]
    # A peer later checks each address that it did not need, which is a walk more for each join.
    count = BOOTSTRAP_PEERS if len(joined) < _LARGE else 1
    return rng.sample(joined, min(count, len(joined)))
