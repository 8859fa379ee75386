"""An in-memory stand-in for TCP between machines that can crash, freeze, lag or be cut off."""

import asyncio
from collections import Counter
from collections.abc import Callable, Container
from functools import cached_property, partial
from random import Random
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from overlay.core.conditions import (
    HANDSHAKE_LEGS,
    Conditions,
    NetworkConditions,
    trips_s,
)
from overlay.core.errors import OverlayError, Refused, Unreachable
from overlay.core.messages import (
    Forward,
    Hello,
    WalkPacket,
    WalkReport,
    encode,
)
from overlay.node.node import Node
from overlay.node.stats import Traffic
from overlay.sim.clock import SimClock
from overlay.sim.disk import SimDisk
from overlay.sim.link_end import LinkEnd
from overlay.sim.loop import VirtualLoop
from overlay.sim.peer import SimulatedPeer
from overlay.transport.shaping.capacity import Capacity

T = TypeVar("T")

DEFAULT_LATENCY_S = (0.002, 0.02)


class DialBack(NamedTuple):
    """Stands for that HTTP request, among the messages that are counted."""

    token: int


class Network:
    def __init__(self, loop: VirtualLoop, rng: Random, latency_s: tuple[float, float]) -> None:
        self.loop = loop
        self.rng = rng
        self._latency_s = latency_s
        self.peers: dict[str, SimPeer] = {}
        """By address."""
        self.names: dict[str, list[str]] = {}
        """Names that stand for several addresses."""
        self.messages: Counter[str] = Counter()
        """By type. A hop of a request counts under the name of its service."""
        self.volume: Counter[str] = Counter()
        """Their bytes as encoded by msgpack, without HTTP, WebSocket or TCP framing."""
        self.conditions: NetworkConditions | None = None
        """Set or replace them at any time. A delay among them replaces the drawn latency."""
        self._cut_off: list[Callable[[], object]] = []
        self.cuts: set[tuple[str, str]] = set()
        """The ids of a sender and a receiver between which everything is held back."""
        self.refusals: set[tuple[str, str]] = set()
        """The ids of a dialer and of a peer whose port is closed to it."""

    @property
    def bytes(self) -> int:
        return self.volume.total()

    def post(self, when: float, callback: Callable[[T], object], argument: T) -> None:
        """Schedule an arrival. Only latencies that nobody chose are rounded, which is faster."""
        if self.conditions is None and self._latency_s == DEFAULT_LATENCY_S:
            self.loop.post(when, callback, argument)
        else:
            self.loop.post_exactly(when, callback, argument)

    def draw_latency_s(self) -> float:
        return self.rng.uniform(*self._latency_s)

    def conditions_between(self, source: "SimPeer", to: "SimPeer", latency_s: float) -> Conditions:
        found = self.conditions.between(source.site, to.site) if self.conditions else Conditions()
        return found if found.delay_s else replace(found, delay_s=latency_s)

    def trips_s(
        self, count: int, source: "SimPeer", to: "SimPeer", latency_s: float, size: int = 0
    ) -> float:
        """The time of one-way trips between two machines, outside any link."""
        if self.conditions is None:
            return count * latency_s
        return trips_s(count, self.conditions_between(source, to, latency_s), self.rng, size)

    def direct_round_trip_s(self, one: "SimPeer", other: "SimPeer") -> float:
        """What a link between the two would typically take."""
        typical_s = sum(self._latency_s) / 2
        ways = (one, other), (other, one)
        return sum(self.conditions_between(*way, typical_s).delay_s for way in ways)

    def count(self, message: object) -> int:
        """Count a message, and return its size."""
        kind = message.service if type(message) is Forward else type(message).__name__
        self.messages[kind] += 1
        self.volume[kind] += (size := len(encode(message)))
        return size

    def carry(
        self, source: "SimPeer", to: "SimPeer", when: float, act: Callable[[], object]
    ) -> None:
        self.post(when, partial(self.land, source, to), act)

    def land(self, source: "SimPeer", to: "SimPeer", act: Callable[[], object]) -> None:
        """Let something sent by `source` take effect at `to`, now or as soon as it can."""
        if source.side != to.side or (self.cuts and (source.id, to.id) in self.cuts):
            self._cut_off.append(partial(self.land, source, to, act))
        elif to.frozen:
            to.backlog.append(act)
        else:
            act()

    def cut(self, one: "SimPeer", other: "SimPeer", *, both_ways: bool, refuse: bool) -> None:
        ways = [(one.id, other.id), (other.id, one.id)]
        (self.refusals if refuse else self.cuts).update(ways if both_ways else ways[:1])
        if refuse:
            for end in [*one.links, *other.links]:
                if (end.peer.id, end.far_peer.id) in ways:
                    self.land(end.peer, end.peer, end.reset)

    def heal(self) -> None:
        """End the partition and the cuts. As with TCP, what was held back now arrives, in order."""
        self.cuts.clear()
        self.refusals.clear()
        for peer in self.peers.values():
            peer.side = 0
        self.release()

    def release(self) -> None:
        """Deliver what can cross now that the sides have changed, before anything overtakes it."""
        held, self._cut_off = self._cut_off, []
        for act in held:
            act()


class SimPeer(SimClock):
    """One simulated machine: the clock and the transport of the node that runs on it."""

    def __init__(self, network: Network, address: str, side: int = 0) -> None:
        super().__init__(network.loop)
        self.network = network
        self.address = address
        self.node: Node
        self.peer: SimulatedPeer
        """The node behind the public interface of `Peer`."""
        self.site = 0
        """Which peer it is to `Network.conditions`."""
        self.disk: SimDisk | None = None
        self.failure: OverlayError | None = None
        """Why it ended by itself: it could not join, or its node had to stop."""
        self.side = side
        """Only peers on the same side of a partition hear each other."""
        self.lag_s = 0.0
        """Added to the latency of all that is sent to this peer."""
        self.bytes_per_s: float | None = None
        """The bandwidth of each of this peer's links, each way."""
        self.firewalled = False
        """Whether connections to this machine hang, as they do behind a NAT."""
        self.can_dial: Container[str] | None = None
        """If set, its connections to any other address hang."""
        self.last_contacts: list[str] = []
        """Those that it had as it ended, which a real peer would have saved."""
        self.links: dict[LinkEnd, None] = {}
        self._walks: dict[asyncio.Task[WalkReport], None] = {}
        network.peers[address] = self

    @property
    def id(self) -> str:
        return self.node.id

    @cached_property
    def traffic(self) -> Traffic:
        return self.node.stats.traffic

    @cached_property
    def capacity(self) -> Capacity:
        return Capacity(self, self.node.limits)

    def stop(self) -> None:
        """End the process: the system closes its sockets and frees its port."""
        self.running = False
        self.last_contacts = self.node.contacts()
        self.node.halt()
        self.peer.note_ended()
        for link in list(self.links):
            link.close()
        for walk in self._walks:
            walk.cancel()
        if self.network.peers.get(self.address) is self:
            del self.network.peers[self.address]
        self.thaw()

    def link_at_once(self, server: "SimPeer", theirs: Hello, ours: Hello) -> None:
        """Open a link as a dial would, but with no message and in no time."""
        near, far = self._link_ends(server, self.network.draw_latency_s())
        near.open(theirs, ours)
        far.open(ours, theirs)

    def _link_ends(self, server: "SimPeer", latency_s: float) -> tuple[LinkEnd, LinkEnd]:
        near = LinkEnd(self, server, latency_s, dialed=True)
        near.far = far = LinkEnd(server, self, latency_s, dialed=False)
        far.far = near
        return near, far

    async def resolve(self, address: str) -> list[str]:
        return self.network.names.get(address, [address])

    async def dial(self, address: str) -> str:
        ours = self.node.host.greeting()
        assert ours is not None
        done: asyncio.Future[str] = self.loop.create_future()

        def accept(server: SimPeer, latency_s: float) -> None:
            theirs = server.node.host.greeting()
            if theirs is None or server is self:
                self._refuse(server, latency_s, done)
                return
            near, far = self._link_ends(server, latency_s)

            def finish() -> None:
                if done.done():
                    near.close()
                else:
                    near.open(theirs, ours)
                    done.set_result(server.id)

            self.network.count(theirs)
            self.network.carry(server, self, far.next_arrival(), finish)
            far.open(ours, theirs)

        self._connect(address, ours, done, accept)
        return await done

    async def walk(self, address: str, packet: WalkPacket) -> tuple[str, WalkReport]:
        done: asyncio.Future[tuple[str, WalkReport]] = self.loop.create_future()

        def serve(server: SimPeer, latency_s: float) -> None:
            def respond(task: "asyncio.Task[WalkReport]") -> None:
                del server._walks[task]
                if task.cancelled():
                    self._refuse(server, latency_s, done)
                    return
                answer = server.id, task.result()
                size = self.network.count(task.result())
                way_s = self.network.trips_s(1, server, self, latency_s, size)
                when = self.loop.now + way_s + self.lag_s
                self.network.carry(server, self, when, partial(_conclude, done, answer))

            task = self.loop.create_task(server.node.host.walk_received(self.id, packet))
            server._walks[task] = None
            task.add_done_callback(respond)

        self._connect(address, packet, done, serve)
        return await done

    async def dial_back(self, address: str, token: int) -> None:
        done: asyncio.Future[None] = self.loop.create_future()

        def present(server: SimPeer, latency_s: float) -> None:
            server.node.host.dialed_back(token)
            _conclude(done, None)

        self._connect(address, DialBack(token), done, present)
        await done

    def _connect(
        self,
        address: str,
        message: object,
        done: "asyncio.Future[Any]",
        connected: Callable[["SimPeer", float], None],
    ) -> None:
        size = self.network.count(message)
        latency_s = self.network.draw_latency_s()
        server = self.network.peers.get(address)
        if server is None:
            self._refuse(self, latency_s, done, trips=2)
            return
        if server.firewalled or not (self.can_dial is None or address in self.can_dial):
            return

        def arrive() -> None:
            if not server.running or (self.id, server.id) in self.network.refusals:
                self._refuse(server, latency_s, done)
            elif (theirs := server.node.topology.name) != (ours := self.node.topology.name):
                refusal = Refused(f"its topology is {theirs!r}, not {ours!r}")
                self._refuse(server, latency_s, done, refusal=refusal)
            elif not done.done():
                connected(server, latency_s)

        when = self.loop.now + self.network.trips_s(HANDSHAKE_LEGS, self, server, latency_s, size)
        self.network.carry(self, server, when + server.lag_s, partial(self._meet, server, arrive))

    def _meet(self, server: "SimPeer", then: Callable[[], None]) -> None:
        """Go on once the way back is open too, since a handshake needs both."""
        if (server.id, self.id) in self.network.cuts:
            again = partial(self.network.land, self, server, partial(self._meet, server, then))
            self.network.land(server, self, again)
        else:
            then()

    def _refuse(
        self,
        source: "SimPeer",
        latency_s: float,
        done: "asyncio.Future[Any]",
        trips: int = 1,
        refusal: OverlayError | None = None,
    ) -> None:
        refusal = refusal or Unreachable("the connection was refused")
        when = self.loop.now + self.network.trips_s(trips, source, self, latency_s)
        self.network.carry(source, self, when, partial(_conclude, done, refusal))


def _conclude(done: "asyncio.Future[Any]", outcome: object) -> None:
    if done.done():
        return  # the caller gave up
    if isinstance(outcome, Exception):
        done.set_exception(outcome)
    else:
        done.set_result(outcome)
