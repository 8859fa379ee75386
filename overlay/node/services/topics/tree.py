"""The tree of one topic. Each edge has a cursor into this peer's log, and is sent what follows."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from overlay.core.arcs import Arcs, includes
from overlay.core.coordination import (
    MAX_BATCHED,
    TOPIC_MESSAGE,
    Batch,
    Publication,
    Seen,
    StreamSummary,
    Want,
)
from overlay.core.limits import KIB, MIB
from overlay.core.records import TopicMessage
from overlay.node.routing.interface import Neighbor
from overlay.node.runtime import Alarm, Runtime
from overlay.node.services.inbox import Subscription
from overlay.node.services.multicast.flow_control import FlowControl
from overlay.node.services.multicast.tree import Tree
from overlay.node.services.topics.replay_log import REPLAY_S, ReplayLog, StreamId
from overlay.node.services.topics.sequencer import Sequencer

_BATCH_BYTES = 32 * KIB
_LOOK_AGAIN_S = 0.05


@dataclass(slots=True)
class _Edge:
    cursor: int
    known: dict[StreamId, Arcs]
    """What the other end already had when the edge was made."""
    made_at: int
    """The end of the log then. What came from the other end earlier, it may have dropped since."""
    owes_summary: bool


class TopicTree(Tree):
    def __init__(
        self,
        runtime: Runtime,
        logged: Callable[["TopicTree"], None],
        flow: FlowControl,
        tree_id: bytes,
        detail: bytes,
    ) -> None:
        """`logged` is called when new messages have been passed on, and the log may be trimmed."""
        super().__init__(flow, tree_id, detail)
        self._runtime = runtime
        self._stats = runtime.stats
        self._logged = logged
        self.log = ReplayLog(runtime.now)
        self._is_primed = False
        """Whether this peer has been the root, or has had a parent's log."""
        self._edges: dict[Neighbor, _Edge] = {}
        self._sequencer: Sequencer | None = None
        self._owes_want = False
        self._successors: list[Neighbor] = []
        self._copies: dict[Neighbor, _Edge] = {}
        """To the successors that are not in the tree, while they are behind."""
        self._unanswered: deque[tuple[int, asyncio.Future[bytes]]] = deque()
        """Publishers' answers, each with the end of the log that it waits for."""
        self._look_again = Alarm(runtime, self.resume)

    @property
    def is_behind(self) -> bool:
        """Whether some of the log waits for room on a link."""
        end = self.log.end
        return bool(self._copies) or any(edge.cursor < end for edge in self._edges.values())

    def moved(self) -> None:
        if self.is_root:
            self._prime()
        self._owes_want = True
        self._ask_parent()

    def child_added(self, child: Neighbor) -> None:
        """Do nothing until its `Want` follows."""

    def edge_removed(self, neighbor: Neighbor) -> None:
        self._edges.pop(neighbor, None)

    def members_changed(self) -> None:
        if not self.members and self._sequencer is not None:
            self._sequencer.close()
            self._sequencer = None
        elif self.members and self._is_primed:
            if self._sequencer is None:
                self._sequencer = Sequencer(self._runtime, self.log.summaries(), self._deliver)
            for member in self.members:
                member.open()

    def received(self, sender: Neighbor, payload: bytes) -> None:
        match TOPIC_MESSAGE.decode(payload):
            case Batch(publications):
                if sender is not self.parent and sender not in self.children:
                    self.held_until = max(self.held_until, self._runtime.now() + REPLAY_S)
                self._stats.topic_received += len(publications)
                self.take(publications, sender)
            case Want(summaries) if sender in self.children:
                self._open_edge(sender, summaries)
            case Seen(summaries) if sender is self.parent or sender in self._edges:
                self._merge(sender, summaries)
        self.resume()

    def close(self) -> None:
        self._look_again.cancel()
        self._copies.clear()
        self._edges.clear()
        if self._sequencer is not None:
            self._sequencer.close()
        self.log.trim(0)
        self._logged(self)

    def take(self, publications: list[Publication], source: Neighbor | None) -> None:
        """Log and deliver those that are new. `resume` passes them on."""
        for publication in publications:
            if self.log.add(publication, source) and self._sequencer is not None:
                self._sequencer.offer(publication)

    def resume(self) -> None:
        self._ask_parent()
        if self._is_primed:
            for neighbor, edge in self._edges.items():
                self._catch_up(neighbor, edge)
        for neighbor, edge in list(self._copies.items()):
            if neighbor in self._edges or self._send_batches(neighbor, edge, invites=True):
                del self._copies[neighbor]
        if self._unanswered:
            self._answer_publishers()
        self._logged(self)

    def pass_on(
        self, start: int, successors: list[Neighbor], answer: "asyncio.Future[bytes]"
    ) -> None:
        """Send what was published from this index on, and then give its publishers their answer.

        The `successors` would be the next root. They get it even if they are not in the tree, and
        then join.
        """
        self._successors = successors
        self._copies = {
            n: self._copies.get(n) or _Edge(start, {}, start, owes_summary=False)
            for n in successors
            if n not in self.children and n is not self.parent
        }
        self._unanswered.append((self.log.end, answer))
        self.resume()

    def _answer_publishers(self) -> None:
        """Answer those whose messages have gone to the successors, or wait on too slow a link."""
        edges = self._copies | self._edges if self._is_primed else self._copies
        awaited = (n for n in self._successors if n in edges and self._flow.is_about_to_open(n))
        sent = min((edges[n].cursor for n in awaited), default=self.log.end)
        while self._unanswered and self._unanswered[0][0] <= sent:
            _, answer = self._unanswered.popleft()
            answer.set_result(b"")
        if self._unanswered:
            self._look_again.set(_LOOK_AGAIN_S)

    def _ask_parent(self) -> None:
        if self._owes_want and self.parent is not None:
            self._owes_want = not self.send(self.parent, Want(self.log.summaries()))

    def _prime(self) -> None:
        if not self._is_primed:
            self._is_primed = True
            self.members_changed()
            self.resume()

    def _open_edge(self, neighbor: Neighbor, summaries: list[StreamSummary]) -> None:
        known = {(each.sender, each.stream): each.numbers for each in summaries}
        self._edges[neighbor] = _Edge(self.log.start, known, self.log.end, owes_summary=True)

    def _merge(self, sender: Neighbor, summaries: list[StreamSummary]) -> None:
        for summary in summaries:
            if lost := self.log.merge(summary):
                for neighbor, edge in self._edges.items():
                    edge.owes_summary |= neighbor is not sender
                if self._sequencer is not None:
                    self._sequencer.note_lost(summary, lost)
        if sender not in self._edges:
            self._open_edge(sender, summaries)
            self._prime()

    def _deliver(self, message: TopicMessage) -> None:
        for member in self.members:
            assert isinstance(member, Subscription)
            self._stats.topic_missed += message.missed or 0
            member.put(message)

    def _catch_up(self, neighbor: Neighbor, edge: _Edge) -> None:
        if self._send_batches(neighbor, edge) and edge.owes_summary:
            edge.owes_summary = not self.send(neighbor, Seen(self.log.summaries()))

    def _send_batches(self, neighbor: Neighbor, edge: _Edge, *, invites: bool = False) -> bool:
        """False if the link has run out of room."""
        if edge.cursor < self.log.start:
            edge.cursor, edge.owes_summary = self.log.start, True
        while edge.cursor < self.log.end:
            if not (room := self._flow.room(neighbor, self.resume)):
                return False
            batch, cursor = self._next_batch(neighbor, edge, min(room, _BATCH_BYTES))
            if batch and not self.send(neighbor, Batch(batch), invites=invites):
                return False
            edge.cursor = cursor
            self._stats.topic_sent += len(batch)
        return True

    def _next_batch(
        self, neighbor: Neighbor, edge: _Edge, room: float
    ) -> tuple[list[Publication], int]:
        batch: list[Publication] = []
        log, known, now = self.log, edge.known, self._runtime.now()
        for index in range(edge.cursor, log.end):
            publication, source, published_at = log.entries[index]
            numbers = known.get((publication.sender, publication.stream)) if known else None
            came_from_there = source is neighbor and index >= edge.made_at
            if came_from_there or (numbers and includes(numbers, publication.number)):
                continue
            size = len(publication.payload)
            if size > MIB and not neighbor.can_carry(size):
                edge.owes_summary = True
                continue
            if batch and (size > room or len(batch) == MAX_BATCHED):
                return batch, index
            if (age_ms := int(1000 * (now - published_at))) > publication.age_ms + 10:
                publication = replace(publication, age_ms=age_ms)
            batch.append(publication)
            room -= size
        return batch, log.end
