"""The reader and the writer that a user gets for a stream."""

import asyncio
import sys
from errno import EPIPE
from typing import Any, cast

from overlay.node.ports import StartTls
from overlay.node.services.privacy.stream import Stream

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_HANDSHAKE_TIMEOUT_S = 60.0


class Reader(asyncio.StreamReader):
    """Gives what arrived before a failure, and only then raises, as a socket does.

    asyncio's own drops what it holds, which may be the reply that says what went wrong.
    """

    _failure: BaseException | None = None
    _has_ended = _is_cut = False

    def feed_eof(self) -> None:
        self._has_ended = True
        super().feed_eof()

    def set_exception(self, exc: BaseException | type[BaseException]) -> None:
        """Note the failure. Once the data has ended, only a failed write still concerns a read."""
        self._failure = exc if isinstance(exc, BaseException) else exc()
        self._is_cut = not self._has_ended or getattr(exc, "errno", None) == EPIPE
        self.feed_eof()

    def exception(self) -> Any:
        return self._failure

    def at_eof(self) -> bool:
        return super().at_eof() and not self._is_cut

    async def read(self, n: int = -1) -> bytes:
        data = await super().read(n)
        if n and not data:
            self._raise_if_cut()
        return data

    async def readexactly(self, n: int) -> bytes:
        try:
            return await super().readexactly(n)
        except asyncio.IncompleteReadError:
            self._raise_if_cut()
            raise

    async def readuntil(self, separator: Any = b"\n") -> bytes:
        try:
            return await super().readuntil(separator)
        except asyncio.IncompleteReadError:
            self._raise_if_cut()
            raise

    def _raise_if_cut(self) -> None:
        if self._is_cut and self._failure is not None:
            raise self._failure from None


class Writer(asyncio.StreamWriter):
    """Has a `start_tls` of its own, since that of an event loop takes only the loop's sockets."""

    def __init__(self, stream: Stream, reader: Reader, start_tls: StartTls, is_server: bool):
        protocol = asyncio.StreamReaderProtocol(reader)
        stream.set_protocol(protocol)
        protocol.connection_made(stream)
        self._beside_transport = protocol, reader, asyncio.get_running_loop()
        self._own_reader, self._start_tls, self._is_server = reader, start_tls, is_server
        super().__init__(stream, *self._beside_transport)

    async def start_tls(
        self,
        sslcontext: Any,
        *,
        server_hostname: str | None = None,
        ssl_handshake_timeout: float | None = None,
        ssl_shutdown_timeout: float | None = None,
    ) -> None:
        """Upgrade the stream to TLS. Closing it never waits, so it needs no timeout for that."""
        timeout_s = _HANDSHAKE_TIMEOUT_S if ssl_handshake_timeout is None else ssl_handshake_timeout
        await self.drain()
        plain = cast(asyncio.Transport, self.transport)
        secure = await self._start_tls(
            plain,
            sslcontext,
            is_server=self._is_server,
            hostname=server_hostname,
            timeout_s=timeout_s,
            received=await self._take_buffered(plain) if self._is_server else b"",
        )
        super().__init__(secure, *self._beside_transport)

    async def _take_buffered(self, plain: asyncio.Transport) -> bytes:
        """Empty the reader, which holds the start of the handshake if the client was quicker."""
        plain.pause_reading()
        try:
            async with asyncio.timeout(0):
                return await self._own_reader.read(sys.maxsize)
        except (TimeoutError, RuntimeError):  # The second says that another task waits to read.
            return b""
        finally:
            plain.resume_reading()


def streams_of(stream: Stream, start_tls: StartTls, *, is_server: bool) -> Streams:
    reader = Reader()
    return reader, Writer(stream, reader, start_tls, is_server)
