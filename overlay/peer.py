"""`Peer`: a node wired to real sockets, a real clock and, if wanted, a data directory."""

import asyncio
import logging
import os
import random
import secrets
import socket
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from functools import cached_property, partial
from typing import NamedTuple, Self

from overlay.api.access import AccessControl
from overlay.api.dispatch import Dispatcher
from overlay.api.routes import Api
from overlay.app import App, RunningApp
from overlay.core.addresses import (
    is_loopback,
    join_address,
    parse_address,
    parse_addresses,
    split_address,
)
from overlay.core.conditions import Conditions, NetworkConditions
from overlay.core.cues import Arrivals, Cue
from overlay.core.errors import InvalidInput, NotRunning
from overlay.core.limits import Limits
from overlay.core.partition_policy import OnPartition, checked_on_partition
from overlay.core.records import NO_ADDRESS, AppStatus
from overlay.disk.contacts import ContactSaver
from overlay.disk.data_directory import DataDirectory
from overlay.disk.database import Database
from overlay.node.arguments import check_handler, checked_ids, checked_name, checked_timeout
from overlay.node.node import Node
from overlay.node.routing.joining.bootstrap import JoinOptions
from overlay.node.routing.topologies.declarations import ResilientTopology, Topology
from overlay.node.runtime import Runtime
from overlay.node.services.privacy.service import ConnectionHandler
from overlay.node.services.requests.service import Handler
from overlay.peer_interface import PeerInterface
from overlay.security.handshake import Credentials
from overlay.security.identity import Identity
from overlay.security.keyring import IdentityKeyring
from overlay.security.secret import (
    DEFAULT_NETWORK,
    admission_key,
    api_token,
    check_network,
    check_secondary_secret,
)
from overlay.security.tls import Tls
from overlay.system.clock import SystemClock
from overlay.system.files import StrPath
from overlay.system.loop_affinity import LoopAffinity
from overlay.system.tasks import start_task
from overlay.transport.acceptor import Acceptor
from overlay.transport.dialer import Dialer
from overlay.transport.http_server import Server
from overlay.transport.link_pool import LinkPool
from overlay.transport.listening import bind, reachable_host
from overlay.transport.shaping.shaper import Shaper

log = logging.getLogger(__name__)


class _Derived(NamedTuple):
    """From one secret: the key that admits peers, and the token of the API."""

    key: bytes | None = None
    token: str | None = None


def _derived(secret: str | bytes | None, network: str) -> _Derived:
    if secret is None:
        return _Derived()
    return _Derived(admission_key(secret, network), api_token(secret, network))


class Peer(PeerInterface):
    """One member of an overlay. `async with Peer(...)` joins on entry and leaves on exit.

    Every failure is an `OverlayError`. A peer starts once; make a new one to start again. It
    belongs to the event loop and the process that started it, and refuses calls from any other.

    Args:
        listen: The `host:port` to serve on. Port 0 takes any free one. With None the peer is
            outbound-only: it opens no port, and reaches the network through two other peers.
        bootstrap: Addresses of peers to join through. With none, this peer founds a network.
        advertise: The `host` or `host:port` at which others reach this peer, if not `listen`.
        network: Peers with different network names never link.
        secret: Peers and API clients must prove that they know it.
        secondary_secret: Another secret that is as good as `secret`, while that is being changed.
        data_dir: Keeps the identity, the values and some contacts from one start to the next.
        open: Allows listening beyond loopback without a secret.
        tls: Encrypts links, walks and the API, and admits only holders of a certificate.
        topology: How coordinates and links are chosen; by default, `ResilientTopology()`.
        limits: Bounds on everything that a remote side can make grow.
        identity: The key to use. By default, that in `data_dir`, or a new one.
        seed: Seeds the node's random choices. Keys and nonces never depend on it.
        join_timeout: Seconds for which to keep trying the bootstrap peers.
        app: An `async def main(peer)` to run once the peer has joined.
        conditions: Network conditions to emulate on its links. Its HTTP API can then change them.
        on_partition: Without a majority of a key's replicas, "continue" goes on after a while,
            with a warning. "wait" does not serve the key until a majority is back.
    """

    def __init__(
        self,
        listen: str | None = "127.0.0.1:0",
        bootstrap: str | Iterable[str] | None = (),
        *,
        advertise: str | None = None,
        network: str = DEFAULT_NETWORK,
        secret: str | bytes | None = None,
        secondary_secret: str | bytes | None = None,
        data_dir: StrPath | None = None,
        open: bool = False,
        tls: Tls | None = None,
        topology: Topology | None = None,
        limits: Limits | None = None,
        identity: Identity | None = None,
        seed: int | None = None,
        join_timeout: float = 30.0,
        app: App | None = None,
        conditions: Conditions | NetworkConditions | None = None,
        on_partition: OnPartition = "continue",
    ) -> None:
        for name, value, kind, example in (
            ("data_dir", data_dir, str | os.PathLike, "a path"),
            ("tls", tls, Tls, "a Tls(cert, key, ca)"),
            ("topology", topology, Topology, "an object such as PaperTopology()"),
            ("limits", limits, Limits, "a Limits(...)"),
            ("identity", identity, Identity, "an Identity"),
            ("seed", seed, int | float | str | bytes | bytearray, "a number"),
            ("conditions", conditions, Conditions | NetworkConditions, "a Conditions(...)"),
        ):
            if value is not None and not isinstance(value, kind):
                raise InvalidInput(f"{name} must be {example}, not {type(value).__name__}")
        self._listen = None if listen is None else parse_address(listen, listening=True)
        self._bootstrap = parse_addresses(bootstrap or ())
        if advertise is not None:
            parse_address(advertise, default_port=1)
        self._advertise = advertise
        self._network = check_network(network)
        self._secret = _derived(secret, network)
        check_secondary_secret(secret, secondary_secret)
        self._secondary = _derived(secondary_secret, network)
        if data_dir == "":
            raise InvalidInput("the data directory's name is empty")
        self._data_dir = data_dir
        self._open = open
        self._tls = tls
        self._topology = topology or ResilientTopology()
        if listen is None and advertise is not None:
            raise InvalidInput("an outbound-only peer has no address to advertise")
        if listen is None and not self._topology.takes_outbound_only:
            raise InvalidInput("only the resilient topology has outbound-only peers")
        self._limits = limits or Limits()
        self._on_partition = checked_on_partition(on_partition)
        self._identity = identity
        self._drawn_by: int | None = None
        """The process that has drawn the identity, if it was neither given nor stored."""
        self._seed = seed
        self._join_timeout_s = checked_timeout(join_timeout)
        if not (app is None or callable(app)):
            raise InvalidInput(f"an app is an async function, not {type(app).__name__}")
        self._main = app
        self._app: RunningApp | None = None
        if isinstance(conditions, Conditions):
            conditions = NetworkConditions(everyone=conditions)
        self._conditions = conditions
        self._early_handlers: list[Callable[[Node], None]] = []
        self._node: Node | None = None
        self._api: Api | None = None
        self._cue: Callable[[Cue], Arrivals] | None = None
        self._hides_address = False
        self._links = LinkPool(self._limits)
        self._affinity: LoopAffinity | None = None
        self._resources = AsyncExitStack()
        self._starting: asyncio.Task[None] | None = None
        self._closing: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        # A forked child that exits through the block leaves the peer to its parent.
        if self._affinity is None or not self._affinity.is_forked:
            await self.close()

    def __repr__(self) -> str:
        if self._node is None:
            return f"<Peer for {self._listen or 'outbound links only'}, not started>"
        return f"<Peer {self.id} at {self.address}{', closed' if self._closing else ''}>"

    async def start(self) -> None:
        """Listen, join and fetch this peer's keys. After a failure, nothing is left open.

        Raises `ListenFailed`, `StorageError`, `InvalidInput`, `Refused` or `JoinFailed`, and
        `NotRunning` if the peer is closed meanwhile.
        """
        if self._starting is not None or self._closing is not None:
            raise InvalidInput("a Peer starts only once; make a new one")
        self._affinity = LoopAffinity()
        self._starting = starting = start_task(self._start())
        try:
            await asyncio.wait([starting])
            self._raise_failure()
            if starting.cancelled() or self._closing is not None:
                raise NotRunning("the peer was closed while it was starting")
            starting.result()
        except BaseException:
            await self.close()
            raise
        if self._main is not None:
            self._replace_app(self._main)

    def _replace_app(self, app: App) -> None:
        """Cancel the app, if there is one, and start this in its place."""
        if self._app is not None:
            self._app.cancel()
        self._app = RunningApp(app, self, self._checked_node().release_requests)
        self._resources.push_async_callback(self._app.stop)

    async def close(self) -> None:
        """Leave the network and release everything. It may be called again, and at any time."""
        self._check_caller()
        await asyncio.shield(self._begin_closing())

    async def wait_closed(self) -> None:
        """Wait until the peer is closed. If it has had to stop itself, raise the cause.

        That happens with `Refused`, when a peer with the same id turns out to have started first.
        """
        self._check_caller()
        await self._closed.wait()
        self._raise_failure()

    def drain(self) -> None:
        """Answer `/readyz` with 503 from now on, and go on serving as before.

        Call it some seconds before `close`, so that load balancers stop sending clients in time.
        """
        self._checked_node()
        if self._api is not None:
            self._api.draining = True

    async def abort(self) -> None:
        """Stop as a crash would: the links end with no goodbye and no hand-over of keys."""
        self._check_caller()
        self._links.hurry()
        if self._app is not None:
            self._app.cancel()
        if self._node is not None:
            self._node.halt()
        await self.close()

    @property
    def id(self) -> str:
        """32 hexadecimal digits. With a `data_dir`, known once the peer has started."""
        return self._own_identity().id

    @property
    def api_token(self) -> str | None:
        """The bearer token of the HTTP API, or None if the network has no secret."""
        return self._secret.token

    @property
    def app_status(self) -> AppStatus | None:
        """Whether its app is running, and what that returned or raised. None before it starts."""
        return self._app.status if self._app else None

    def handle(self, name: str, handler: Handler, *, private: bool = False) -> None:
        """Serve requests for `name`. Call it before `start` to be sure of missing none.

        A `private` handler refuses requests that are not private, so its senders are proved.
        """
        self._register(name, handler, lambda node: node.handle(name, handler, private=private))

    def handle_connection(
        self, name: str, serve: ConnectionHandler, *, allow: str | Iterable[str] | None = None
    ) -> None:
        """Run `serve(reader, writer)` for each stream that a peer opens to `name`.

        With `allow`, only the peers with those ids may open one.
        """
        allowed = checked_ids(allow)
        self._register(name, serve, lambda node: node.handle_connection(name, serve, allowed))

    def _own_identity(self) -> Identity:
        """Draw one if there is none. Each forked child that starts this peer gets its own."""
        if self._node is None and self._drawn_by not in (None, os.getpid()):
            log.warning(
                "this Peer was made before a fork, and takes a new id in the child; "
                "pass identity= to keep one"
            )
            self._identity = None
        if self._identity is None:
            if self._data_dir is not None:
                raise NotRunning("the peer has not read its data directory yet")
            self._identity, self._drawn_by = Identity.generate(), os.getpid()
        return self._identity

    def _register(self, name: str, handler: object, register: Callable[[Node], None]) -> None:
        self._check_caller()
        check_handler(handler)
        checked_name(name, self._limits.max_key_bytes)
        if self._node is None:
            self._early_handlers.append(register)
        else:
            register(self._node)

    @cached_property
    def _closed(self) -> asyncio.Event:
        return asyncio.Event()

    @property
    def _can_run(self) -> bool:
        return self._node is not None and self._affinity is not None and self._affinity.can_run

    def _check_caller(self) -> None:
        """Refuse a call from another loop or process, unless the peer is closed."""
        if self._affinity is not None and not (self._closing and self._closing.done()):
            self._affinity.check()

    def _checked_node(self) -> Node:
        self._check_caller()
        return self._node or self._started()

    def _started(self) -> Node:
        if self._node is None:
            raise NotRunning("the peer has not started; use `async with Peer(...)` or `start()`")
        return self._node

    def _raise_failure(self) -> None:
        if self._node is not None and self._node.failure is not None:
            raise self._node.failure

    def _begin_closing(self) -> asyncio.Task[None]:
        if self._closing is None:
            self._closing = start_task(self._close())
            self._closing.add_done_callback(lambda _: self._closed.set())
        return self._closing

    async def _start(self) -> None:
        data_dir, database, remembered = None, None, []
        if self._data_dir is not None:
            data_dir = DataDirectory(self._data_dir)
            self._resources.callback(data_dir.close)
            remembered = data_dir.contacts(self._network)
            self._identity = data_dir.identity(self._identity)
            database = Database(data_dir.path / "values.sqlite")
            self._resources.push_async_callback(database.close)
        if self._listen is None and not (self._bootstrap or remembered):
            raise InvalidInput("an outbound-only peer cannot found a network; give it a bootstrap")
        node = await self._serve(remembered, database)
        for register in self._early_handlers:
            register(node)
        if self._main is not None:
            node.hold_requests()
        await node.join(self._join_timeout_s)
        if data_dir is not None:
            saver = ContactSaver(data_dir, self._network, node.contacts)
            self._resources.push_async_callback(saver.close)

    async def _serve(self, remembered: list[str], database: Database | None) -> Node:
        """Take the port, if any, and wire a node to it."""
        resources, limits, tls = self._resources, self._limits, self._tls
        listening, address = None, NO_ADDRESS
        if self._listen is not None:
            is_guarded = self._open or self._secret.key is not None
            listening = resources.enter_context(
                await bind(self._listen, loopback_only=not is_guarded)
            )
            address = await self._address_of(listening)

        identity = self._own_identity()
        credentials = Credentials(
            identity, self._network, self._topology.name, self._secret.key, self._secondary.key
        )
        links = self._links
        dialer = Dialer(credentials, links, limits, tls.client_context if tls else None)
        clock, shaper = SystemClock(), None
        if self._conditions is not None:
            rng = random.Random(self._seed)
            shaper = Shaper(dialer, clock, limits, self.id, self._conditions, rng)
        rng, incarnation = random.Random(self._seed), secrets.randbits(60)
        runtime = Runtime(clock, rng, limits, SystemClock.wall_time, incarnation)
        is_vouched_for = bool(self._advertise) or is_loopback(split_address(address)[0])
        announced = NO_ADDRESS if self._hides_address else address
        options = JoinOptions(self.id, announced, self._bootstrap, remembered, is_vouched_for)
        keyring = IdentityKeyring(identity, self._network)
        self._node = node = Node(
            runtime,
            shaper or dialer,
            keyring,
            options,
            self._topology,
            database,
            self._on_partition,
        )
        links.host, links.traffic = shaper or node.host, runtime.stats.traffic
        node.failed.append(self._begin_closing)
        if shaper is not None:
            shaper.host = node.host
        server = None
        if listening is not None:
            server = self._serve_http(listening, address, node, credentials, shaper)
        resources.push_async_callback(self._stop_serving, node, server, shaper)
        return node

    async def _stop_serving(self, node: Node, server: Server | None, shaper: Shaper | None) -> None:
        async with AsyncExitStack() as afterwards:
            if server is not None:
                afterwards.push_async_callback(server.close)
            afterwards.push_async_callback(self._links.close)
            if shaper is not None:
                afterwards.callback(shaper.close)
            if server is not None:
                afterwards.callback(server.stop_listening)
            await node.leave()

    async def _address_of(self, listening: socket.socket) -> str:
        port = listening.getsockname()[1]
        if self._advertise is None:
            return join_address(await reachable_host(listening, self._bootstrap), port)
        return parse_address(self._advertise, default_port=port)

    def _serve_http(
        self,
        listening: socket.socket,
        address: str,
        node: Node,
        credentials: Credentials,
        shaper: Shaper | None,
    ) -> Server:
        limits, tls = self._limits, self._tls
        access = AccessControl(
            token=self._secret.token,
            secondary_token=self._secondary.token,
            own_host=split_address(address)[0],
            on_loopback=is_loopback(listening.getsockname()[0]),
            tls=tls is not None,
        )
        self._api = api = Api(node, self._network, shaper, lambda: self.app_status, self._cue)
        dispatcher = Dispatcher(access, Acceptor(credentials, self._links, limits), api)
        context = tls.server_context if tls else None
        return Server(listening, dispatcher.serve, limits, context)

    async def _close(self) -> None:
        if self._starting is not None:
            self._starting.cancel()
            await asyncio.gather(self._starting, return_exceptions=True)
        await self._resources.aclose()


def take_part(
    peer: Peer,
    attach: Callable[[Callable[[App], None], Node], None],
    cue: Callable[[Cue], Arrivals],
    outbound_only: bool,
) -> None:
    """Put a peer that has not started under a harness, which cues it through the HTTP API.

    Before the join, `attach` gets a function that replaces the app, and the node. A peer that is
    to be `outbound_only` keeps its port for that API, and tells no peer of it.
    """
    peer._early_handlers.append(partial(attach, peer._replace_app))
    peer._cue, peer._hides_address = cue, outbound_only
