"""One request that goes to several replicas, and what each has answered."""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from math import inf

from overlay.core.errors import OverlayError, ProtocolError
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.messages import encode
from overlay.core.views import Member
from overlay.node.routing.interface import Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.placement import Placement

_PATIENCE_S = 0.15

Failed = Callable[[str, OverlayError], None]


class Polls:
    """Makes polls, and wakes those that wait when a neighbour's health or a term has changed."""

    def __init__(self, runtime: Runtime, routing: Routing, placement: Placement) -> None:
        self.runtime = runtime
        self.call = routing.call
        self._placement = placement
        self.is_silent = placement.is_silent
        self.waiting: dict[Poll, None] = {}
        routing.impaired.append(lambda _: self.wake())

    @property
    def patience_s(self) -> float:
        """How long to wait for an answer that can be done without."""
        return _PATIENCE_S + self._placement.round_trip_s

    def new(
        self,
        service: str,
        message: object,
        failed: Failed | None = None,
        timeout_s: float = DEFAULT_TIMEOUT_S,
        *,
        is_workload: bool = False,
    ) -> "Poll":
        """Make a poll. `failed` hears of each replica that fails, even when nobody waits for it."""
        return Poll(self, (service, encode(message), timeout_s, is_workload), failed)

    def wake(self) -> None:
        for poll in list(self.waiting):
            poll.check()


class Poll:
    def __init__(
        self, polls: Polls, request: tuple[str, bytes, float, bool], failed: Failed | None
    ) -> None:
        """`request` is what `Routing.call` takes after the target."""
        self._polls = polls
        self._request = request
        self._failed = failed
        self.asked: set[str] = set()
        self.answers: dict[Member, bytes] = {}
        self.errors: dict[str, OverlayError] = {}
        self._awaited: dict[str, None] = {}
        self._waiters: dict[asyncio.Future[None], Callable[[], object]] = {}

    @property
    def unanswered(self) -> list[str]:
        return list(self._awaited)

    @property
    def is_complete(self) -> bool:
        """Whether all have answered, failed or fallen silent."""
        return all(map(self._polls.is_silent, self._awaited))

    def ask(self, peer_ids: Iterable[str]) -> None:
        """Send the request to those of them that have not been asked yet."""
        for peer_id in peer_ids:
            if peer_id not in self.asked:
                self.asked.add(peer_id)
                self._awaited[peer_id] = None
                call = self._polls.call(peer_id, *self._request)
                call.add_done_callback(partial(self._answered, peer_id))

    def note(self, member: Member, outcome: bytes | OverlayError) -> None:
        """Record an outcome, also one that was got without asking."""
        if isinstance(outcome, bytes):
            self.answers[member] = outcome
        else:
            self.errors[member.id] = outcome
            if self._failed is not None:
                self._failed(member.id, outcome)
        self.check()

    async def until(self, is_enough: Callable[[], object], at_most_s: float = inf) -> None:
        """Wait for a condition. It must come to hold when no request is left unanswered."""
        if is_enough():
            return
        polls, done = self._polls, asyncio.get_running_loop().create_future()
        self._waiters[done], polls.waiting[self] = is_enough, None
        try:
            await (done if at_most_s == inf else polls.runtime.first([done], at_most_s))
        finally:
            del self._waiters[done]
            if not self._waiters:
                del polls.waiting[self]

    async def gather(
        self, fewest: Iterable[str], others: Iterable[str], is_enough: Callable[[], object]
    ) -> None:
        """Ask the `fewest` that may be enough, and the `others` too if those fail or are slow."""
        self.ask(fewest)
        await self.until(lambda: is_enough() or self.is_complete, self._polls.patience_s)
        if not is_enough():
            self.ask(peer_id for peer_id in others if not self._polls.is_silent(peer_id))
            await self.until(lambda: is_enough() or self.is_complete)

    def check(self) -> None:
        for done, is_enough in self._waiters.items():
            if not done.done() and is_enough():
                done.set_result(None)

    def _answered(self, peer_id: str, call: "asyncio.Future[bytes]") -> None:
        del self._awaited[peer_id]
        try:
            if not (instance := int.from_bytes(call.result()[:8])):
                raise ProtocolError(f"{peer_id} named no instance")
        except OverlayError as error:
            self.note(Member(peer_id, 0), error)
        else:
            self.note(Member(peer_id, instance), call.result()[8:])
