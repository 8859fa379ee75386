"""Takes a topology that is a class through a peer's life, and asks it for each next hop."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from inspect import isawaitable
from typing import Any, TypeVar

from overlay.core.bounds import Backoff
from overlay.core.errors import (
    NoRoute,
    NotRunning,
    OverlayError,
    PeerNotFound,
    RoutingError,
    Unreachable,
    Unsupported,
)
from overlay.core.forwarding import Algorithm
from overlay.core.geometry import Coordinates, distance
from overlay.core.messages import CALL, Forward, Heading, Vitals, WalkPacket, WalkReport, encode
from overlay.core.records import Hop, PeerRecord, Route
from overlay.core.ring import CIRCLE, position_of_id, theta_of
from overlay.core.strategy import BadAnswer, Params, Place
from overlay.node.routing.forwarding.next_hop import Onward, Step, greedy_next_hop
from overlay.node.routing.forwarding.router import Answer, Target
from overlay.node.routing.neighbors.table import SILENT, Neighbor
from overlay.node.routing.substrate import Substrate
from overlay.node.routing.topologies.custom.interface import (
    BaseTopology,
    LastHop,
    Transit,
    overrides,
)
from overlay.node.routing.topologies.custom.links import Links
from overlay.node.routing.topologies.custom.local_node import (
    METHOD_SERVICE,
    ROUTE_SERVICE,
    LocalNode,
    Tally,
    user_lookup,
)
from overlay.node.routing.topologies.custom.remote_methods import is_remote, signature_of
from overlay.node.routing.topologies.given_links import GivenLinks
from overlay.node.routing.topologies.membership import Membership

T = TypeVar("T")

_FIRST_RADIUS = 8.0
"""Until it moves, a peer is at the angle of its id, on a circle that pictures show well."""


class CustomMembership(Membership):
    def __init__(
        self, base: Substrate, kind: type[BaseTopology], params: Params, algorithm: Algorithm
    ) -> None:
        self._runtime, self._table, self._router = base.runtime, base.table, base.router
        self._bootstrap, self._algorithm = base.bootstrap, algorithm
        self._given = GivenLinks(base) if kind.needs_map else None
        self._links = links = Links(base, None if kind.needs_map else kind.idle_link_s)
        self._node = LocalNode(base, links, params)
        self._make = partial(kind, self._node)
        self._topology: BaseTopology
        self._searches: dict[int, asyncio.Task[Route]] = {}
        """By the serial of the request that waits for it."""
        self._is_iterative, self._has_rule = overrides(kind, "locate"), overrides(kind, "next_hop")
        self._has_metric = overrides(kind, "claim")
        self.next_hop = self._step
        self.look_up = self._look_up if self._is_iterative else None
        links.linked = lambda peer: self._tell(self._topology.linked, peer)
        links.lost = lambda peer: self._tell(self._topology.lost, peer)
        base.router.serve(METHOD_SERVICE, self._method_called)
        base.router.serve(ROUTE_SERVICE, lambda _: encode(self._node.record))

    @property
    def settled(self) -> bool:
        try:
            return self._links.settled and bool(self._ask(lambda: self._topology.settled))
        except OverlayError:
            return True  # It has been reported, and waiting would not mend it.

    def vitals(self) -> Vitals:
        return Vitals(len(self._table), 0.0, len(self._table) + 1.0)

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        return WalkReport("done", records=[self._node.record])

    async def join(self) -> None:
        self._links.move(_FIRST_RADIUS, self._node.record.theta)
        self._topology = self._ask(self._make)
        if self._given is not None:
            await self._given.link()
        backoff = Backoff(first_s=0.1, max_s=2.0)
        while True:
            report = None if self._given else await self._bootstrap.enter()
            contact = report.records[0] if report and report.records else None
            try:
                return await self._await(self._ask(self._topology.join, contact))
            except RoutingError:
                raise
            except OverlayError as error:
                self._bootstrap.note_failure(str(error))
            await self._runtime.back_off(backoff)

    def metric(self, frame: Forward) -> Callable[[Place], float]:
        if not self._has_metric:
            return super().metric(frame)
        measure, key = self._topology.distance, position_of_id(frame.target)
        return lambda place: measure(position_of_id(place.id), key) / CIRCLE

    def _ask(self, method: Callable[..., T], *arguments: object) -> T:
        try:
            return method(*arguments)
        except (Exception, SystemExit) as error:
            raise self._node.failure(error) from None

    async def _await(self, work: Awaitable[T]) -> T:
        try:
            return await work
        except (Exception, SystemExit) as error:
            raise self._node.failure(error) from None

    def _tell(self, listener: Callable[[PeerRecord], None], peer: PeerRecord) -> None:
        try:
            listener(peer)
        except (Exception, SystemExit) as error:
            self._node.failure(error)

    def _method_called(self, request: Forward) -> Answer:
        call, table = CALL.decode(request.payload), self._table
        if not is_remote(getattr(type(self._topology), call.handler, None)):
            raise Unsupported(f"the topology of {table.id} has no method {call.handler!r:.80}")
        sender = table.own if request.origin == table.id else table.get(request.origin)
        if sender is None:
            raise Unreachable(f"{table.id} has no link to the caller")
        method = getattr(self._topology, call.handler)
        arguments = self._ask(signature_of, method).arguments.decode(call.payload)
        result = self._ask(method, sender.record, *arguments)
        return self._encoded(result) if isawaitable(result) else self._ask(encode, result)

    async def _encoded(self, result: Awaitable[object]) -> bytes:
        return self._ask(encode, await self._await(result))

    def _step(self, frame: Forward, previous: Neighbor | None) -> Step:
        if frame.service == METHOD_SERVICE:
            if (step := self._direct(frame)) is None:
                raise Unreachable(f"the link to {frame.target} is silent or has ended")
            return step
        if frame.mode == "last":
            return _arrived(frame)
        if self._is_iterative:
            return self._direct(frame) or self._step_by_search(frame)
        if self._has_rule:
            return self._step_by_rule(frame, previous)
        return greedy_next_hop(self._table, self._algorithm, frame, previous, trusts_silent=False)

    def _direct(self, frame: Forward) -> Onward | None:
        neighbor = self._table.get(frame.target)
        return None if neighbor is None or neighbor.health == SILENT else Onward(neighbor, "last")

    def _step_by_rule(self, frame: Forward, previous: Neighbor | None) -> Step:
        target = None if frame.aim == "key" else frame.target
        came_from = previous.record if previous else None
        message = Transit(position_of_id(frame.target), target, came_from, frame.hops)
        match self._ask(self._topology.next_hop, message):
            case PeerRecord() as peer:
                return self._towards(peer, "table", frame)
            case LastHop(PeerRecord() as peer):
                return self._towards(peer, "last", frame)
            case None:
                raise NoRoute(f"the topology of {self._table.id} has no next hop")
            case other:
                problem = f"next_hop returned {other!r:.200}, which is no peer's record"
                raise self._node.failure(BadAnswer(problem))

    def _towards(self, peer: PeerRecord, mode: Heading, frame: Forward) -> Step:
        if peer.id == self._table.id:
            return _arrived(frame)
        if (neighbor := self._table.get(peer.id)) is not None:
            return Onward(neighbor, mode)
        self._links.open(peer)
        return "wait"

    def _step_by_search(self, frame: Forward) -> Step:
        """Have a request wait at its origin while its target is looked up."""

        def ended(search: "asyncio.Task[Any]") -> None:
            if not search.cancelled():
                search.exception()
                self._router.retry_waiting()
            del self._searches[frame.serial]

        if (search := self._searches.get(frame.serial)) is None:
            target = position_of_id(frame.target) if frame.aim == "key" else frame.target
            work = self._look_up(target, frame.timeout_ms / 1000, frame.service != ROUTE_SERVICE)
            self._searches[frame.serial] = self._runtime.spawn(work, ended)
        elif search.done() and not search.cancelled():
            return self._towards(search.result().peer, "last", frame)
        return "wait"

    async def _look_up(self, target: Target, timeout_s: float, is_users: bool = True) -> Route:
        sought = target.id if isinstance(target, PeerRecord) else target
        position = sought if isinstance(sought, int) else position_of_id(sought)
        tally = Tally()
        token = user_lookup.set(tally if is_users else None)
        try:
            locating = self._await(self._ask(self._topology.locate, position))
            rounds: object = await self._runtime.within(timeout_s, locating, "the lookup")
        except asyncio.CancelledError:
            # A peer that stops cancels the topology's calls, and so whoever awaits them.
            if (task := asyncio.current_task()) is not None and not task.cancelling():
                raise NotRunning("the peer was closed before the lookup ended") from None
            raise
        finally:
            user_lookup.reset(token)
        if not (isinstance(rounds, list) and all(isinstance(p, PeerRecord) for p in rounds)):
            problem = f"locate returned {rounds!r:.200}, which is no list of records"
            raise self._node.failure(BadAnswer(problem))
        path = [self._node.record, *rounds]
        if isinstance(sought, str) and path[-1].id != sought:
            raise PeerNotFound(f"no peer has the id {sought}")
        point = Coordinates(path[0].disc_radius, theta_of(position))
        trace = (
            Hop(p.id, p.r, p.theta, distance(p.coordinates, point), "round" if at else "origin")
            for at, p in enumerate(path)
        )
        return Route(path[-1], tuple(trace), tally.messages)


def _arrived(frame: Forward) -> Step:
    if frame.aim != "key":
        raise PeerNotFound(f"no peer has the id {frame.target}")
    return "here"
