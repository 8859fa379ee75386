"""Carries TCP connections over private streams: `expose` at the service, `forward` at its user."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import cast

from overlay.core.addresses import join_address, parse_address, split_address
from overlay.core.errors import InvalidInput, OverlayError
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.node.services.privacy.stream import Stream
from overlay.node.services.privacy.stream_io import Reader, Streams
from overlay.peer import Peer
from overlay.system.files import reason
from overlay.system.tasks import Tasks
from overlay.transport.listening import bind
from overlay.transport.splice import reset, splice

_READ_BYTES = 256 * 1024

log = logging.getLogger(__name__)


def expose(peer: Peer, name: str, target: str, *, allow: str | Iterable[str]) -> None:
    """Join each stream that an allowed peer opens to `name` to a new connection to `target`."""
    host, port = split_address(target := parse_address(target))
    if allow is None:
        raise InvalidInput("a tunnel needs the ids of the peers that may use it")

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        user = writer.get_extra_info("peer_id")
        try:
            service = await asyncio.wait_for(_connect(host, port), DEFAULT_TIMEOUT_S)
        except OSError as error:
            log.warning("cannot connect %s to %s: %s", user, target, reason(error) or "no answer")
            cast(Stream, writer.transport).reset("the exposed service does not answer")
            return
        log.debug("connected %s to %s", user, target)
        await splice((reader, writer), service)

    peer.handle_connection(name, serve, allow=allow)


@asynccontextmanager
async def forward(
    peer: Peer,
    other: str,
    name: str,
    listen: str = "127.0.0.1:0",
    *,
    timeout: float = DEFAULT_TIMEOUT_S,
) -> AsyncIterator[str]:
    """Give an address, and in the block carry each connection there to `name` at `other`."""
    tasks = Tasks()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            stream = await peer.open_connection(other, name, timeout=timeout)
        except BaseException as error:
            reset(writer)
            if not isinstance(error, OverlayError):
                raise
            log.warning("cannot open %r: %s", name, error)
            return
        if isinstance(failure := await splice((reader, writer), stream), OverlayError):
            log.warning("a connection to %r was cut: %s", name, failure)

    with await bind(parse_address(listen, listening=True), loopback_only=False) as listening:
        address = join_address(*listening.getsockname()[:2])
        server = await asyncio.get_running_loop().create_server(
            lambda: _SocketProtocol(lambda *streams: tasks.spawn(carry(*streams))),
            sock=listening,
            backlog=socket.SOMAXCONN,
        )
        try:
            yield address
        finally:
            server.close()
            await tasks.finish(0)


async def _connect(host: str, port: int) -> Streams:
    made: list[Streams] = []
    protocol = _SocketProtocol(lambda reader, writer: made.append((reader, writer)))
    await asyncio.get_running_loop().create_connection(lambda: protocol, host, port)
    return made.pop()


class _SocketProtocol(asyncio.StreamReaderProtocol):
    """Keeps all that had arrived when a connection fails, such as a reply that refuses an upload.

    After a failed write, asyncio would close the socket without reading it again.
    """

    def __init__(self, made: Callable[[asyncio.StreamReader, asyncio.StreamWriter], None]) -> None:
        super().__init__(Reader(), made)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket: socket.socket = transport.get_extra_info("socket")
        with suppress(OSError):  # So that a machine that has vanished gives up its stream one day.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        super().connection_made(transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if exc is not None:
            with suppress(OSError), self._socket.dup() as twin:
                twin.setblocking(False)
                while data := twin.recv(_READ_BYTES):
                    self.data_received(data)
        super().connection_lost(exc)
