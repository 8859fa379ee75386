"""Finds a way into the network through the bootstrap addresses, or decides to found it.

A peer with no addresses founds a network. So does one that is itself a bootstrap peer, when none
of the others has a network and none that is starting has a lower id. If two ever found at once,
each keeps checking the other's address, and the networks merge.

A peer that has been refused founds nothing: a network is there, and a second would pass unnoticed.
"""

import asyncio
import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from overlay.core.bounds import Backoff
from overlay.core.errors import JoinFailed, OtherNetwork, OverlayError, Refused
from overlay.core.messages import WalkPacket, WalkReport
from overlay.core.records import PeerRecord
from overlay.node.ports import Transport
from overlay.node.routing.joining.dial_back import DialBack
from overlay.node.routing.joining.duplicate_ids import DuplicateCheck
from overlay.node.routing.joining.exploration_walk import CLIMB_TIMEOUT_S
from overlay.node.runtime import Runtime

SAMPLE_SIZE = 48

_STAGGER_S = 0.25
_MAX_ROUND_S = 6.0
"""The stagger is shortened so that all addresses are tried within this time."""
_SAMPLED_PER_ROUND = 8
_MUTUAL_WAIT_S = 2.0
"""How long peers that name only each other wait for a network to appear."""
_REPORT_AFTER_S = 10.0
_FORMER_NEIGHBOUR = (
    " (a former neighbour was there; to start a separate network, remove contacts.json)"
)

log = logging.getLogger("overlay.node")


class JoinOptions(NamedTuple):
    peer_id: str
    address: str
    """With `NO_ADDRESS` the peer is outbound-only."""
    bootstrap: Sequence[str] = ()
    remembered: Sequence[str] = ()
    """What `Node.contacts` gave in an earlier run."""
    vouches_for_address: bool = True
    """See `DialBack`."""


@dataclass(slots=True)
class _Round:
    """What one pass over the addresses found."""

    report: WalkReport | None = None
    walk_s: float = 0.0
    busy: bool = False
    starting: list[str] = field(default_factory=list)
    unanswered: bool = False
    """Whether a bootstrap address that may yet let us in gave no answer."""
    refusals: dict[str, Refused] = field(default_factory=dict)


class Bootstrap:
    def __init__(
        self,
        runtime: Runtime,
        transport: Transport,
        duplicates: DuplicateCheck,
        dial_back: DialBack,
        options: JoinOptions,
    ) -> None:
        self._runtime = runtime
        self._transport = transport
        self._duplicates = duplicates
        self._dial_back = dial_back
        self._id = options.peer_id
        self.may_found = True
        self.addresses = list(dict.fromkeys(options.bootstrap))
        self.lost = {each: None for each in options.remembered if each not in self.addresses}
        """Where former neighbours were, in this run or the one before."""
        self._sample = ""
        """It is seldom read, and one string takes a quarter of the memory of a list of them."""
        self.walk_timeout_s = 2 * CLIMB_TIMEOUT_S + 1
        self.was_asked = False
        """Whether another peer has tried to join through this one."""
        self.seen: dict[str, str] = {}
        """The id at each address that has been seen to be in this peer's network."""
        self._listed_self = False
        self._deferring_since = inf
        self._failures: dict[str, str] = {}
        self._refusal: Refused | None = None

    @property
    def sample(self) -> Sequence[str]:
        """Where some peers are that it has no link to, the oldest first; see `contact_sample`."""
        return self._sample.split()

    @sample.setter
    def sample(self, addresses: Sequence[str]) -> None:
        self._sample = " ".join(addresses[-SAMPLE_SIZE:])

    async def enter(self, *, outbound_only: bool = False) -> WalkReport | None:
        """Try until a walk has finished, and return its report; or None to found a network.

        Raises `Refused` when no address is left that might let this peer in, and `Undialable`.
        """
        started_at, dial_back = self._runtime.now(), self._dial_back
        backoff = Backoff(first_s=0.05, max_s=1.5, factor=1.5)
        has_reported = False
        while True:
            packet = WalkPacket(explore=False) if outbound_only else dial_back.ask(WalkPacket())
            names = [*self.addresses, *self.lost, *self.draw_contacts(_SAMPLED_PER_ROUND)]
            asked_at = self._runtime.now()
            found = await self._ask_all(names, packet)
            self._refusal = next(iter(found.refusals.values()), None)
            if found.report is not None:
                for record in found.report.records:
                    if record.id == self._id:
                        await self._duplicates.check(record.address)
                if not outbound_only:
                    self.note_failure("this peer's address is being checked; allow it more time")
                    await dial_back.confirm(found.report, found.walk_s)
                    self._failures.pop("", None)
                return found.report
            waited_s = self._runtime.now() - started_at
            if waited_s > _REPORT_AFTER_S and not has_reported:
                has_reported = True
                log.info("%s is still looking for a way in: %s", self._id, self._reasons())
            if self._refusal is not None:
                # A peer that could found must not hold up the others, which it is refusing too.
                impatient = self._listed_self and waited_s > 2 * _MUTUAL_WAIT_S
                if not found.starting and (impatient or not found.unanswered):
                    raise self._refusal
            elif not found.busy and self._should_found(found.starting, waited_s, asked_at):
                if self.lost and not found.starting:
                    log.warning("no former neighbour answers, so %s starts a network", self._id)
                return None
            await self._runtime.back_off(backoff)

    def draw_contacts(self, count: int) -> list[str]:
        """At most so many addresses of the sample, at random."""
        return self._runtime.rng.sample(self.sample, min(count, len(self.sample)))

    async def walk(self, address: str, packet: WalkPacket) -> tuple[str, WalkReport] | None:
        """The id of the peer at `address` and its report, or None if that is this very peer."""
        walk = self._transport.walk(address, packet)
        peer_id, report = await self._runtime.within(self.walk_timeout_s, walk, address)
        if peer_id == self._id and not self._duplicates.is_another_run(address, report):
            return None
        return peer_id, report

    def note_unreachable(self, records: Sequence[PeerRecord]) -> None:
        """Note that none of the peers which a walk has found could be linked to."""
        where = ", ".join(record.address for record in records[:3])
        self.note_failure(
            f"the peers of the network cannot be reached at {where}; check their --advertise"
        )

    def note_failure(self, reason: str) -> None:
        self._failures[""] = reason

    def failure(self, timeout_s: float) -> OverlayError:
        if self._refusal is not None and (self._listed_self or not self.addresses):
            return self._refusal
        return JoinFailed(f"could not join within {timeout_s:g} s: {self._reasons()}")

    def _reasons(self) -> str:
        return "; ".join(list(self._failures.values())[:5]) or "no answer from " + ", ".join(
            [*self.addresses, *self.lost]
        )

    def _should_found(self, starting: list[str], waited_s: float, asked_at: float) -> bool:
        if not self.may_found:
            return False
        lower_is_starting = any(peer_id < self._id for peer_id in starting)
        if not self.addresses or self._listed_self:
            # The lower id may be waiting for an address that never answers. But it may also have
            # only just heard of the others, and take up to two rounds like ours to decide.
            now = self._runtime.now()
            self._deferring_since = min(self._deferring_since, asked_at)
            patience_s = 2 * _MUTUAL_WAIT_S + 3 * (now - asked_at)
            return not lower_is_starting or now - self._deferring_since > patience_s
        # After a restart of the whole swarm, its peers know each other but no network.
        is_entry = self.was_asked and bool(starting)
        return is_entry and not lower_is_starting and waited_s > _MUTUAL_WAIT_S

    async def _ask_all(self, names: list[str], packet: WalkPacket) -> _Round:
        """Ask one address after another, without waiting long for any, until one lets us in."""
        found = _Round()
        tasks: list[asyncio.Task[None]] = []
        try:
            for name in names:
                addresses = await self.resolve(name)
                found.unanswered |= not addresses and name in self.addresses
                for address in addresses:
                    tasks.append(self._runtime.spawn(self._ask(name, address, packet, found)))
                    stagger_s = min(_STAGGER_S, _MAX_ROUND_S / len(names))
                    if found.report is None:
                        await self._runtime.first([t for t in tasks if not t.done()], stagger_s)
                    if found.report is not None:
                        return found
            while found.report is None and (asking := [t for t in tasks if not t.done()]):
                await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
            return found
        finally:
            for task in tasks:
                task.cancel()

    async def resolve(self, name: str) -> list[str]:
        """What the name stands for now, in random order."""
        try:
            resolving = self._transport.resolve(name)
            addresses = await self._runtime.within(self.walk_timeout_s, resolving, name)
        except OverlayError as error:
            if name in self.addresses:
                self._failures[name] = str(error)
            return []
        return self._runtime.rng.sample(addresses, len(addresses))

    async def _ask(self, name: str, address: str, packet: WalkPacket, found: _Round) -> None:
        is_listed, began_at = name in self.addresses, self._runtime.now()
        try:
            answer = await self.walk(address, packet)
        except OverlayError as error:
            self._failures[name] = str(error) if name in str(error) else f"{name}: {error}"
            if not isinstance(error, Refused):
                found.unanswered |= is_listed
            elif is_listed:
                found.refusals[name] = error
            elif not isinstance(error, OtherNetwork):  # which has only taken over the address
                found.refusals[name] = Refused(f"{error}{_FORMER_NEIGHBOUR}")
        else:
            if answer is None:
                self._listed_self |= is_listed
            elif answer[1].state == "done":
                self.seen[address], found.report = answer
                found.walk_s = self._runtime.now() - began_at
            else:
                self._failures[name] = f"{name} is {answer[1].state}"
                found.busy |= answer[1].state == "busy"
                found.starting.append(answer[0])
