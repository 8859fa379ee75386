"""A user's own TLS inside a stream, for `StreamWriter.start_tls`.

The event loops cannot do this: uvloop upgrades only its own transports, and asyncio only those that
have its private attributes.
"""

import asyncio
import ssl
from contextlib import suppress
from typing import Any, cast

_RECORD_BYTES = 16 * 1024


async def start_tls(
    plain: asyncio.Transport,
    context: object,
    *,
    is_server: bool,
    hostname: str | None,
    timeout_s: float,
    received: bytes,
) -> asyncio.Transport:
    """Put TLS between a transport and its protocol. A failed handshake ends the transport."""
    if not isinstance(context, ssl.SSLContext):
        raise TypeError(f"start_tls needs an ssl.SSLContext, not {type(context).__name__}")
    if not timeout_s > 0:
        raise ValueError(f"ssl_handshake_timeout must be a positive number, not {timeout_s}")
    secure = _TlsTransport(plain, context, is_server, None if is_server else hostname or None)
    try:
        async with asyncio.timeout(timeout_s):
            await secure.shake_hands(received)
    except BaseException as error:
        plain.abort()
        if isinstance(error, TimeoutError):
            raise ConnectionAbortedError(f"no TLS handshake within {timeout_s:g} s") from None
        raise
    return secure


class _TlsTransport(asyncio.Transport, asyncio.Protocol):
    """The protocol of the plain transport, and the transport of its former protocol."""

    def __init__(
        self,
        plain: asyncio.Transport,
        context: ssl.SSLContext,
        is_server: bool,
        hostname: str | None,
    ) -> None:
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, is_server, hostname)
        self._info: dict[str, Any] = {"sslcontext": context, "ssl_object": self._tls}
        self._plain = plain
        self._user = cast(asyncio.Protocol, plain.get_protocol())
        self._is_established = False
        self._handshake_ended = asyncio.Event()
        self._failure: Exception | None = None

    async def shake_hands(self, received: bytes) -> None:
        self._plain.set_protocol(self)
        self._plain.resume_reading()
        self.data_received(received)
        await self._handshake_ended.wait()
        if not self._is_established:
            raise self._failure or ConnectionResetError("the stream ended in the TLS handshake")

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._plain.write(self._outgoing.read())

    def _decrypt(self) -> None:
        tls = self._tls
        if not self._is_established:
            tls.do_handshake()
            self._info.update(
                peercert=tls.getpeercert(), cipher=tls.cipher(), compression=tls.compression()
            )
            self._is_established = True
            self._handshake_ended.set()
        while data := tls.read(_RECORD_BYTES):
            self._user.data_received(data)
        self.eof_received()

    # What follows is `asyncio.Protocol`.

    def data_received(self, data: bytes) -> None:
        self._incoming.write(data)
        try:
            self._decrypt()
        except ssl.SSLWantReadError:
            self._flush()
        except ssl.SSLError as error:
            self._failure = error
            self._flush()
            self._plain.close()

    def eof_received(self) -> None:
        """End both directions, as asyncio's TLS does."""
        if self._is_established and self._failure is None:
            self._user.eof_received()
        self.close()

    def connection_lost(self, exc: Exception | None) -> None:
        self._failure = self._failure or exc
        self._handshake_ended.set()
        self._user.connection_lost(self._failure)

    def pause_writing(self) -> None:
        self._user.pause_writing()

    def resume_writing(self) -> None:
        self._user.resume_writing()

    # What follows is `asyncio.Transport`.

    def write(self, data: bytes | bytearray | memoryview) -> None:  # type: ignore[override,unused-ignore]
        if data and not self.is_closing():
            self._tls.write(data)
            self._flush()

    def can_write_eof(self) -> bool:
        return False

    def write_eof(self) -> None:
        raise NotImplementedError("TLS cannot close one direction alone")

    def close(self) -> None:
        if self._is_established and not (self.is_closing() or self.get_extra_info("peer_closed")):
            with suppress(ssl.SSLError):  # The other side's close_notify is not waited for.
                self._tls.unwrap()
            self._flush()
        self._plain.close()

    def abort(self) -> None:
        self._plain.abort()

    def is_closing(self) -> bool:
        return self._plain.is_closing()

    def is_reading(self) -> bool:
        return self._plain.is_reading()

    def pause_reading(self) -> None:
        self._plain.pause_reading()

    def resume_reading(self) -> None:
        self._plain.resume_reading()

    def get_write_buffer_size(self) -> int:
        return self._plain.get_write_buffer_size()

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._plain.get_write_buffer_limits()

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        self._plain.set_write_buffer_limits(high, low)

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._info[name] if name in self._info else self._plain.get_extra_info(name, default)

    def get_protocol(self) -> asyncio.BaseProtocol:
        return self._user

    def set_protocol(self, protocol: asyncio.BaseProtocol) -> None:
        self._user = cast(asyncio.Protocol, protocol)
