"""Carries requests hop by hop, and their replies back along the same links.

Every peer on the path keeps a request until the reply passes back through it. If its
next hop closes or falls silent, it sends the request another way. So a failure is mended by the
peer next to it, nobody retransmits on a timer, and a request may arrive more than once.

A peer that has sent a request twice cannot know what became of the first copy. It therefore never
passes on an error which promises that the request had no effect.
"""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from functools import cache, partial
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from overlay.core.bounds import Backoff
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
from overlay.core.limits import MIB
from overlay.core.messages import Aim, Forward, Reply
from overlay.core.records import Hop, PeerRecord
from overlay.core.ring import position_of_id, theta_of
from overlay.node.routing.forwarding.next_hop import NextHop, Onward, Step
from overlay.node.routing.forwarding.reply_queue import ReplyQueue
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.link_manager import LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime, report_unexpected

AsyncResponder = Callable[[Forward], Coroutine[Any, Any, bytes]]
Answer = bytes | asyncio.Future[bytes] | Coroutine[Any, Any, bytes]
Responder = Callable[[Forward], Answer]
"""Answers a request that has arrived, at once or later. It may raise an `OverlayError`."""

Target = int | str | PeerRecord
"""The owner of a position, the peer with an id, or the peer at a full address."""

_WATCH_S = _RETRY_S = 0.05
_MAX_ERROR_CHARS = 2000
_WHY_UNSENT = ": this peer is out of touch with its neighbours, or its link is congested"
_FAN_OUT = 6
"""Each request that a peer makes or serves can lead to a few more that it makes itself."""


class _Treatment(Struct, frozen=True):
    """Of a service's requests on their way: see `MessageRouter.serve`."""

    perishable: bool = False
    for_users: bool = False
    bound_to_run: bool = False
    final_refusals: tuple[str, ...] = ()
    for_callers: bool = False


_PLAIN = _Treatment()
_treatment = cache(_Treatment)
"""A few kinds serve all services."""


class _Pending(Struct, eq=False):
    """What a peer keeps of a request until the reply has passed back through it."""

    frame: Forward
    treatment: _Treatment
    tag: int
    sent_at: float
    deadline: float
    upstream: Neighbor | None
    caller: asyncio.Future[bytes] | None
    """The reply goes to the neighbour `upstream`, or else to this."""
    next_hop: Neighbor | None = None
    """None while the request waits for the ring or for room on a link, or is served here."""
    resent: bool = False


class _Room(Struct):
    """How much more may be in flight."""

    requests: int
    bytes: int


class MessageRouter:
    def __init__(
        self, runtime: Runtime, table: Table, links: LinkManager, detector: FailureDetector
    ) -> None:
        self._runtime, self._now = runtime, runtime.now
        self._table = table
        self._detector = detector
        self._stats, limits = runtime.stats, runtime.limits
        self.next_hop: NextHop
        """The topology's."""
        self.steer: NextHop | None = None
        """A user's strategy, which takes its place for callers' requests."""
        self.user_called: Callable[[Target, bool], None] | None = None
        """Told of each call that this peer makes for a user, and whether it is traced."""
        self.redirect: Responder | None = None
        """Serves a user's request for an id that no full peer has."""
        self._responders: dict[str, Responder] = {}
        self._treatments: dict[str, _Treatment] = {}
        self._held: dict[int, _Pending] = {}
        self._own = _Room(_FAN_OUT * limits.max_in_flight, _FAN_OUT * limits.max_in_flight_bytes)
        self._remote = _Room(limits.max_in_flight, limits.max_in_flight_bytes)
        self._replies = ReplyQueue(runtime, table)
        self._waiting: dict[int, _Pending] = {}
        self._tag = 0
        self._serial = runtime.incarnation % (1 << 29) << 32
        self._watch = runtime.alarm(self._look_after_held)
        links.on(Forward, self._take)
        links.on_access(Forward, self._access_forward_received)
        links.on(Reply, self._reply_received)
        links.on_access(Reply, self._reply_received)
        links.impaired.append(self._reroute)

    def serve(
        self,
        name: str,
        responder: Responder,
        *,
        perishable: bool = False,
        for_users: bool = False,
        bound_to_run: bool = False,
        final_refusals: Sequence[type[OverlayError]] = (),
        for_callers: bool = False,
    ) -> None:
        """Answer the requests with this name, and say how to treat them on their way.

        Args:
            perishable: They carry a lifetime, which a wait in a socket would stretch. So they are
                refused, wherever they are, by a peer that is waking from a long pause.
            for_users: They can reach an outbound-only peer, and repeated ones may get a shortcut.
            bound_to_run: Once sent to their peer, they fail if that has restarted.
            final_refusals: These errors promise that no copy of a request has had any effect.
            for_callers: Each stands for a user's call, as those `for_users` do. So it counts as
                workload, and a user's strategy steers it.
        """
        codes = tuple(error.code for error in final_refusals)
        treatment = _treatment(perishable, for_users, bound_to_run, codes, for_callers or for_users)
        self._responders[name] = responder
        if treatment != self._treatments.get(name, _PLAIN):
            self._treatments[name] = treatment

    @property
    def in_flight(self) -> int:
        return len(self._held)

    def call(
        self,
        target: Target,
        service: str,
        payload: bytes,
        timeout_s: float,
        is_workload: bool = False,
        *,
        trace: bool = False,
    ) -> "asyncio.Future[bytes]":
        """Send a request now. Await the future for the reply or an `OverlayError`, or cancel it.

        One that `is_workload` helps to serve a user's call, and is counted so.
        """
        known = self._treatments.get(service, _PLAIN)
        if self.user_called and known.for_users:
            self.user_called(target, trace)
        frame = self._request(target, service, payload, timeout_s, trace)
        frame.tag = int(is_workload or known.for_callers)
        return self.pass_on(frame)

    async def call_owner(
        self, position: int, service: str, payload: bytes, deadline: float, patient: bool
    ) -> bytes:
        """Repeat a request to a position's owner for as long as that may help.

        It must be safe to repeat. A `patient` caller waits out an overload too.
        """
        first_timeout_s, backoff = deadline - self._now(), Backoff(2 * _RETRY_S, 1.0)
        while True:
            try:
                return await self.call(
                    position, service, payload, max(0.001, deadline - self._now())
                )
            except (Unavailable, Overloaded) as error:
                is_overloaded = isinstance(error, Overloaded)
                pause_s = self._runtime.jitter(backoff.next_s()) if is_overloaded else _RETRY_S
                is_late = deadline - self._now() < first_timeout_s / 10 + pause_s
                if is_late or (is_overloaded and not patient):
                    raise
            await self._runtime.sleep(pause_s)

    def pass_on(self, frame: Forward) -> "asyncio.Future[bytes]":
        """Send a request as `call` does, but one that is made already, perhaps by another peer."""
        caller: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        self._take(None, frame, caller)
        return caller

    def _request(
        self, target: Target, service: str, payload: bytes, timeout_s: float, trace: bool = False
    ) -> Forward:
        aim: Aim
        origin, r = self._table.id, self._table.own.record.disc_radius
        if isinstance(target, int):
            aim, name, theta = "key", f"{target:016x}", theta_of(target)
        elif isinstance(target, str):
            aim, name, theta = "id", target, theta_of(position_of_id(target))
        else:
            aim, name, r, theta = "address", target.id, target.r, target.theta
        self._serial = serial = self._serial + 1
        self._stats.originated += 1
        ms = int(timeout_s * 1000)
        frame = Forward(0, origin, serial, ms, 0, aim, name, r, theta, "gravity", service, payload)
        frame.trace = () if trace else None
        return frame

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

    def _access_forward_received(self, upstream: Neighbor, frame: Forward) -> None:
        if not upstream.link.dialed and frame.origin != upstream.id:
            raise ProtocolError("an outbound-only peer has sent a request in another's name")
        self._take(upstream, frame)

    def _take(
        self,
        upstream: Neighbor | None,
        frame: Forward,
        caller: "asyncio.Future[bytes] | None" = None,
    ) -> None:
        own, treatment = self._table.own.record, self._treatments.get(frame.service, _PLAIN)
        if frame.trace is not None:
            left = distance(Coordinates(own.r, own.theta), Coordinates(frame.r, frame.theta))
            hop = Hop(own.id, own.r, own.theta, left, frame.mode if frame.hops else "origin")
            frame.trace += (hop,)
        self._tag += 2
        tag = self._tag | frame.tag & 1
        deadline = (now := self._now()) + frame.timeout_ms / 1000
        self._held[tag] = pending = _Pending(frame, treatment, tag, now, deadline, upstream, caller)
        room = self._own if upstream is None else self._remote
        room.requests -= 1
        room.bytes -= len(frame.payload)
        if room.requests < 0 or room.bytes < 0:
            self._fail(pending, Overloaded(f"{own.id} has too many requests in flight"))
        elif upstream is None and self._runtime.stopped:
            self._fail(pending, NotRunning("the peer is closed"))
        elif upstream and treatment.perishable and self._detector.is_waking:
            self._fail(pending, Unavailable(f"{own.id} is waking from a long pause"))
        else:
            self._advance(pending)
            if not self._watch.is_set:
                self._watch.set(_WATCH_S)

    def _advance(self, pending: _Pending) -> None:
        """Take a request's next step, or another one if its last has not led anywhere."""
        frame, before = pending.frame, pending.next_hop
        step: Step | OverlayError
        try:
            is_ours = frame.target == self._table.id
            choose = self.steer if self.steer and pending.treatment.for_callers else self.next_hop
            step = "here" if is_ours else choose(frame, pending.upstream)
        except OverlayError as error:
            step = error
        if isinstance(step, Onward) and step.neighbor is before:
            return
        pending.resent, pending.next_hop = pending.resent or before is not None, None
        if isinstance(step, Onward):
            self._send_onward(pending, step, is_rerouted=before is not None)
        elif step == "wait":
            self._waiting[pending.tag] = pending
        elif step == "here":
            self._stats.delivered += 1
            self._stats.hops.observe(frame.hops)
            self._deliver(pending, self._responders.get(frame.service) or self._refuse_unknown)
        elif isinstance(step, PeerNotFound) and pending.treatment.for_users and self.redirect:
            self._deliver(pending, self.redirect)
        elif step != "discard":
            self._fail(pending, step)

    def _send_onward(self, pending: _Pending, step: Onward, is_rerouted: bool) -> None:
        frame, next_hop, mode, pressure = pending.frame, step.neighbor, step.mode, step.pressure
        if frame.hops >= self._runtime.limits.max_hops:
            return self._fail(pending, NoRoute(f"{frame.target} not reached in {frame.hops} hops"))
        if len(frame.payload) > MIB and not next_hop.can_carry(len(frame.payload)):
            too_large = TooLarge(f"the request is over the size limit of {next_hop.id}")
            return self._fail(pending, too_large)
        if frame.target == next_hop.id and pending.treatment.bound_to_run:
            if frame.run not in (None, next_hop.incarnation):
                return self._fail(pending, PeerNotFound(f"{frame.target} has restarted"))
            frame.run = next_hop.incarnation
        pending.sent_at = now = self._now()
        left_ms = max(0, int((pending.deadline - now) * 1000))
        onward = replace(frame, tag=pending.tag, timeout_ms=left_ms, hops=frame.hops + 1, mode=mode)
        onward.minimum, onward.visits = 0.0, None
        if step.steering is not None:
            onward.steering = step.steering
        if pressure is not None:
            onward.minimum, onward.visits = pressure.minimum, pressure.visits
            is_entry = frame.mode != "pressure" or pressure.minimum != frame.minimum
            self._stats.pressure_entries += is_entry
        if is_rerouted:
            self._stats.rerouted += 1
        elif pending.upstream is not None:
            self._stats.forwarded += 1
            self._stats.forwarded_for_callers += pending.tag & 1
        if next_hop.link.send(onward):
            pending.next_hop = next_hop
        elif pending.upstream is None:
            self._waiting[pending.tag] = pending
        else:
            self._fail(pending, Overloaded(f"the link to {next_hop.id} is congested"))

    def _refuse_unknown(self, request: Forward) -> bytes:
        raise Unsupported(f"{self._table.id} does not offer {request.service!r}")

    def _deliver(self, pending: _Pending, responder: Responder) -> None:
        if pending.upstream is None:
            self._runtime.spawn(self._respond_later(pending, responder))
        elif not self._runtime.stopped:
            self._respond(pending, responder)

    async def _respond_later(self, pending: _Pending, responder: Responder) -> None:
        """A peer's call to itself takes a turn of the loop, as any other call does."""
        self._respond(pending, responder)

    def _respond(self, pending: _Pending, responder: Responder) -> None:
        try:
            answer = responder(pending.frame)
        except Exception as error:
            return self._responder_failed(pending, error)
        if isinstance(answer, bytes):
            self._finish(pending, answer)
        elif isinstance(answer, asyncio.Future):
            answer.add_done_callback(partial(self._responded, pending))
        else:
            self._runtime.spawn(answer, partial(self._responded, pending))

    def _responded(self, pending: _Pending, answer: "asyncio.Future[bytes]") -> None:
        if answer.cancelled():
            return
        if (error := answer.exception()) is None:
            self._finish(pending, answer.result())
        else:
            self._responder_failed(pending, error)

    def _responder_failed(self, pending: _Pending, error: BaseException) -> None:
        self._fail(pending, error if isinstance(error, OverlayError) else RemoteError(repr(error)))
        report_unexpected(error)

    def _reply_received(self, sender: Neighbor, reply: Reply) -> None:
        pending = self._held.get(reply.tag)
        # A hop that was given up on may still answer. Its success counts, its failure does not.
        if pending is not None and (reply.error is None or sender is pending.next_hop):
            self._finish(pending, reply.payload, reply.error)

    def _fail(self, pending: _Pending, error: OverlayError) -> None:
        if pending.tag in self._held:
            self._stats.dropped[error.code] += 1
            text = str(error)[:_MAX_ERROR_CHARS]
            self._finish(pending, text.encode(errors="replace"), error.code)

    def _release(self, pending: _Pending) -> bool:
        if self._held.pop(pending.tag, None) is None:
            return False
        room = self._own if pending.upstream is None else self._remote
        room.requests += 1
        room.bytes += len(pending.frame.payload)
        self._waiting.pop(pending.tag, None)
        return True

    def _finish(self, pending: _Pending, payload: bytes, error: str | None = None) -> None:
        if not self._release(pending):
            return
        frame, caller = pending.frame, pending.caller
        if pending.resent and error in pending.treatment.final_refusals:
            error, payload = Unavailable.code, payload + b"; but an earlier copy may have run"
        if pending.upstream is not None:
            reply = Reply(frame.tag, payload, error)
            if len(payload) > MIB or not pending.upstream.link.send(reply):
                self._replies.send(pending.upstream, reply, pending.deadline)
        elif caller is None or caller.done():
            pass
        elif error is None:
            started_at = pending.deadline - frame.timeout_ms / 1000
            self._stats.latency_s.observe(max(0.0, self._now() - started_at))
            caller.set_result(payload)
        else:
            caller.set_exception(error_from_code(error, payload.decode(errors="replace")))

    def _look_after_held(self) -> None:
        now = self._now()
        self._detector.note_activity()
        latest: dict[Neighbor, float] = {}
        for pending in list(self._held.values()):
            if pending.caller is not None and pending.caller.cancelled():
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

    def _reroute(self, neighbor: Neighbor) -> None:
        stranded = [pending for pending in self._held.values() if pending.next_hop is neighbor]
        for pending in stranded:
            if self._now() < pending.deadline:
                self._advance(pending)
        if stranded and self._table.holds(neighbor) and not neighbor.is_access:
            self._detector.sweep()
