"""Keeps the table equal to the link rule.

Three habits are enough:

* Ring. Whenever its ring changes, a peer trades hints with the ring members concerned.
* Distance. Each new link and each move is followed by a comparison; see `introductions`.
* Release. A link stays until neither end needs it, and the end that lets go passes on its hints,
  so a peer is never cut off by a stale view.
"""

from collections.abc import Callable, Iterable

from overlay.core.errors import ProtocolError
from overlay.core.messages import AskRing, Goodbye, Introduce, Moved, Release, TellRing
from overlay.core.records import PeerRecord
from overlay.core.ring import CIRCLE, RING_SIDE, claim, position_of_id, separation, theta_of
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.holds import Holds
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.missing_peers import MissingPeers
from overlay.node.routing.neighbors.table import RESPONSIVE, SILENT, Neighbor, Table
from overlay.node.routing.topologies.resilient.introductions import Introductions
from overlay.node.routing.topologies.resilient.link_candidates import LinkCandidates
from overlay.node.runtime import Runtime

_AUDIT_EVERY_S = 45.0
_SHORT_LIVED_S = 1.0
_PAUSED_SLACK_S = 2.0
_MENDING_S = 2.0


def is_lawful(record: PeerRecord) -> bool:
    """Whether the angle is the id's, and the radius between the floor and the rim."""
    own_angle = record.theta == theta_of(position_of_id(record.id))
    return own_angle and 0 < record.disc_radius / 2 <= record.r <= record.disc_radius


class LinkUpkeep:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        missing: MissingPeers,
        holds: Holds,
    ) -> None:
        self._runtime = runtime
        self._detector = detector
        self._table = table
        self._missing = missing
        self._links = links
        self._holds = holds
        self._review = runtime.alarm(self._reconcile)
        self._audit_alarm = runtime.alarm(self._audit)
        self._candidates = LinkCandidates(
            runtime, table, detector, missing, self._changed, self._dial_failed
        )
        self.consider = self._candidates.consider
        self.review_candidates = self._candidates.review
        self._introductions = Introductions(
            runtime, table, links, detector, self.consider, self._changed
        )
        self.reconciled: list[Callable[[], None]] = []
        self._whole_ring: list[Neighbor] = []
        self._ring: list[Neighbor] = []
        """The ring at the last review, and those of it that were not silent."""
        self._mending = runtime.alarm(self._changed)
        self._former_reach = CIRCLE
        """How far the ring reached before a recent loss. Beyond that, nobody may have known us."""
        self._asked: dict[Neighbor, int] = {}
        self._heard: set[Neighbor] = set()
        """Those whose own question, just now, has told us all that their answer would."""
        self._to_check: dict[Neighbor, None] = {}
        self._released: dict[Neighbor, None] = {}
        holds.freed = self._release_if_unneeded
        links.unlinked.append(self._unlinked)
        links.health_changed.append(lambda _: self._changed())
        links.linked.append(self._linked)
        links.on(Moved, self._moved)
        links.on(AskRing, self._ring_asked)
        links.on(TellRing, self._ring_told)
        links.on(Release, self._release_received)
        links.on(Goodbye, self._goodbye_received)

    def start(self) -> None:
        self._audit_alarm.set(self._runtime.jitter(_AUDIT_EVERY_S))

    def assume_right_links(self) -> None:
        """Ask and compare nothing about the present links."""
        self._whole_ring = self._table.ring
        self._ring = self._whole_ring[:]
        self._to_check = {}
        self._introductions.waiting = {}

    @property
    def ring_is_whole(self) -> bool:
        """Whether every responsive ring member has answered the last question put to it."""
        awaited = [neighbor for neighbor in self._asked if neighbor.health == RESPONSIVE]
        return not awaited and not self._review.is_set

    @property
    def has_links(self) -> bool:
        """Whether the ring is whole and every peer known to be needed has been dialled."""
        return self.ring_is_whole and not self._candidates.hoped_for

    @property
    def settled(self) -> bool:
        return self.has_links and not self._introductions.waiting

    @property
    def knows_the_core(self) -> bool:
        """Whether every member of the core that this peer has heard of is linked, or given up."""
        heard_all = self.has_links and self._introductions.has_heard_all
        return heard_all and not self._candidates.awaits_core_member

    @property
    def ring_is_final(self) -> bool:
        return self.ring_is_whole and not self._candidates.expects_ring_member

    def ring_is_ready(self) -> bool:
        """Return `ring_is_final`, and hurry the answers that it waits for."""
        if self._asked:
            self.chase_answers()
        return self.ring_is_final

    def is_sure_owner(self, position: int) -> bool:
        """Whether this peer surely owns a position on which no neighbour has a better claim."""
        if self._asked or self._review.is_set:
            self.chase_answers()
            if not self.ring_is_whole:
                return False
        if self._mending.is_set and separation(position, self._table.position) > self._former_reach:
            return False
        table = self._table
        for candidate in self._candidates.hoped_for:
            if claim(candidate.id, position) < claim(table.id, position):
                return False
        for neighbor in table.ring:
            if neighbor.health != SILENT:
                return True
        return not (table.neighbors or self._missing.has_lost_one)

    def chase_answers(self) -> None:
        """Probe the ring members that owe an answer, since something waits for the ring."""
        for neighbor in self._asked:
            self._detector.await_answer(neighbor, neighbor.heard_at)

    def move(self, record: PeerRecord, hints: Iterable[PeerRecord]) -> None:
        """Take a new radius, and the links that go with it."""
        self._table.move_self(record)
        self._candidates.moved()
        moved = Moved(record)
        for neighbor in self._table.neighbors:
            neighbor.link.send(moved)
            self._to_check[neighbor] = self._introductions.waiting[neighbor] = None
        self.consider(hints)
        self._changed()

    def _release_if_unneeded(self, neighbor: Neighbor) -> None:
        self._to_check[neighbor] = None
        self._changed()

    def _changed(self) -> None:
        if not self._review.is_set:
            self._review.set(0)

    def _needs(self, neighbor: Neighbor) -> bool:
        return neighbor.id in self._holds or self._table.is_by_rule(neighbor)

    def _linked(self, neighbor: Neighbor) -> None:
        self._to_check[neighbor] = None
        if neighbor.link.dialed:
            self._introductions.waiting[neighbor] = None
        self._changed()

    def _unlinked(self, neighbor: Neighbor, why: CloseReason) -> None:
        for group in (self._asked, self._to_check, self._introductions.waiting, self._released):
            group.pop(neighbor, None)
        if why == "broke" and self._table.ring_spans(neighbor.position):
            # Worth a dial at once: while a member of the ring is missing, answers can be wrong.
            short_lived = self._runtime.now() - neighbor.linked_at < _SHORT_LIVED_S
            self.consider([neighbor.record], doubtful=short_lived)
            was_declined = neighbor.via is not None and neighbor.heard_at == neighbor.linked_at
            if short_lived and not was_declined:
                self._candidates.seek(neighbor.id)
        elif why == "released" and (neighbor.near or self._table.ring_spans(neighbor.position)):
            # It is needed again, and a `Release` cannot be undone.
            self.consider([neighbor.record])
        elif why == "evicted" or (why == "broke" and self._should_redial(neighbor)):
            self.consider([neighbor.record], doubtful=True)
        self._changed()

    def _should_redial(self, neighbor: Neighbor) -> bool:
        """Whether to dial a lost neighbour again.

        Only the inner end does, or hundreds would dial a dead hub; and an end that was paused.
        """
        return neighbor.r >= self._table.own.r or self._detector.slack_s > _PAUSED_SLACK_S

    def _moved(self, neighbor: Neighbor, frame: Moved) -> None:
        if frame.record.id != neighbor.id or not is_lawful(frame.record):
            raise ProtocolError(f"{neighbor.id} announced a record that cannot be its own")
        self._table.move(neighbor, frame.record)
        self._release_if_unneeded(neighbor)

    def _goodbye_received(self, neighbor: Neighbor, frame: Goodbye) -> None:
        self._links.drop(neighbor, "left")
        self.consider(frame.hints)

    def _reconcile(self) -> None:
        self._review_ring()
        self._heard.clear()
        to_check, self._to_check = self._to_check, {}
        for neighbor in to_check:
            if self._needs(neighbor):
                self._released.pop(neighbor, None)
            elif neighbor not in self._released and self._table.holds(neighbor):
                self._released[neighbor], neighbor.released_at = None, self._runtime.now()
                self._introductions.waiting.pop(neighbor, None)
                neighbor.link.send(Release(self._table.around(neighbor.id)))
        self._candidates.advance()
        if not self._candidates.hoped_for:
            self._introductions.advance()
        for listener in self.reconciled:
            listener()

    def _review_ring(self) -> None:
        table, before = self._table, self._ring
        if table.ring is self._whole_ring:
            return
        self._to_check.update(dict.fromkeys(self._whole_ring + table.ring))
        self._whole_ring = table.ring
        self._ring = ring = [neighbor for neighbor in table.ring if neighbor.health != SILENT]
        if ring == before:
            return
        lost_one = any(n.health == SILENT or not table.holds(n) for n in before)
        if lost_one:
            self._candidates.recall()
            if len(before) == 2 * RING_SIDE and not self._mending.is_set:
                self._former_reach = max(separation(n.position, table.position) for n in before)
                self._mending.set(_MENDING_S)
        for neighbor in ring:
            if lost_one or not (neighbor in before or neighbor in self._heard):
                self._ask_ring(neighbor)

    def _dial_failed(self, position: int) -> None:
        """Ask again whoever named a dead peer as our nearest. It may know better now."""
        table = self._table
        for side, neighbor in zip((1, -1), table.adjacent, strict=False):
            gap = side * (neighbor.position - table.position) % CIRCLE
            if side * (position - table.position) % CIRCLE < gap:
                self._ask_ring(neighbor)

    def _ask_ring(self, neighbor: Neighbor) -> None:
        self._asked[neighbor] = self._asked.get(neighbor, 0) + 1
        neighbor.link.send(AskRing(self._table.around(neighbor.id)))

    def _ring_asked(self, neighbor: Neighbor, frame: AskRing) -> None:
        neighbor.link.send(TellRing(self._table.around(neighbor.id)))
        if self._review.is_set:
            self._heard.add(neighbor)
        self.consider(frame.hints)

    def _ring_told(self, neighbor: Neighbor, frame: TellRing) -> None:
        if (unanswered := self._asked.pop(neighbor, 0) - 1) > 0:
            self._asked[neighbor] = unanswered
        self.consider(frame.hints)
        self._changed()

    def _release_received(self, neighbor: Neighbor, frame: Release) -> None:
        was_held = neighbor in self._holds.by_other_end
        self._holds.by_other_end.pop(neighbor, None)
        if not self._needs(neighbor):
            if was_held or neighbor not in self._released:
                neighbor.link.send(Release([]))  # or it would take the close for a failure
            self._links.drop(neighbor, "released")
        else:
            self._released.pop(neighbor, None)  # it is now our turn to let go, when we can
            self._release_if_unneeded(neighbor)
        self.consider(frame.hints)

    def _audit(self) -> None:
        """Trade a few hints, for whatever a lost one or a failed dial has left undone."""
        self.start()
        if neighbors := self._table.neighbors:
            choice = self._runtime.rng.choice
            member = choice(self._table.ring)
            member.link.send(Introduce(self._table.around(member.id)))
            # One hint at random gives the other end an acquaintance from further away.
            self._introductions.compare(choice(neighbors), choice(neighbors).record)
