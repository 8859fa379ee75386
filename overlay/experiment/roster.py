"""Which peers of a run have really joined, and which are frozen, cut off or gone.

It is the truth by which calls are judged. What is meant to happen is in `plan`.
"""

import asyncio
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import cache

from overlay.core.records import PeerRecord
from overlay.core.ring import owner, position_of_id
from overlay.experiment.scenario import Scenario
from overlay.node.routing.topologies.abilities import Abilities
from overlay.swarm.state import identity_of, identity_order


def ids_of(scenario: Scenario) -> Callable[[int], str]:
    """Gives the id of the peer with each index, as a swarm of that seed has it."""
    entropy = str(scenario.seed)
    order = identity_order(entropy, len(scenario.nodes))
    return cache(lambda index: identity_of(entropy, order[index] if order else index).id)


class Roster:
    def __init__(self, scenario: Scenario) -> None:
        self.id_of = ids_of(scenario)
        """The id of the peer with that index."""
        self.cut_off: frozenset[str] = frozenset()
        self.frozen: set[str] = set()
        self.starts = Counter[str]()
        """How often each peer has been started since time 0."""
        self.ended: set[str] = set()
        """Those that have ended at some time, also if they have been restarted."""
        self.records: dict[str, PeerRecord] = {}
        """Of the peers that have joined, as they were when last seen."""
        self._joined = set(map(self.id_of, range(scenario.peers)))
        self._joining: dict[str, asyncio.Event] = {}
        self._sides: list[list[str]] | None = None
        self._casting = scenario.casting()
        self._outbound = {
            self.id_of(index)
            for index in range(scenario.peers if scenario.groups else 0)
            if self._casting.role_of(index).outbound_only
        }

    @property
    def listening(self) -> list[str]:
        """Those of the running peers that are not outbound-only, and so own keys."""
        return sorted(self._joined - self.frozen - self._outbound)

    @property
    def running(self) -> list[str]:
        """Those that have joined and are not frozen, sorted."""
        return sorted(self._joined - self.frozen)

    def is_running(self, peer_id: str) -> bool:
        return peer_id in self._joined and peer_id not in self.frozen

    def has_joined(self, peer_id: str) -> bool:
        return peer_id in self._joined

    def is_present(self, peer_id: str) -> bool:
        """Whether it has joined or is joining."""
        return peer_id in self._joined or peer_id in self._joining

    def reachable_from(self, peer_id: str) -> list[str]:
        """The listening peers on its side, sorted. The list never changes, so it can be kept."""
        if self._sides is None:
            running = self.listening
            self._sides = [[i for i in running if (i in self.cut_off) == side] for side in (0, 1)]
        return self._sides[peer_id in self.cut_off]

    async def await_join(self, peer_id: str) -> None:
        """Return when the peer is not joining any more, whatever has become of it."""
        if (join := self._joining.get(peer_id)) is not None:
            await join.wait()

    def note_started(self, index: int) -> asyncio.Event:
        """Record that a peer is joining. The event is set when it has joined or ended."""
        self.starts[peer_id := self.id_of(index)] += 1
        if self._casting.role_of(index).outbound_only:
            self._outbound.add(peer_id)
        join = self._joining[peer_id] = asyncio.Event()
        return join

    def stop_awaiting(self, peer_id: str) -> None:
        if (join := self._joining.pop(peer_id, None)) is not None:
            join.set()

    def note_joined(self, record: PeerRecord) -> None:
        self._joined.add(record.id)
        self.records[record.id] = record
        self.stop_awaiting(record.id)
        self._sides = None

    def note_ended(self, ids: Iterable[str]) -> None:
        for peer_id in ids:
            self._joined.discard(peer_id)
            self.frozen.discard(peer_id)
            self.records.pop(peer_id, None)
            self.ended.add(peer_id)
            self.stop_awaiting(peer_id)
        self._sides = None

    def note_frozen(self, ids: Iterable[str]) -> None:
        self.frozen.update(filter(self.is_present, ids))
        self._sides = None

    def note_thawed(self, ids: Iterable[str]) -> None:
        self.frozen.difference_update(ids)
        self._sides = None

    def divide(self, cut_off: Iterable[str]) -> None:
        self.cut_off = frozenset(cut_off)
        self._sides = None


def better_claims(
    topology: Abilities, peer_id: str, position: int, sorted_ids: list[str]
) -> Iterator[str]:
    """Those of the peers that would own the position rather than this one.

    A peer that is still joining, or already leaving, is in no list but may own the position.
    """
    if not topology.follows_link_rule:
        claim = topology.claim
        own = claim(position_of_id(peer_id), position), peer_id
        yield from (i for i in sorted_ids if (claim(position_of_id(i), position), i) < own)
        return
    after, count = bisect(sorted_ids, f"{position:016x}"), len(sorted_ids)
    for places in (range(after, after + count), range(after - 1, after - 1 - count, -1)):
        for place in places:
            if owner(position, [peer_id, other := sorted_ids[place % count]]) == peer_id:
                break
            yield other
