"""Publishes and subscribes, and takes in what is published to the topics that this peer owns."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import NamedTuple

from overlay.core.bounds import BoundedDict
from overlay.core.coordination import (
    PUBLISH,
    PUBLISH_ALL,
    Publication,
    Publish,
    PublishAll,
    hash_of_name,
    position_of_hash,
)
from overlay.core.errors import Unsupported
from overlay.core.messages import TREES, Forward, encode
from overlay.core.records import TreePlace
from overlay.node.batches import Batches
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.inbox import Subscription
from overlay.node.services.multicast.forest import Forest
from overlay.node.services.topics.replay_log import MAX_REPLAYED, REPLAY_S
from overlay.node.services.topics.tree import TopicTree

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
    under_way: int = 0


class _Sending(NamedTuple):
    """What the publications of one batch have in common."""

    name: bytes
    patient: bool
    timeout_s: float


class Topics(Service):
    def __init__(
        self, runtime: Runtime, routing: Routing, forest: Forest, nonce: Callable[[], int]
    ) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._stats = runtime.stats
        self._table = routing.table
        self._routing = routing
        self._forest = forest
        self._nonce = nonce
        self._streams = BoundedDict[bytes, _Stream](_MAX_STREAMS)
        self._batches = Batches(runtime, self._send)
        self._sizes: dict[TopicTree, int] = {}
        self._logged_bytes = 0
        self._behind: set[TopicTree] = set()
        self._fresh: dict[TopicTree, tuple[int, asyncio.Future[bytes]]] = {}
        """From which index on each log has publications of this turn, and the answer to them."""
        self._shipping = runtime.alarm(self._ship_fresh)
        self._trimming = runtime.alarm(self._trim_all)
        forest.kinds[_KIND] = partial(TopicTree, runtime, self._logged, forest.flow)
        routing.paused.append(self._paused)
        routing.serve("publish", self._published, for_callers=True)
        routing.serve("publish-all", self._published, for_callers=True)

    @asynccontextmanager
    async def subscribe(self, topic: bytes, timeout_s: float) -> AsyncIterator[Subscription]:
        messages = Subscription(self._limits, self._stats)
        async with self._forest.membership(_KIND + hash_of_name(topic), b"", messages, timeout_s):
            yield messages

    async def publish(self, topic: bytes, payload: bytes, patient: bool, timeout_s: float) -> None:
        runtime, name, streams = self._runtime, hash_of_name(topic), self._streams
        now = runtime.now()
        streams[name] = stream = streams.get(name) or _Stream(self._nonce() >> 20, now)
        number, previous = stream.number + 1, stream.previous
        idle_ms = int(1000 * (now - stream.published_at))
        stream.number, stream.previous, stream.published_at = number, number, now
        publication = Publication(self._table.id, stream.id, number, previous, idle_ms, payload)
        sending = _Sending(name, patient, timeout_s)
        stream.under_way += 1
        try:
            if stream.under_way == 1:
                await self._send(sending, [publication])
            else:
                await self._send_with_others(sending, publication)
        except BaseException:
            if stream.previous == number:  # Subscribers need not wait for it.
                stream.previous = previous
            raise
        finally:
            stream.under_way -= 1
        self._stats.published += 1

    def place(self, topic: bytes) -> TreePlace:
        tree = self._forest.trees.get(_KIND + hash_of_name(topic))
        if tree is None:
            return TreePlace(False, None, [], 0)
        parent = None if tree.parent is None else tree.parent.id
        return TreePlace(tree.is_root, parent, [n.id for n in tree.children], len(tree.members))

    async def _send_with_others(self, sending: _Sending, publication: Publication) -> None:
        deadline = self._runtime.now() + sending.timeout_s
        # No two calls that have waited their turn have exactly the same time left.
        alike = _Sending(sending.name, sending.patient, float(f"{sending.timeout_s:.3g}"))
        try:
            await self._batches.add(alike, publication, len(publication.payload))
        except Unsupported:  # An owner of an earlier release takes one at a time.
            alone = sending._replace(timeout_s=deadline - self._runtime.now())
            await self._send(alone, [publication])

    async def _send(self, sending: _Sending, publications: list[Publication]) -> None:
        name, patient, timeout_s = sending
        if len(publications) == 1:
            service, request = "publish", encode(Publish(name, publications[0]))
        else:
            service, request = "publish-all", encode(PublishAll(name, publications))
        deadline = self._runtime.now() + timeout_s
        await self._routing.call_owner(position_of_hash(name), service, request, deadline, patient)

    async def _published(self, request: Forward) -> bytes:
        """Log messages. All of one turn of the loop leave in one batch, ahead of the answers."""
        if request.service == "publish":
            one = PUBLISH.decode(request.payload)
            publish = PublishAll(one.topic, [one.publication])
        else:
            publish = PUBLISH_ALL.decode(request.payload)
        tree = self._forest.open(_KIND + publish.topic)
        assert isinstance(tree, TopicTree)
        tree.held_until = self._runtime.now() + REPLAY_S
        if not tree.is_root:
            self._forest.review(tree)
        if tree not in self._fresh:
            self._fresh[tree] = tree.log.end, asyncio.get_running_loop().create_future()
            self._shipping.set(0)
        tree.take(publish.publications, None)
        _, answer = self._fresh[tree]
        return await answer

    def _ship_fresh(self) -> None:
        fresh, self._fresh = self._fresh, {}
        successors = [n for n in dict.fromkeys(self._table.adjacent) if TREES in n.features]
        for tree, (start, answer) in fresh.items():
            tree.pass_on(start, successors, answer)

    def _logged(self, tree: TopicTree) -> None:
        """Trim the logs to their shared budget, the largest first.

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
        """Empty the logs after a sleep, since the clock may have missed it."""
        if self._routing.is_waking:
            for tree in list(self._sizes):
                self._trim(tree, 0)
