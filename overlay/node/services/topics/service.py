"""Publishes and subscribes, and takes in what is published to the topics that this peer owns."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from math import inf

from overlay.core.coordination import PUBLISH, Publication, Publish, hash_of_name, position_of_hash
from overlay.core.limits import Limits
from overlay.core.messages import TREES, Forward, encode
from overlay.core.records import TreePlace
from overlay.node.routing.forwarding.retry import call_owner
from overlay.node.routing.forwarding.router import MessageRouter
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.table import Table
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.multicast.forest import Forest
from overlay.node.services.topics.replay_log import MAX_REPLAYED, REPLAY_S
from overlay.node.services.topics.subscription import Subscription
from overlay.node.services.topics.tree import TopicTree
from overlay.node.stats import Stats

_KIND = b"t"
_MAX_STREAMS = 4096
_TRIM_EVERY_S = 5.0


@dataclass(slots=True)
class _Stream:
    """What this peer publishes to one topic."""

    id: int
    published_at: float
    number: int = 0
    previous: int = 0


class Topics(Service):
    def __init__(
        self,
        runtime: Runtime,
        limits: Limits,
        stats: Stats,
        table: Table,
        detector: FailureDetector,
        router: MessageRouter,
        forest: Forest,
        nonce: Callable[[], int],
    ) -> None:
        self._runtime = runtime
        self._limits = limits
        self._stats = stats
        self._table = table
        self._detector = detector
        self._router = router
        self._forest = forest
        self._nonce = nonce
        self._streams: dict[bytes, _Stream] = {}
        self._sizes: dict[TopicTree, int] = {}
        self._logged_bytes = 0
        self._behind: set[TopicTree] = set()
        self._fresh: dict[TopicTree, tuple[int, asyncio.Future[bytes]]] = {}
        """From which index on each log has publications of this turn, and the answer to them."""
        self._shipping = runtime.alarm(self._ship_fresh)
        self._trimming = runtime.alarm(self._trim_all)
        forest.kinds[_KIND] = partial(TopicTree, runtime, stats, self._logged, forest.flow)
        detector.paused.append(self._paused)
        router.serve("publish", self._published)

    @asynccontextmanager
    async def subscribe(self, topic: bytes, timeout_s: float) -> AsyncIterator[Subscription]:
        messages = Subscription(self._limits, self._stats)
        async with self._forest.membership(_KIND + hash_of_name(topic), b"", messages, timeout_s):
            yield messages

    async def publish(self, topic: bytes, payload: bytes, patient: bool, timeout_s: float) -> None:
        runtime, name, streams = self._runtime, hash_of_name(topic), self._streams
        now = runtime.now()
        streams[name] = stream = streams.pop(name, None) or _Stream(self._nonce() >> 20, now)
        if len(streams) > _MAX_STREAMS:
            del streams[next(iter(streams))]
        number, previous = stream.number + 1, stream.previous
        idle_ms = int(1000 * (now - stream.published_at))
        stream.number, stream.previous, stream.published_at = number, number, now
        publication = Publication(self._table.id, stream.id, number, previous, idle_ms, payload)
        position, request = position_of_hash(name), encode(Publish(name, publication))
        try:
            await call_owner(
                runtime, self._router, position, "publish", request, now + timeout_s, patient
            )
        except BaseException:
            if stream.previous == number:  # Subscribers need not wait for it.
                stream.previous = previous
            raise
        self._stats.published += 1

    def place(self, topic: bytes) -> TreePlace:
        tree = self._forest.trees.get(_KIND + hash_of_name(topic))
        if tree is None:
            return TreePlace(False, None, [], 0)
        parent = None if tree.parent is None else tree.parent.id
        return TreePlace(tree.is_root, parent, [n.id for n in tree.children], len(tree.members))

    def _published(self, request: Forward) -> "asyncio.Future[bytes]":
        """All that arrives in one turn of the loop leaves in one batch, ahead of the answers."""
        publish = PUBLISH.decode(request.payload)
        tree = self._forest.open(_KIND + publish.topic)
        assert isinstance(tree, TopicTree)
        tree.held_until = self._runtime.now() + REPLAY_S
        if not tree.is_root:
            self._forest.review(tree)
        if tree not in self._fresh:
            self._fresh[tree] = tree.log.end, asyncio.get_running_loop().create_future()
            self._shipping.set(0)
        tree.take([publish.publication], None)
        return self._fresh[tree][1]

    def _ship_fresh(self) -> None:
        fresh, self._fresh = self._fresh, {}
        successors = [n for n in dict.fromkeys(self._table.adjacent) if TREES in n.features]
        for tree, (start, answer) in fresh.items():
            tree.pass_on(start, successors, answer)

    def _logged(self, tree: TopicTree) -> None:
        """All logs share one budget, and the largest makes way.

        While messages wait for a link, the logs stand in for its send queue, and have its room too.
        """
        if tree in self._fresh:
            return
        self._behind.add(tree) if tree.is_behind else self._behind.discard(tree)
        limits = self._limits
        budget = limits.max_replay_bytes + (limits.max_send_queue_bytes if self._behind else 0)
        self._trim(tree, budget)
        while (excess := self._logged_bytes - budget) > 0:
            largest = max(self._sizes, key=self._sizes.__getitem__)
            self._trim(largest, largest.log.bytes - excess)
        if self._sizes and not self._trimming.is_set:
            self._trimming.set(_TRIM_EVERY_S)

    def _trim(self, tree: TopicTree, max_bytes: int) -> None:
        tree.log.trim(max_bytes, inf if tree in self._behind else MAX_REPLAYED)
        self._logged_bytes += tree.log.bytes - self._sizes.pop(tree, 0)
        if tree.log.bytes:
            self._sizes[tree] = tree.log.bytes

    def _trim_all(self) -> None:
        for tree in list(self._sizes):
            self._logged(tree)

    def _paused(self) -> None:
        """After a sleep that the clock has missed, the logs are older than they seem."""
        if self._detector.is_waking:
            for tree in list(self._sizes):
                self._trim(tree, 0)
