"""Carries requests hop by hop, and their replies back along the same links.

Every peer on the path keeps a request until the reply passes back through it. If its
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
    ProtocolError,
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
from overlay.node.routing.forwarding.next_hop import NextHop
from overlay.node.routing.forwarding.pending import Callback, Caller, Load, Pending
from overlay.node.routing.forwarding.reply_queue import ReplyQueue
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime
from overlay.node.stats import Stats

Answer = bytes | asyncio.Future[bytes] | Coroutine[Any, Any, bytes]
Responder = Callable[[Forward], Answer]
"""Answers a request that has arrived, at once or later. It may raise an `OverlayError`."""
Replier = Callable[[bytes], None]
CallbackResponder = Callable[[Forward, Replier], None]
"""Answers by calling the replier, or raises an `OverlayError` at once."""

Target = int | str | PeerRecord
"""The owner of a position, the peer with an id, or the peer at a full address."""

_WATCH_S = 0.05
_MAX_ERROR_CHARS = 2000
_WHY_UNSENT = ": this peer is out of touch with its neighbours, or its link is congested"
_FAN_OUT = 6
"""Each request that a peer makes or serves can lead to a few more that it makes itself."""


class MessageRouter:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        limits: Limits,
        stats: Stats,
        incarnation: int,
    ) -> None:
        self._runtime = runtime
        self._now = runtime.now
        self._table = table
        self._detector = detector
        self._limits = limits
        self._stats = stats
        self.next_hop: NextHop
        """Set by the topology before the first request."""
        self.calling: Callable[[Target, str], None] = lambda target, service: None
        """Told of each of this peer's own calls, while its round trips differ."""
        self.redirect: Responder
        """Serves a request that ends here, although it is for another peer's id."""
        self.final_refusals: dict[str, tuple[str, ...]] = {}
        """By service, the error codes which promise that no copy of a request has any effect."""
        self._services: dict[str, Responder] = {}
        self._callback_services: dict[str, CallbackResponder] = {}
        self._held: dict[int, Pending] = {}
        self._own = Load(_FAN_OUT * limits.max_in_flight, _FAN_OUT * limits.max_in_flight_bytes)
        self._remote = Load(limits.max_in_flight, limits.max_in_flight_bytes)
        self._replies = ReplyQueue(runtime, table, limits, stats)
        self._perishable: set[str] = set()
        self._waiting: dict[int, Pending] = {}
        self._tag = 0
        self._serial = incarnation % (1 << 29) << 32
        self._watch = runtime.alarm(self._look_after_held)
        links.on(Forward, self._forward_received)
        links.on_access(Forward, self._access_forward_received)
        links.on(Reply, self._reply_received)
        links.on_access(Reply, self._reply_received)
        links.impaired.append(self._impaired)

    def serve(self, name: str, responder: Responder, *, perishable: bool = False) -> None:
        """A `perishable` request carries a lifetime, which a wait in a socket would stretch.

        It is refused, wherever it is, by a peer that is waking from a long pause.
        """
        self._services[name] = responder
        if perishable:
            self._perishable.add(name)

    def serve_by_callback(self, name: str, responder: CallbackResponder) -> None:
        """As `serve`, but a late answer leaves a turn of the loop sooner than through a future."""
        self._callback_services[name] = responder

    @property
    def in_flight(self) -> int:
        return len(self._held)

    def call(
        self, target: Target, service: str, payload: bytes, timeout_s: float, *, trace: bool = False
    ) -> "asyncio.Future[bytes]":
        """Send a request now. Await the future for the reply or an `OverlayError`, or cancel it."""
        return self.pass_on(self._request(target, service, payload, timeout_s, trace))

    def pass_on(self, frame: Forward) -> "asyncio.Future[bytes]":
        """As `call`, for a request that is already made, perhaps by another peer."""
        caller: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._take(frame, None, caller)
        return caller

    def send(
        self, target: Target, service: str, payload: bytes, timeout_s: float, callback: Callback
    ) -> int:
        """As `call`, but a neighbour's reply is handed over as it is read. Returns the tag.

        Any other outcome comes at a later turn of the loop, so never from within this call.
        """
        return self._take(self._request(target, service, payload, timeout_s), None, callback)

    def cancel(self, tag: int) -> None:
        """Give up a request that `send` has made. An outcome that is already known still comes."""
        if (pending := self._held.get(tag)) is not None:
            self._release(pending)

    def _request(
        self, target: Target, service: str, payload: bytes, timeout_s: float, trace: bool = False
    ) -> Forward:
        aim: Aim
        if isinstance(target, int):
            aim, name, theta = "key", f"{target:016x}", theta_of(target)
            r = self._table.own.record.disc_radius
        elif isinstance(target, str):
            aim, name, theta = "id", target, theta_of(position_of_id(target))
            r = self._table.own.record.disc_radius
        else:
            aim, name, r, theta = "address", target.id, target.r, target.theta
        if self._table.typical_latency_s:
            self.calling(target, service)
        self._serial += 1
        self._stats.originated += 1
        return Forward(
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

    def retry_waiting(self) -> None:
        """Look again at the requests that wait for the ring to be whole, or for room."""
        if self._waiting:
            waiting, self._waiting = self._waiting, {}
            for pending in waiting.values():
                self._advance(pending)

    def abandon(self) -> None:
        """Fail this peer's own calls. The peers upstream will reroute the rest."""
        for pending in list(self._held.values()):
            if pending.caller is not None:
                self._fail(pending, NotRunning("the peer was closed before the reply came"))
        self._held.clear()
        self._waiting.clear()

    def _forward_received(self, upstream: Neighbor, frame: Forward) -> None:
        self._take(frame, upstream, None)

    def _access_forward_received(self, upstream: Neighbor, frame: Forward) -> None:
        if not upstream.link.dialed and frame.origin != upstream.id:
            raise ProtocolError("an outbound-only peer has sent a request in another's name")
        self._take(frame, upstream, None)

    def _take(self, frame: Forward, upstream: Neighbor | None, caller: Caller | None) -> int:
        if frame.trace is not None:
            own = self._table.own.record
            left = distance(own.coordinates, Coordinates(frame.r, frame.theta))
            frame.trace += (
                Hop(own.id, own.r, own.theta, left, frame.mode if frame.hops else "origin"),
            )
        self._tag = tag = self._tag + 1
        deadline = (now := self._now()) + frame.timeout_ms / 1000
        self._held[tag] = pending = Pending(frame, tag, now, deadline, upstream, caller)
        load = self._own if upstream is None else self._remote
        load.left -= 1
        load.bytes_left -= len(frame.payload)
        if load.left < 0 or load.bytes_left < 0:
            self._fail(pending, Overloaded(f"{self._table.id} has too many requests in flight"))
        elif upstream is None and self._runtime.stopped:
            self._fail(pending, NotRunning("the peer is closed"))
        elif upstream and frame.service in self._perishable and self._detector.is_waking:
            self._fail(pending, Unavailable(f"{self._table.id} is waking from a long pause"))
        else:
            if frame.target == self._table.id:
                self._deliver(pending)
            else:
                self._advance(pending)
            if self._held and not self._watch.is_set:
                self._watch.set(_WATCH_S)
        return tag

    def _advance(self, pending: Pending) -> None:
        frame, before = pending.frame, pending.next_hop
        try:
            step = self.next_hop.step(frame, pending.upstream)
        except OverlayError as error:
            pending.resent |= before is not None
            self._fail(pending, error)
            return
        if isinstance(step, str):
            pending.resent |= before is not None
            pending.next_hop = None
            if step == "here":
                self._deliver(pending)
            else:
                self._waiting[pending.tag] = pending
            return
        next_hop, mode, pressure = step
        if next_hop is before:
            return
        pending.resent |= before is not None
        if frame.hops >= self._limits.max_hops:
            self._fail(pending, NoRoute(f"{frame.target} not reached in {frame.hops} hops"))
            return
        if len(frame.payload) > MIB and not next_hop.can_carry(len(frame.payload)):
            self._fail(pending, TooLarge(f"the request is over the size limit of {next_hop.id}"))
            return
        if frame.target == next_hop.id and frame.service == "call":
            if frame.run not in (None, next_hop.incarnation):
                # A new run does not remember which handlers the last one ran.
                self._fail(pending, PeerNotFound(f"{frame.target} has restarted"))
                return
            frame.run = next_hop.incarnation
        pending.next_hop = next_hop
        pending.sent_at = now = self._now()
        onward = Forward(
            pending.tag,
            frame.origin,
            frame.serial,
            int((pending.deadline - now) * 1000) if pending.deadline > now else 0,
            frame.hops + 1,
            frame.aim,
            frame.target,
            frame.r,
            frame.theta,
            mode,
            frame.service,
            frame.payload,
            frame.trace,
            run=frame.run,
        )
        if pressure is not None:
            onward.minimum, onward.visits = pressure.minimum, pressure.visits
            self._stats.pressure_entries += frame.mode != "pressure" or (
                pressure.minimum != frame.minimum
            )
        if before is not None:
            self._stats.rerouted += 1
        elif pending.upstream is not None:
            self._stats.forwarded += 1
        if next_hop.link.send(onward):
            return
        if pending.upstream is None:
            pending.next_hop = None
            self._waiting[pending.tag] = pending
        else:
            self._fail(pending, Overloaded(f"the link to {next_hop.id} is congested"))

    def _deliver(self, pending: Pending) -> None:
        frame = pending.frame
        responder: Responder | None
        if frame.aim == "key" or frame.target == self._table.id:
            self._stats.delivered += 1
            self._stats.hops.observe(frame.hops)
            responder = self._services.get(frame.service)
        else:
            responder = self.redirect
        try:
            if responder is None:
                if (by_callback := self._callback_services.get(frame.service)) is None:
                    raise Unsupported(f"{self._table.id} does not offer {frame.service!r}")
                by_callback(frame, partial(self._finish, pending))
                return
            answer = responder(frame)
        except OverlayError as error:
            self._fail(pending, error)
            return
        if isinstance(answer, bytes):
            self._finish(pending, answer)
        else:
            later = answer if isinstance(answer, asyncio.Future) else self._runtime.spawn(answer)
            later.add_done_callback(partial(self._served, pending))

    def _served(self, pending: Pending, answer: "asyncio.Future[bytes]") -> None:
        if answer.cancelled():
            return
        error = answer.exception()
        if error is None:
            self._finish(pending, answer.result())
        else:
            self._fail(
                pending, error if isinstance(error, OverlayError) else RemoteError(repr(error))
            )

    def _reply_received(self, sender: Neighbor, reply: Reply) -> None:
        pending = self._held.get(reply.tag)
        # A hop that was given up on may still answer. Its success counts, its failure does not.
        if pending is not None and (reply.error is None or sender is pending.next_hop):
            self._finish(pending, reply.payload, reply.error)

    def _fail(self, pending: Pending, error: OverlayError) -> None:
        if pending.tag in self._held:
            self._stats.dropped[error.code] += 1
            text = str(error)[:_MAX_ERROR_CHARS]
            self._finish(pending, text.encode(errors="replace"), error.code)

    def _release(self, pending: Pending) -> bool:
        if self._held.pop(pending.tag, None) is None:
            return False
        load = self._own if pending.upstream is None else self._remote
        load.left += 1
        load.bytes_left += len(pending.frame.payload)
        if self._waiting:
            self._waiting.pop(pending.tag, None)
        return True

    def _finish(self, pending: Pending, payload: bytes, error: str | None = None) -> None:
        if not self._release(pending):
            return
        upstream, frame = pending.upstream, pending.frame
        if error == PeerNotFound.code and pending.resent and frame.service in ("call", "relay"):
            text = f"{frame.target} was lost with the request under way; its handler may have run"
            error, payload = Unavailable.code, text.encode()
        elif pending.resent and error in self.final_refusals.get(frame.service, ()):
            error, payload = Unavailable.code, b"the request was sent twice, and one copy refused"
        if upstream is not None:
            self._replies.send(upstream, Reply(frame.tag, payload, error), pending.deadline)
            return
        outcome: bytes | OverlayError = payload
        if error is None:
            started_at = pending.deadline - frame.timeout_ms / 1000
            self._stats.latency_s.observe(max(0.0, self._now() - started_at))
        else:
            outcome = error_from_code(error, payload.decode(errors="replace"))
        pending.tell_caller(outcome)

    def _look_after_held(self) -> None:
        now = self._now()
        latest: dict[Neighbor, float] = {}
        for pending in list(self._held.values()):
            if isinstance(pending.caller, asyncio.Future) and pending.caller.cancelled():
                self._release(pending)
            elif now < pending.deadline:
                if pending.next_hop is not None:
                    latest[pending.next_hop] = pending.sent_at
            elif pending.caller is None:
                self._stats.dropped[Timeout.code] += 1
                self._release(pending)
            else:
                waited_s = pending.frame.timeout_ms / 1000
                why = _WHY_UNSENT if pending.tag in self._waiting else ""
                self._fail(pending, Timeout(f"no reply within {waited_s:g} s{why}"))
        for neighbor, since in latest.items():
            self._detector.await_answer(neighbor, since)
        self.retry_waiting()
        if self._held:
            self._watch.set(_WATCH_S)

    def _reroute(self, neighbor: Neighbor) -> bool:
        stranded = [pending for pending in self._held.values() if pending.next_hop is neighbor]
        now = self._now()
        for pending in stranded:
            if now < pending.deadline:
                self._advance(pending)
        return bool(stranded)

    def _impaired(self, neighbor: Neighbor) -> None:
        if self._reroute(neighbor) and self._table.holds(neighbor) and not neighbor.is_access:
            self._detector.sweep()
