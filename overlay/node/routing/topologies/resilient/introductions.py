"""Finds the links by distance.

After making a link or moving, a peer compares with the other end the peers that should link to
both. Any two peers with a neighbour in common are thus introduced by whichever came later. When the
two ends agree, that costs one digest and no answer.
"""

from collections.abc import Callable, Iterable

from overlay.core.messages import MAX_HINTS, Compare, Introduce
from overlay.core.records import PeerRecord
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_FIRST_WAVE = 2
_WAVE_S = 0.03


class Introductions:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        consider: Callable[[Iterable[PeerRecord]], None],
        wake: Callable[[], None],
    ) -> None:
        """`consider` gets every hint that arrives; `wake` must lead to a call of `advance`."""
        self._runtime = runtime
        self._detector = detector
        self._table = table
        self._consider = consider
        self.waiting: dict[Neighbor, None] = {}
        """The neighbours that this peer has yet to compare with."""
        self._wave = _FIRST_WAVE
        self._next_wave = runtime.alarm(wake)
        self._compared_at = 0.0
        links.on(Compare, self._compare_received)
        links.on(Introduce, self._introduced)

    @property
    def has_heard_all(self) -> bool:
        """Whether any answer to the last comparison has had time to arrive."""
        round_trip_s = self._detector.slowest_round_trip_s
        due_at = self._compared_at + 2 * round_trip_s + self._detector.slack_s
        return not self.waiting and self._runtime.now() >= due_at

    def advance(self) -> None:
        """Compare with a few neighbours first: what they introduce makes later digests match."""
        if not self.waiting or self._next_wave.is_set:
            return
        self._compared_at = self._runtime.now()
        for neighbor in sorted(self.waiting, key=lambda neighbor: neighbor.r)[: self._wave]:
            del self.waiting[neighbor]
            self.compare(neighbor)
        if self.waiting:
            self._wave *= 4
            self._next_wave.set(_WAVE_S)
        else:
            self._wave, self.waiting = _FIRST_WAVE, {}  # An emptied dict keeps its table.

    def compare(self, neighbor: Neighbor, *extra: PeerRecord) -> None:
        shared, rest = self._in_reach_of(neighbor)
        neighbor.link.send(Compare(_digest(shared), [*extra, *rest][:MAX_HINTS]))

    def _in_reach_of(self, other: Neighbor) -> tuple[list[Neighbor], list[PeerRecord]]:
        """Our neighbours that `other` should link to: those in reach of us both, and the rest."""
        fitting = self._table.in_reach_of(other)
        return [n for n in fitting if n.near], [n.record for n in fitting if not n.near]

    def _compare_received(self, neighbor: Neighbor, frame: Compare) -> None:
        shared, rest = self._in_reach_of(neighbor)
        if _digest(shared) != frame.digest:
            _introduce(neighbor, rest + [n.record for n in shared], differs=True)
        elif rest:
            _introduce(neighbor, rest)
        self._consider(frame.hints)

    def _introduced(self, neighbor: Neighbor, frame: Introduce) -> None:
        if frame.differs:
            theirs = {record.id for record in frame.hints}
            shared, _ = self._in_reach_of(neighbor)
            if missing := [n.record for n in shared if n.id not in theirs]:
                _introduce(neighbor, missing)
        self._consider(frame.hints)


def _digest(neighbors: list[Neighbor]) -> int:
    return sum([neighbor.position for neighbor in neighbors]) % (1 << 61)


def _introduce(neighbor: Neighbor, records: list[PeerRecord], *, differs: bool = False) -> None:
    while len(records) > MAX_HINTS:
        neighbor.link.send(Introduce(records[-MAX_HINTS:]))
        del records[-MAX_HINTS:]
    neighbor.link.send(Introduce(records, differs))
