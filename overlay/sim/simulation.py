"""A simulated swarm, and the things that can be done to it."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterable, Sequence, Sized
from contextlib import suppress
from contextvars import Context
from functools import partial
from math import inf, isnan
from pathlib import Path
from random import Random
from typing import Any, Self, TypeVar

from overlay.app import App, echo, find_app, load_app
from overlay.core.addresses import parse_address, parse_addresses
from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.errors import InvalidInput, JoinFailed, ListenFailed, NotRunning, OverlayError
from overlay.core.history import Interval
from overlay.core.limits import Limits
from overlay.core.partition_policy import OnPartition, checked_on_partition
from overlay.core.records import NO_ADDRESS
from overlay.core.units import plain_float
from overlay.node.arguments import checked_id
from overlay.node.node import Node
from overlay.node.routing.joining.bootstrap import JoinOptions
from overlay.node.routing.topologies.declarations import Topology
from overlay.node.runtime import Runtime
from overlay.sim.disk import SimDisk
from overlay.sim.keyring import SimKeyring
from overlay.sim.loop import VirtualLoop
from overlay.sim.network import DEFAULT_LATENCY_S, Network, SimPeer
from overlay.sim.peer import SimulatedPeer
from overlay.sim.threads import ADVICE

T = TypeVar("T")

_JOIN_TIMEOUT_S = 120.0
GROWTH_STEP_S = 0.25
GROWTH_PATIENCE_S = 600.0
"""Growth is given up when the swarm has not grown for this long."""


def joins_per_step(joined: int) -> int:
    """How many peers a growing swarm starts at once."""
    return 1 + int(joined * 0.05)


def _is_live(peer: SimPeer) -> bool:
    return peer.node.joined and not (peer.frozen or peer.node.outbound_only)


def _check_type(value: object, kind: Any, name: str, example: str) -> None:
    if not (value is None or isinstance(value, kind)):
        raise InvalidInput(f"{name} is an object such as {example}, not {value!r:.80}")


def _check_peer_options(topology: object, limits: object) -> None:
    _check_type(topology, Topology, "topology", "PaperTopology()")
    _check_type(limits, Limits, "limits", "Limits()")


def _checked_seconds(value: object, name: str) -> float:
    if not 0 <= (seconds := plain_float(value, name)) < inf:
        raise InvalidInput(f"{name} must be a finite number of seconds from 0 up, not {seconds}")
    return seconds


def _checked_latencies(latency_s: Sequence[float]) -> tuple[float, float]:
    if not (isinstance(latency_s, Sized) and len(latency_s) == 2):
        raise InvalidInput(f"latency_s is the least and the greatest latency, not {latency_s!r}")
    least_s, most_s = sorted(_checked_seconds(each, "latency_s") for each in latency_s)
    return least_s, most_s


class Simulation:
    """Virtual time passes only inside `run`, `run_for`, `run_until` and `grow`.

    Use it as a context manager, so that its tasks end with it.
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        latency_s: tuple[float, float] = DEFAULT_LATENCY_S,
        topology: Topology | None = None,
        limits: Limits | None = None,
        persistent: bool = False,
        app: App | Path | str | None = None,
        conditions: Conditions | NetworkConditions | None = None,
        on_partition: OnPartition = "continue",
    ) -> None:
        """`app` runs on every peer: an `async def main(peer)`, or the file or module of one."""
        _check_peer_options(topology, limits)
        _check_type(conditions, Conditions | NetworkConditions, "conditions", "Conditions()")
        if not (app is None or callable(app) or isinstance(app, Path | str)):
            raise InvalidInput(f"an app is an async function or a file, not {type(app).__name__}")
        latency_s = _checked_latencies(latency_s)
        self.on_partition = checked_on_partition(on_partition)
        self._app = find_app(str(app)) if isinstance(app, Path | str) else app
        self.seed = seed
        self.rng = Random(seed)
        self.loop = VirtualLoop()
        self.network = Network(self.loop, Random(self.rng.getrandbits(64)), latency_s)
        if isinstance(conditions, Conditions):
            conditions = NetworkConditions(everyone=conditions)
        self.network.conditions = conditions or None
        self._topology = topology
        self._limits = limits or Limits()
        self._persistent = persistent
        self.partitions: list[Interval] = []
        """When each partition that has healed began and ended."""
        self.false_starts: list[Interval] = []
        """When a stale name made a peer found a second network, and when it was put right."""
        self.membership_changes: list[float] = []
        """When each peer joined or ended."""
        self.woken: list[Callable[[SimPeer], None]] = []
        """Called as a frozen or suspended peer starts to run again."""
        self.ended: list[Callable[[SimPeer], None]] = []
        """Called when a peer has ended, for whatever reason."""
        self._app_errors: dict[str, str] = {}
        self._routing_errors: dict[str, str] = {}
        self._partitioned_at: float | None = None
        self._started = self._sites = 0
        # Unless the program has set up logging, every peer's warnings would go to stderr.
        self._quiet = logging.NullHandler()
        self._lives: dict[SimPeer, asyncio.Task[None]] = {}
        self._leaving: set[SimPeer] = set()

    def __enter__(self) -> Self:
        logging.getLogger("overlay").addHandler(self._quiet)
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if not self.loop.is_closed():
                self.crash(self.peers)
                self.run_for(0)
                for task in asyncio.all_tasks(self.loop):
                    task.cancel()
                self.run_for(0)
        finally:
            self.loop.close()
            logging.getLogger("overlay").removeHandler(self._quiet)

    @property
    def now(self) -> float:
        return self.loop.now

    @property
    def peers(self) -> list[SimPeer]:
        """Every running peer, in the order in which they started."""
        return list(self._lives)

    @property
    def live(self) -> list[SimPeer]:
        """The full peers that have joined and are not frozen."""
        return [peer for peer in self._lives if _is_live(peer)]

    @property
    def outbound(self) -> list[SimPeer]:
        """The outbound-only peers that have joined and are not frozen."""
        awake = (peer for peer in self._lives if peer.node.joined and not peer.frozen)
        return [peer for peer in awake if peer.node.outbound_only]

    @property
    def app_errors(self) -> dict[str, str]:
        """What each app that failed raised, by its peer's id, also if that peer has ended since.

        An app that still runs beside a thread of its own counts too: it may be waiting for it.
        """
        waiting = {
            peer.id: f"it has left a thread running, but {ADVICE}"
            for peer in (self._lives if self.loop.threads.has_others else ())
            if peer.peer.app_status and peer.peer.app_status.state == "running"
        }
        return waiting | self._app_errors

    @property
    def routing_errors(self) -> dict[str, str]:
        """The first failure of a strategy or a topology on each peer, running or ended."""
        running = {p.id: error for p in self._lives if (error := p.node.routing_error)}
        return running | self._routing_errors

    def hubs(self, count: int) -> list[SimPeer]:
        """The best-linked live peers."""
        return sorted(self.live, key=lambda peer: -len(peer.links))[:count]

    def run(self, work: Coroutine[Any, Any, T], within_s: float = 3600) -> T:
        """Run a coroutine, such as a call on a node, to its end."""
        if not asyncio.iscoroutine(work):
            raise InvalidInput(f"run takes a coroutine such as peer.get(key), not {work!r:.80}")
        try:
            self._check_time_can_pass()
            within_s = _checked_seconds(within_s, "within_s")
        except OverlayError:
            work.close()
            raise
        return self.loop.complete(work, within_s)

    def run_for(self, duration_s: float) -> None:
        self._check_time_can_pass()
        self.loop.advance(self.now + _checked_seconds(duration_s, "the duration"))

    def run_until(self, holds: Callable[[], object], within_s: float, step_s: float = 0.5) -> bool:
        """Whether the condition, looked at every `step_s`, came to hold in time."""
        if not step_s >= 0.001 or isnan(within_s):
            raise InvalidInput("step_s must be at least 0.001, and within_s a number")
        deadline = self.now + within_s
        while not holds():
            if self.now >= deadline:
                return False
            self.run_for(step_s)
        return True

    def start(
        self,
        bootstrap: Sequence[str] | None = None,
        *,
        peer_id: str | None = None,
        address: str | None = None,
        remembered: Sequence[str] = (),
        topology: Topology | None = None,
        side: int = 0,
        disk: SimDisk | None = None,
        clock_error_s: float = 0.0,
        limits: Limits | None = None,
        site: int | None = None,
        outbound_only: bool = False,
        firewalled: bool = False,
        app: App | None = None,
    ) -> SimPeer:
        """Start a peer, which joins as time passes: by default through three random live ones.

        One that is `outbound_only` opens no port. One that is `firewalled` has to find out.
        An `app` takes the place of the simulation's.
        """
        self._check_open()
        _check_peer_options(topology, limits)
        topology, peer_id = topology or self._topology, peer_id and checked_id(peer_id)
        if address is not None and (address := parse_address(address)) in self.network.peers:
            raise ListenFailed(f"cannot listen on {address}: another simulated peer has it")
        if bootstrap is None:
            bootstrap = [peer.address for peer in self._some_live(3, side)]
        bootstrap, remembered = parse_addresses(bootstrap), parse_addresses(remembered)
        if outbound_only and topology and not topology.takes_outbound_only:
            raise InvalidInput("only the resilient topology has outbound-only peers")
        if outbound_only and not (bootstrap or remembered):
            raise InvalidInput("an outbound-only peer cannot found a network; give it a bootstrap")
        app = app or (load_app(self._app) if isinstance(self._app, Path) else self._app)
        self._started += 1
        peer = SimPeer(self.network, address or f"peer-{self._started}:7000", side)
        peer.site = self._sites if site is None else site
        self._sites += site is None
        peer.clock_error_s, peer.firewalled = clock_error_s, firewalled or outbound_only
        peer.disk = disk or (SimDisk() if self._persistent else None)
        if peer.disk is not None:
            peer.disk.clock = peer
        peer_id = peer_id or f"{self.rng.getrandbits(128):032x}"
        rng, address = (
            Random(self.rng.getrandbits(64)),
            NO_ADDRESS if outbound_only else peer.address,
        )
        runtime = Runtime(peer, rng, limits or self._limits, peer.wall_time)
        options = JoinOptions(peer_id, address, bootstrap, remembered)
        peer.node = Node(
            runtime, peer, SimKeyring(peer_id), options, topology, peer.disk, self.on_partition
        )
        peer.node.handle("echo", echo)
        peer.node.failed.append(lambda: self.loop.call_soon(self.crash, [peer]))
        leave, crash = partial(self.leave, peer), partial(self.crash, [peer])
        failed = partial(self._app_errors.setdefault, peer.id)
        peer.peer = SimulatedPeer(peer.node, peer, leave, crash, failed)
        self._lives[peer] = self.loop.create_task(self._join(peer, app))
        return peer

    async def _join(self, peer: SimPeer, app: App | None) -> None:
        if app is not None:
            peer.node.hold_requests()
        try:
            await peer.node.join(_JOIN_TIMEOUT_S)
            self.membership_changes.append(self.now)
        except OverlayError as error:
            self._lives.pop(peer, None)
            peer.failure = error
            self._end(peer)
        else:
            if app is not None:
                peer.peer.start_app(app)

    def _end(self, peer: SimPeer) -> None:
        peer.failure = peer.failure or peer.node.failure
        if peer.node.routing_error is not None:
            self._routing_errors.setdefault(peer.id, peer.node.routing_error)
        self._leaving.discard(peer)
        peer.stop()
        for listener in self.ended:
            listener(peer)

    def _some_live(self, count: int, side: int) -> list[SimPeer]:
        peers = self.peers
        drawn = self.rng.sample(peers, min(len(peers), 4 * count))
        for pool in (drawn, peers):
            usable = (p for p in pool if _is_live(p) and p.side == side)
            if chosen := list(usable)[:count]:
                return chosen
        return []

    def grow(self, size: int, progress: Callable[[int], None] | None = None) -> None:
        """Add peers, a few in a hundred at a time, until `size` have joined.

        Raises `JoinFailed` if the swarm has stopped growing.
        """
        if self._topology and self._topology.needs_map:
            raise InvalidInput("the peers of a map need their own links; use start for each")
        most, grew_at = 0, self.now
        while (joined := len(self.live)) < size:
            if progress is not None:
                progress(joined)
            if joined > most:
                most, grew_at = joined, self.now
            elif self.now - grew_at > GROWTH_PATIENCE_S:
                raise JoinFailed(f"no more than {most} of {size} peers could join and stay")
            room = size - sum(not (p.frozen or p.node.outbound_only) for p in self._lives)
            for _ in range(min(room, joins_per_step(joined))):
                self.start()
            self.run_for(GROWTH_STEP_S)

    def settle(self, peers: Sequence[SimPeer], progress: Callable[[int], object] = int) -> None:
        """Link peers by the link rule, in place of their joins.

        Start them with `start([])`, and let no time pass before this call.
        """
        from overlay.sim.settled import settle  # It loads numpy and the models: 20 MiB.

        if any(peer.node.host.greeting() is not None for peer in self._own(peers)) or not peers:
            raise InvalidInput("settle takes new peers, before any time has passed for them")
        self._within_loop(partial(settle, peers, self.rng.getrandbits(64), progress))

    def crash(self, peers: Iterable[SimPeer]) -> None:
        """End these peers' processes at once, as SIGKILL does."""
        for peer in self._own(peers):
            if (life := self._lives.pop(peer, None)) is not None:
                life.cancel()
                self.membership_changes.append(self.now)
                self._within_loop(partial(self._end, peer))

    def restart(
        self,
        peer: SimPeer,
        *,
        same_address: bool = True,
        clock_error_s: float = 0.0,
        limits: Limits | None = None,
        bootstrap: Sequence[str] = (),
    ) -> SimPeer:
        """Crash a peer, unless it has ended, and start it again from its data directory."""
        self.crash([peer])
        address = peer.address if same_address else None
        return self.start(
            bootstrap,
            peer_id=peer.id,
            address=address,
            remembered=peer.last_contacts,
            topology=peer.node.topology,
            side=peer.side,
            disk=peer.disk,
            clock_error_s=clock_error_s,
            limits=limits or peer.node.limits,
            site=peer.site,
            outbound_only=not peer.node.record.listens,
            firewalled=peer.firewalled,
        )

    def leave(self, peer: SimPeer) -> None:
        """Begin a graceful exit, unless the peer is leaving or has ended."""
        if self._own([peer])[0] not in self._lives or peer in self._leaving:
            return
        self._leaving.add(peer)

        async def leave() -> None:
            await peer.peer.stop_app()
            with suppress(OverlayError):
                await peer.node.leave()
            del self._lives[peer]
            self.membership_changes.append(self.now)
            self._end(peer)

        self._lives[peer].cancel()
        self._lives[peer] = Context().run(self.loop.create_task, leave())  # not as the app's task

    def freeze(self, peers: Iterable[SimPeer]) -> None:
        """Stop these peers with their sockets open, as SIGSTOP does."""
        for peer in self._own(peers):
            peer.frozen = peer.running

    def suspend(self, peers: Iterable[SimPeer], *, hidden: bool = True) -> None:
        """Put these machines to sleep until `thaw`. Their timers stand still meanwhile.

        If `hidden`, so do their monotonic clocks, and only the wall clock shows the pause.
        """
        for peer in self._own(peers):
            peer.suspend(hidden=hidden)

    def thaw(self, peers: Iterable[SimPeer]) -> None:
        for peer in self._own(peers):
            if peer.frozen:
                peer.resume()
                for listener in self.woken:
                    listener(peer)
                self._within_loop(peer.thaw)

    def partition(self, peers: Iterable[SimPeer]) -> None:
        """Cut these peers off from the rest. Nothing crosses, and nothing says so."""
        for peer in self._own(peers):
            peer.side = 1
            if self._partitioned_at is None:
                self._partitioned_at = self.now
        self._within_loop(self.network.release)

    def cut(
        self, one: SimPeer, other: SimPeer, *, both_ways: bool = True, refuse: bool = False
    ) -> None:
        """Hold back what two peers send each other until `heal`, also if they restart.

        With `refuse`, their link is reset and their dials are refused instead. Unless `both_ways`,
        only what `one` sends or dials is affected.
        """
        self._own([one, other])
        if one.id == other.id:
            raise InvalidInput("a cut is between two different peers")
        self._within_loop(partial(self.network.cut, one, other, both_ways=both_ways, refuse=refuse))

    def heal(self) -> None:
        """End the partition and every cut."""
        if self._partitioned_at is not None:
            self.partitions.append((self._partitioned_at, self.now))
            self._partitioned_at = None
        self._within_loop(self.network.heal)

    def _own(self, peers: Iterable[SimPeer]) -> list[SimPeer]:
        """The peers as a list. Raises `InvalidInput` unless all are this simulation's."""
        self._check_open()
        listed: list[Any] = list(peers) if isinstance(peers, Iterable) else [None]
        if not all(isinstance(peer, SimPeer) and peer.network is self.network for peer in listed):
            raise InvalidInput("expected a list of this simulation's peers, such as live[:2]")
        return listed

    def _check_open(self) -> None:
        if self.loop.is_closed():
            raise NotRunning("the simulation has ended")

    def _check_time_can_pass(self) -> None:
        self._check_open()
        if self.loop.is_running():
            raise InvalidInput("the simulation is running already; inside it, await instead")

    def _within_loop(self, act: Callable[[], None]) -> None:
        if self.loop.is_running():
            act()
        else:
            self.loop.call_soon(act)
            self.loop.advance(self.now, lambda: True)
