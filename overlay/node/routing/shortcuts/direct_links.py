"""Opens a shortcut to a peer or a key that this peer keeps calling, and lets it lapse.

Lookups count only where round trips differ. Elsewhere they are how routes are measured, as by
`overlay swarm check`, and must not change what they measure.
"""

from contextlib import suppress
from dataclasses import dataclass
from math import inf

from overlay.core.bounds import BoundedDict
from overlay.core.errors import OverlayError
from overlay.core.messages import ROUTE
from overlay.core.records import PeerRecord
from overlay.core.ring import separation
from overlay.node.routing.forwarding.router import MessageRouter, Target
from overlay.node.routing.neighbors.table import Table
from overlay.node.routing.shortcuts.holder import Holder
from overlay.node.routing.shortcuts.round_trips import RoundTrips
from overlay.node.runtime import Runtime

REPEATS = 3
WITHIN_S = 10.0
"""So many calls, each this soon after the last, are repeated traffic."""
LAPSE_S = 30.0

_MAX_FLOWS = 256
_MAX_LOOKUPS = 4
_LOOKUP_TIMEOUT_S = 5.0
_RECHECK_S = 30.0
"""A key can pass to another peer, and a refusal need not last."""
_MAKE_WAY_AFTER_S = 5.0
"""When no more can be held, one that has been idle this long makes way for a busy one."""


@dataclass(slots=True)
class _Flow:
    """This peer's calls to one key or one peer."""

    calls: int = 0
    called_at: float = -inf
    checked_at: float = -inf
    peer_id: str | None = None


class DirectLinks:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        router: MessageRouter,
        round_trips: RoundTrips,
        holder: Holder,
    ) -> None:
        self._runtime = runtime
        self._table = table
        self._router = router
        self._holder = holder
        self._round_trips = round_trips
        self.owned_arcs = BoundedDict[str, int](_MAX_FLOWS)
        """How far from its position each of these peers has been seen to own a key."""
        self._flows = BoundedDict[int | str, _Flow](_MAX_FLOWS)
        self._used_at: dict[str, float] = {}
        self._lookups = 0
        self._lapse = runtime.alarm(self._let_idle_go)
        router.user_called = self._note_call

    def _note_call(self, target: Target, is_lookup: bool) -> None:
        if is_lookup and not self._round_trips.typical_s:
            return
        now, flows = self._runtime.now(), self._flows
        name = target.id if isinstance(target, PeerRecord) else target
        if not self._could_gain(name):
            return
        if not flows:
            self._lapse.set(LAPSE_S)
        flows[name] = flow = flows.get(name) or _Flow()
        flow.calls = flow.calls + 1 if now - flow.called_at < WITHIN_S else 1
        flow.called_at = now
        if flow.peer_id in self._used_at:
            self._used_at[flow.peer_id] = now
        is_due = flow.calls >= REPEATS and now - flow.checked_at > _RECHECK_S
        if is_due and self._lookups < _MAX_LOOKUPS:
            flow.checked_at = now
            self._lookups += 1
            self._runtime.spawn(self._open(target, flow))

    def _could_gain(self, name: int | str) -> bool:
        """Whether the way there may be longer than a hop. An outbound-only peer takes no link."""
        table = self._table
        if table.is_outbound_only or name == table.id:
            return False
        if isinstance(name, int):
            return not table.ring_spans(name)
        return (neighbor := table.get(name)) is None or not table.is_by_rule(neighbor)

    async def _open(self, target: Target, flow: _Flow) -> None:
        with suppress(OverlayError):
            lookup = self._router.call(target, "lookup", b"", _LOOKUP_TIMEOUT_S, trace=True)
            peer = ROUTE.decode(await lookup).peer
            if peer.id != self._table.id:
                flow.peer_id = peer.id
                await self._link_to(peer)
            if isinstance(target, int) and (owner := self._table.get(peer.id)) is not None:
                arc = separation(owner.position, target)
                self.owned_arcs[owner.id] = max(arc, self.owned_arcs.get(owner.id, 0))
        self._lookups -= 1

    async def _link_to(self, peer: PeerRecord) -> None:
        neighbor = self._table.get(peer.id)
        if neighbor is not None and self._table.is_by_rule(neighbor):
            return
        if self._holder.is_full and self._used_at and peer.id not in self._used_at:
            idlest = min(self._used_at, key=self._used_at.__getitem__)
            if self._runtime.now() - self._used_at[idlest] >= _MAKE_WAY_AFTER_S:
                self._let_go(idlest)
        if await self._holder.hold(peer, self, relay=False) is not None:
            self._used_at[peer.id] = self._runtime.now()
            self._lapse.set(LAPSE_S)

    def _let_idle_go(self) -> None:
        """Let idle shortcuts lapse, and forget the calls that have not been repeated."""
        now = self._runtime.now()
        recent = {name: f for name, f in self._flows.items() if now - f.called_at < LAPSE_S}
        self._flows.clear()  # This frees its table, as single deletions would not.
        self._flows.update(recent)
        if recent:
            self._lapse.set(LAPSE_S)
        for peer_id, used_at in list(self._used_at.items()):
            if now - used_at >= LAPSE_S:
                self._let_go(peer_id)
        if self._used_at:
            self._lapse.set(max(1.0, min(self._used_at.values()) + LAPSE_S - now))

    def _let_go(self, peer_id: str) -> None:
        del self._used_at[peer_id]
        self._holder.let_go(peer_id, self)
