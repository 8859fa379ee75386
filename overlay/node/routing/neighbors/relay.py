"""Passes on the circuits of neighbours that cannot reach each other.

A circuit runs over two direct links. If a piece cannot be passed on, or either link ends, both ends
are told that the circuit has ended. So, like any link, it never loses a frame and carries on.
"""

from collections.abc import Callable

from overlay.core.errors import ProtocolError
from overlay.core.messages import RELAY, HangUp, Knock, Knocked, Relayed, Suggest
from overlay.core.records import PeerRecord
from overlay.node.routing.neighbors.circuits import Circuits
from overlay.node.routing.neighbors.dials import Dials
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import SILENT, Neighbor, Table
from overlay.node.runtime import Runtime

MAX_CIRCUITS_PER_LINK = 64
_MAX_WAITING = 32
_SUGGEST_FOR_S = 1.0


def can_relay(neighbor: Neighbor) -> bool:
    """Whether the link to this neighbour can be one half of a circuit."""
    return neighbor.via is None and neighbor.health != SILENT and RELAY in neighbor.features


class Relay:
    def __init__(
        self,
        runtime: Runtime,
        dials: Dials,
        table: Table,
        links: LinkManager,
        circuits: Circuits,
        own_relays: Callable[[], list[PeerRecord]],
    ) -> None:
        """`own_relays` are suggested to a neighbour whom this peer cannot help."""
        self._runtime = runtime
        self._dials = dials
        self._table = table
        self._circuits = circuits
        self._own_relays = own_relays
        self._onward: dict[Neighbor, dict[int, Neighbor | None]] = {}
        """Where each circuit on a link goes on to; None while that peer is being dialled."""
        self._waiting = 0
        """Knocks that wait for a dial."""
        self._turned_away_at: dict[Neighbor, float] = {}
        links.on(Knock, self._knocked)
        links.on(Relayed, self._pass_on)
        links.on(HangUp, self._pass_on)
        links.unlinked.append(self._unlinked)

    def suggest(self, relay: PeerRecord) -> None:
        """Name a new relay of this peer's to the neighbours that it has just turned away."""
        turned_away_at, self._turned_away_at = self._turned_away_at, {}
        for asker, at in turned_away_at.items():
            if self._runtime.now() - at < _SUGGEST_FOR_S:
                asker.link.send(Suggest(relay))

    def _knocked(self, asker: Neighbor, knock: Knock) -> None:
        if asker.via is not None or knock.circuit in self._onward.get(asker, ()):
            raise ProtocolError(f"{asker.id} has asked for a circuit that it cannot have")
        if not self._has_room(asker, knock.circuit):
            asker.link.send(HangUp(knock.circuit))
            return
        self._add(asker, knock.circuit, None)
        is_known = knock.peer in self._table or knock.peer == self._table.id
        if knock.address is None or is_known or self._waiting >= _MAX_WAITING:
            self._connect(asker, knock)
        else:
            self._waiting += 1
            self._runtime.spawn(self._dial_and_connect(asker, knock, knock.address))

    async def _dial_and_connect(self, asker: Neighbor, knock: Knock, address: str) -> None:
        with self._circuits.holds.holding(knock.peer):
            await self._dials.link_to(knock.peer, address)
            self._waiting -= 1
            if self._onward.get(asker, {}).get(knock.circuit, asker) is None:
                self._connect(asker, knock)

    def _connect(self, asker: Neighbor, knock: Knock) -> None:
        peer, number = self._table.get(knock.peer), knock.circuit
        if peer is None or not (can_relay(peer) and self._has_room(peer, number)):
            self._remove(asker, number)
            self._turned_away_at[asker] = self._runtime.now()
            asker.link.send(HangUp(number, self._own_relays()))
        else:
            self._onward[asker][number] = peer
            self._add(peer, number, asker)
            peer.link.send(Knocked(number, asker.id))

    def _has_room(self, neighbor: Neighbor, number: int) -> bool:
        taken = self._onward.get(neighbor, {})
        return len(taken) < MAX_CIRCUITS_PER_LINK and number not in taken

    def _add(self, neighbor: Neighbor, number: int, onward: Neighbor | None) -> None:
        self._onward.setdefault(neighbor, {})[number] = onward
        self._circuits.holds.hold(neighbor.id)

    def _remove(self, neighbor: Neighbor, number: int) -> Neighbor | None:
        onward = self._onward[neighbor].pop(number)
        if not self._onward[neighbor]:
            del self._onward[neighbor]
        self._circuits.holds.let_go(neighbor.id)
        return onward

    def _pass_on(self, sender: Neighbor, frame: Relayed | HangUp) -> None:
        number = frame.circuit
        if number not in self._onward.get(sender, ()):
            self._circuits.receive(sender, frame)
        elif isinstance(frame, HangUp):
            self._end(sender, number)
        elif (onward := self._onward[sender][number]) is None or not onward.link.send(frame):
            self._end(sender, number)
            sender.link.send(HangUp(number))

    def _end(self, side: Neighbor, number: int) -> None:
        """Forget a circuit, and tell its other side."""
        if (onward := self._remove(side, number)) is not None:
            self._remove(onward, number)
            onward.link.send(HangUp(number))

    def _unlinked(self, neighbor: Neighbor, _: CloseReason) -> None:
        self._turned_away_at.pop(neighbor, None)
        for number in list(self._onward.get(neighbor, ())):
            self._end(neighbor, number)
