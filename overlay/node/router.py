"""Carries requests hop by hop, and their replies back along the same links.

Every peer on the path keeps custody of a request until the reply passes back through it. If its
next hop closes or falls silent, it sends the request another way. So a failure is mended by the
peer next to it, nobody retransmits on a timer, and a request may arrive more than once.

A peer that has sent a request to a handler twice cannot know what became of the first copy. It
therefore never passes on `PeerNotFound` for it, which promises that the handler did not run.
"""

import asyncio
from collections.abc import Callable, Coroutine
from functools import partial
from typing import Any

from overlay.core.errors import (
    NoRoute,
    NotRunning,
    OverlayError,
    Overloaded,
    PeerNotFound,
    RemoteError,
    Timeout,
    TooLarge,
    Unavailable,
    Unsupported,
    error_from_code,
)
from overlay.core.geometry import Coordinates, distance
from overlay.core.limits import MIB, Limits
from overlay.core.messages import Aim, Forward, Reply
from overlay.core.records import Hop, PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.liveness import Liveness
from overlay.node.replies import Replies
from overlay.node.runtime import Runtime
from overlay.node.stats import Stats
from overlay.node.steering import Steering
from overlay.node.switchboard import Parting, Switchboard
from overlay.node.table import RESPONSIVE, Neighbor, Table

Service = Callable[[Forward], "bytes | asyncio.Future[bytes] | Coroutine[Any, Any, bytes]"]
"""Answers a request that has arrived, at once or later. It may raise an `OverlayError`."""

Target = int | str | PeerRecord
"""The owner of a position, the peer with an id, or the peer at a full address."""

_WATCH_S = 0.05
_MAX_ERROR_CHARS = 2000
_WHY_UNSENT = ": this peer is out of touch with its neighbours, or its link is congested"
_FAN_OUT = 6
"""Each request that a peer makes or serves can lead to a few more that it makes itself."""


class _Custody:
    __slots__ = (
        "caller",
        "deadline",
        "frame",
        "next_hop",
        "resent",
        "run",
        "sent_at",
        "tag",
        "upstream",
    )

    def __init__(
        self,
        frame: Forward,
        tag: int,
        now: float,
        upstream: Neighbor | None,
        caller: "asyncio.Future[bytes] | None",
    ) -> None:
        self.frame = frame
        self.tag = tag
        self.deadline = now + frame.timeout_ms / 1000
        self.upstream = upstream
        self.caller = caller
        self.next_hop: Neighbor | None = None
        """None while the request waits for the ring or for room on a link, or is served here."""
        self.sent_at = now
        self.resent = False
        self.run: int | None = None
        """The incarnation of the handler's peer, once the request has been sent straight to it."""


class _Load:
    """How much more may be in flight."""

    __slots__ = ("bytes_left", "left")

    def __init__(self, left: int, bytes_left: int) -> None:
        self.left = left
        self.bytes_left = bytes_left


class Router:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        board: Switchboard,
        liveness: Liveness,
        limits: Limits,
        stats: Stats,
        incarnation: int,
    ) -> None:
        self._runtime = runtime
        self._now = runtime.now
        self._table = table
        self._liveness = liveness
        self._limits = limits
        self._stats = stats
        self.steering: Steering
        """Set by the topology before the first request."""
        self._services: dict[str, Service] = {}
        self._held: dict[int, _Custody] = {}
        self._own = _Load(_FAN_OUT * limits.max_in_flight, _FAN_OUT * limits.max_in_flight_bytes)
        self._remote = _Load(limits.max_in_flight, limits.max_in_flight_bytes)
        self._replies = Replies(runtime, table, limits, stats)
        self._perishable: set[str] = set()
        self._waiting: dict[int, _Custody] = {}
        self._tag = 0
        self._serial = incarnation % (1 << 29) << 32
        self._watch = runtime.alarm(self._look_after_held)
        board.on(Forward, self._forward_received)
        board.on(Reply, self._reply_received)
        board.unlinked.append(self._unlinked)
        board.health_changed.append(self._health_changed)

    def serve(self, name: str, service: Service, *, perishable: bool = False) -> None:
        """A `perishable` request carries a lifetime, which a wait in a socket would stretch.

        It is refused, wherever it is, by a peer that is waking from a long pause.
        """
        self._services[name] = service
        if perishable:
            self._perishable.add(name)

    @property
    def in_flight(self) -> int:
        return len(self._held)

    def call(
        self, target: Target, service: str, payload: bytes, timeout_s: float, *, trace: bool = False
    ) -> "asyncio.Future[bytes]":
        """Send a request now. Await the future for the reply or an `OverlayError`, or cancel it."""
        aim: Aim
        if isinstance(target, int):
            aim, name, theta = "key", f"{target:016x}", theta_of(target)
            r = self._table.own.record.disc_radius
        elif isinstance(target, str):
            aim, name, theta = "id", target, theta_of(position_of_id(target))
            r = self._table.own.record.disc_radius
        else:
            aim, name, r, theta = "address", target.id, target.r, target.theta
        self._serial += 1
        self._stats.originated += 1
        frame = Forward(
            0,
            self._table.id,
            self._serial,
            int(timeout_s * 1000),
            0,
            aim,
            name,
            r,
            theta,
            "gravity",
            service,
            payload,
            () if trace else None,
        )
        caller: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        if self._runtime.stopped:
            caller.set_exception(NotRunning("the peer is closed"))
        else:
            self._take(frame, None, caller)
        return caller

    def retry_waiting(self) -> None:
        """Look again at the requests that wait for the ring to be whole, or for room."""
        if self._waiting:
            waiting, self._waiting = self._waiting, {}
            for custody in waiting.values():
                self._advance(custody)

    def abandon(self) -> None:
        """Fail this peer's own calls. The peers upstream will reroute the rest."""
        for custody in list(self._held.values()):
            if custody.caller is not None:
                self._fail(custody, NotRunning("the peer was closed before the reply came"))
        self._held.clear()
        self._waiting.clear()

    def _forward_received(self, upstream: Neighbor, frame: Forward) -> None:
        self._take(frame, upstream, None)

    def _take(
        self, frame: Forward, upstream: Neighbor | None, caller: "asyncio.Future[bytes] | None"
    ) -> None:
        if frame.trace is not None:
            own = self._table.own.record
            left = distance(own.coordinates, Coordinates(frame.r, frame.theta))
            frame.trace += (
                Hop(own.id, own.r, own.theta, left, frame.mode if upstream else "origin"),
            )
        self._tag = tag = self._tag + 1
        self._held[tag] = custody = _Custody(frame, tag, self._now(), upstream, caller)
        load = self._own if upstream is None else self._remote
        load.left -= 1
        load.bytes_left -= len(frame.payload)
        if load.left < 0 or load.bytes_left < 0:
            self._fail(custody, Overloaded(f"{self._table.id} has too many requests in flight"))
            return
        if upstream is not None and frame.service in self._perishable and self._liveness.is_waking:
            self._fail(custody, Unavailable(f"{self._table.id} is waking from a long pause"))
            return
        self._advance(custody)
        if self._held and not self._watch.is_set:
            self._watch.set(_WATCH_S)

    def _advance(self, custody: _Custody) -> None:
        frame, before = custody.frame, custody.next_hop
        try:
            step = self.steering.step(frame, custody.upstream)
        except OverlayError as error:
            custody.resent |= before is not None
            self._fail(custody, error)
            return
        if isinstance(step, str):
            custody.resent |= before is not None
            custody.next_hop = None
            if step == "here":
                self._deliver(custody)
            else:
                self._waiting[custody.tag] = custody
            return
        next_hop, mode, pressure = step
        if next_hop is before:
            return
        custody.resent |= before is not None
        if frame.hops >= self._limits.max_hops:
            self._fail(custody, NoRoute(f"{frame.target} not reached in {frame.hops} hops"))
            return
        if len(frame.payload) > MIB and not next_hop.can_carry(len(frame.payload)):
            self._fail(custody, TooLarge(f"the request is over the size limit of {next_hop.id}"))
            return
        if frame.target == next_hop.id and frame.service == "call":
            if custody.resent and custody.run not in (None, next_hop.incarnation):
                # A new run does not remember which handlers the last one ran.
                self._fail(custody, PeerNotFound(f"{frame.target} has restarted"))
                return
            custody.run = next_hop.incarnation
        custody.next_hop = next_hop
        custody.sent_at = now = self._now()
        onward = Forward(
            custody.tag,
            frame.origin,
            frame.serial,
            int((custody.deadline - now) * 1000) if custody.deadline > now else 0,
            frame.hops + 1,
            frame.aim,
            frame.target,
            frame.r,
            frame.theta,
            mode,
            frame.service,
            frame.payload,
            frame.trace,
        )
        if pressure is not None:
            onward.minimum, onward.visits = pressure.minimum, pressure.visits
            self._stats.pressure_entries += frame.mode != "pressure" or (
                pressure.minimum != frame.minimum
            )
        if before is not None:
            self._stats.rerouted += 1
        elif custody.upstream is not None:
            self._stats.forwarded += 1
        if next_hop.link.send(onward):
            return
        if custody.upstream is None:
            custody.next_hop = None
            self._waiting[custody.tag] = custody
        else:
            self._fail(custody, Overloaded(f"the link to {next_hop.id} is congested"))

    def _deliver(self, custody: _Custody) -> None:
        frame = custody.frame
        self._stats.delivered += 1
        self._stats.hops.observe(frame.hops)
        try:
            service = self._services.get(frame.service)
            if service is None:
                raise Unsupported(f"{self._table.id} does not offer {frame.service!r}")
            answer = service(frame)
        except OverlayError as error:
            self._fail(custody, error)
            return
        if isinstance(answer, bytes):
            self._finish(custody, answer, None)
        else:
            later = answer if isinstance(answer, asyncio.Future) else self._runtime.spawn(answer)
            later.add_done_callback(partial(self._served, custody))

    def _served(self, custody: _Custody, answer: "asyncio.Future[bytes]") -> None:
        if answer.cancelled():
            return
        error = answer.exception()
        if error is None:
            self._finish(custody, answer.result(), None)
        else:
            self._fail(
                custody, error if isinstance(error, OverlayError) else RemoteError(repr(error))
            )

    def _reply_received(self, sender: Neighbor, reply: Reply) -> None:
        custody = self._held.get(reply.tag)
        # A hop that was given up on may still answer. Its success counts, its failure does not.
        if custody is not None and (reply.error is None or sender is custody.next_hop):
            self._finish(custody, reply.payload, reply.error)

    def _fail(self, custody: _Custody, error: OverlayError) -> None:
        if custody.tag in self._held:
            self._stats.dropped[error.code] += 1
            text = str(error)[:_MAX_ERROR_CHARS]
            self._finish(custody, text.encode(errors="replace"), error.code)

    def _release(self, custody: _Custody) -> bool:
        if self._held.pop(custody.tag, None) is None:
            return False
        load = self._own if custody.upstream is None else self._remote
        load.left += 1
        load.bytes_left += len(custody.frame.payload)
        if self._waiting:
            self._waiting.pop(custody.tag, None)
        return True

    def _finish(self, custody: _Custody, payload: bytes, error: str | None) -> None:
        if not self._release(custody):
            return
        upstream, caller, frame = custody.upstream, custody.caller, custody.frame
        if error == PeerNotFound.code and custody.resent and frame.service == "call":
            text = f"{frame.target} was lost with the request under way; its handler may have run"
            error, payload = Unavailable.code, text.encode()
        if upstream is not None:
            self._replies.send(upstream, Reply(frame.tag, payload, error), custody.deadline)
        elif caller is not None and not caller.done():
            if error is None:
                started_at = custody.deadline - frame.timeout_ms / 1000
                self._stats.latency_s.observe(max(0.0, self._now() - started_at))
                caller.set_result(payload)
            else:
                caller.set_exception(error_from_code(error, payload.decode(errors="replace")))

    def _look_after_held(self) -> None:
        now = self._now()
        latest: dict[Neighbor, float] = {}
        for custody in list(self._held.values()):
            if custody.caller is not None and custody.caller.cancelled():
                self._release(custody)
            elif now < custody.deadline:
                if custody.next_hop is not None:
                    latest[custody.next_hop] = custody.sent_at
            elif custody.caller is None:
                self._stats.dropped[Timeout.code] += 1
                self._release(custody)
            else:
                waited_s = custody.frame.timeout_ms / 1000
                why = _WHY_UNSENT if custody.tag in self._waiting else ""
                self._fail(custody, Timeout(f"no reply within {waited_s:g} s{why}"))
        for neighbor, since in latest.items():
            self._liveness.await_answer(neighbor, since)
        self.retry_waiting()
        if self._held:
            self._watch.set(_WATCH_S)

    def _reroute(self, neighbor: Neighbor) -> bool:
        stranded = [custody for custody in self._held.values() if custody.next_hop is neighbor]
        now = self._now()
        for custody in stranded:
            if now < custody.deadline:
                self._advance(custody)
        return bool(stranded)

    def _unlinked(self, neighbor: Neighbor, why: Parting) -> None:
        self._reroute(neighbor)

    def _health_changed(self, neighbor: Neighbor) -> None:
        if neighbor.health != RESPONSIVE and self._reroute(neighbor):
            self._liveness.sweep()
