"""The circuits that end at this peer, and the handshake that makes a link of one.

The opener knocks through a relay. The other end answers with its greeting, which shows that it is
alive, and changes nothing yet. If the opener sends its own greeting too, the circuit is a link.
Both greetings are signed, so a relay can open no link in another peer's name.
"""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from overlay.core.errors import ProtocolError
from overlay.core.messages import (
    GREETING,
    HELLO,
    Greeting,
    HangUp,
    Hello,
    Knock,
    Knocked,
    Relayed,
    encode,
)
from overlay.core.records import PeerRecord
from overlay.node.ports import Keyring
from overlay.node.routing.neighbors.circuit import Circuit
from overlay.node.routing.neighbors.failure_detector import FailureDetector
from overlay.node.routing.neighbors.holds import Holds
from overlay.node.routing.neighbors.link_manager import CloseReason, LinkManager
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_HANDSHAKE_S = 10.0
_LINGER_S = 1.5
_MAX_HANDSHAKES = 64
_MAX_ENDS = 256
_CROSSED_S = 1.0
"""Two indirect links that two peers open within this time were opened at once."""


class Answer(NamedTuple):
    """The peer that was knocked at is alive, and would take a link over this circuit."""

    circuit: Circuit
    hello: Hello
    challenge: int


Outcome = Answer | list[PeerRecord]
"""Of a knock: the answer, or else the other relays that the relay has suggested."""


class Circuits:
    def __init__(
        self,
        runtime: Runtime,
        table: Table,
        links: LinkManager,
        detector: FailureDetector,
        keyring: Keyring,
        accepts: Callable[[PeerRecord], bool],
    ) -> None:
        """`accepts` says whether the topology takes a link to a peer with that record."""
        self._runtime = runtime
        self._table = table
        self._links = links
        self._keyring = keyring
        self._accepts = accepts
        self.holds = Holds(table)
        self._ends: dict[tuple[Neighbor, int], Circuit] = {}
        self._knocks: dict[Circuit, asyncio.Future[Outcome]] = {}
        self._answered_at: dict[Circuit, float] = {}
        self._closed_at: dict[Circuit, float] = {}
        links.on(Knocked, self._knocked)
        links.unlinked.append(self._unlinked)
        detector.ticked.append(self._tick)

    def knock(
        self, via: Neighbor, peer_id: str, address: str | None
    ) -> tuple[Circuit, "asyncio.Future[Outcome]"]:
        """Ask a neighbour for a circuit to a peer. The caller must `open` it or abort it."""
        circuit = self._add(via, self._runtime.rng.getrandbits(60), dialed=True)
        self._knocks[circuit] = outcome = asyncio.get_running_loop().create_future()
        circuit.greeted = partial(self._answer_received, circuit, peer_id)
        via.link.send(Knock(circuit.number, peer_id, address))
        return circuit, outcome

    def open(self, answer: Answer) -> None:
        """Make a link of the circuit. It takes the place of any other link to that peer."""
        circuit, theirs, challenge = answer
        if (ours := self._links.greeting()) is not None:
            self._greet(circuit, ours, theirs.record.id, challenge)
            circuit.receiver = self._links.attach(circuit, theirs, ours, circuit.via)

    def receive(self, via: Neighbor, frame: Relayed | HangUp) -> None:
        """Take a frame of a circuit that does not pass through this peer."""
        if (circuit := self._ends.get((via, frame.circuit))) is None:
            return
        if isinstance(frame, Relayed):
            circuit.piece_received(frame)
        else:
            self._conclude(circuit, frame.relays)
            circuit.lose()

    def _add(self, via: Neighbor, number: int, *, dialed: bool) -> Circuit:
        circuit = Circuit(via, number, self._runtime.limits, self._ended, dialed=dialed)
        self._ends[via, number] = circuit
        self.holds.hold(via.id)
        return circuit

    def _ended(self, circuit: Circuit) -> None:
        del self._ends[circuit.via, circuit.number]
        self._answered_at.pop(circuit, None)
        self._closed_at.pop(circuit, None)
        self._conclude(circuit, [])
        self.holds.let_go(circuit.via.id)

    def _conclude(self, circuit: Circuit, outcome: Outcome) -> None:
        if (knock := self._knocks.pop(circuit, None)) is not None:
            knock.set_result(outcome)

    def _knocked(self, via: Neighbor, frame: Knocked) -> None:
        if via.via is not None or (via, frame.circuit) in self._ends:
            raise ProtocolError(f"{via.id} has offered a circuit that it cannot relay")
        ours = self._links.greeting()
        is_full = len(self._answered_at) >= _MAX_HANDSHAKES or len(self._ends) >= _MAX_ENDS
        if ours is None or ours.is_outbound_only or is_full or frame.peer == self._table.id:
            via.link.send(HangUp(frame.circuit))
            return
        circuit = self._add(via, frame.circuit, dialed=False)
        challenge = self._runtime.rng.getrandbits(60)
        self._answered_at[circuit] = self._runtime.now()
        circuit.greeted = partial(self._opened, circuit, frame.peer, ours, challenge)
        self._greet(circuit, ours, frame.peer, challenge)

    def _answer_received(self, circuit: Circuit, peer_id: str, message: bytes) -> None:
        self._conclude(circuit, Answer(circuit, *self._verify(circuit, peer_id, message)))

    def _opened(
        self, circuit: Circuit, peer_id: str, ours: Hello, challenge: int, message: bytes
    ) -> None:
        theirs, signed_challenge = self._verify(circuit, peer_id, message)
        if signed_challenge != challenge:
            raise ProtocolError("the greeting answers another challenge")
        if not self._has_better_link(theirs, self._answered_at.pop(circuit)):
            circuit.receiver = self._links.attach(circuit, theirs, ours, circuit.via)
        if circuit.receiver is None:
            circuit.close()

    def _has_better_link(self, theirs: Hello, answered_at: float) -> bool:
        """Whether a link that was made meanwhile wins, as it will at the other end."""
        old = self._table.get(theirs.record.id)
        if old is None or old.incarnation != theirs.incarnation:
            return False
        if old.via is None:
            return old.linked_at > answered_at
        is_crossed = old.link.dialed and old.linked_at > answered_at - _CROSSED_S
        return is_crossed and self._table.id < old.id

    def _greet(self, circuit: Circuit, ours: Hello, peer_id: str, challenge: int) -> None:
        hello, keyring = encode(ours), self._keyring
        signature = keyring.sign(self._terms(circuit.number, challenge, hello, peer_id))
        circuit.say(encode(Greeting(hello, challenge, keyring.public_key, signature)))

    def _verify(self, circuit: Circuit, peer_id: str, message: bytes) -> tuple[Hello, int]:
        greeting = GREETING.decode(message)
        terms = self._terms(circuit.number, greeting.challenge, greeting.hello, self._table.id)
        if not self._keyring.verify(peer_id, greeting.public_key, greeting.signature, terms):
            raise ProtocolError(f"the greeting in the name of {peer_id} is not signed by it")
        hello = HELLO.decode(greeting.hello)
        if hello.record.id != peer_id or not self._accepts(hello.record):
            raise ProtocolError(f"{peer_id} announced a record that cannot be its own")
        return hello, greeting.challenge

    def _terms(self, number: int, challenge: int, hello: bytes, receiver: str) -> bytes:
        network = self._keyring.network
        return encode(("overlay indirect link", network, number, challenge, hello, receiver))

    def _unlinked(self, neighbor: Neighbor, _: CloseReason) -> None:
        if neighbor.id in self.holds:
            for circuit in [each for each in self._ends.values() if each.via is neighbor]:
                circuit.lose()

    def _tick(self) -> bool:
        now = self._runtime.now()
        for circuit in list(self._ends.values()):
            if circuit.is_closing:
                self._closed_at.setdefault(circuit, now)
            has_lingered = now - self._closed_at.get(circuit, now) > _LINGER_S
            is_abandoned = now - self._answered_at.get(circuit, now) > _HANDSHAKE_S
            if circuit.is_overrun or has_lingered or is_abandoned:
                circuit.abort()
            else:
                circuit.flush()
        return bool(self._ends)
