"""The client's end of one HTTP connection to a peer. h11 writes and parses the messages."""

import asyncio
import errno
import os
import socket
import ssl
from functools import cached_property

import h11
import msgspec
from aiohappyeyeballs import start_connection

from overlay.core.addresses import ip_of, split_address
from overlay.core.errors import HostUnreachable, OverlayError, ProtocolError, Refused, Unreachable
from overlay.core.records import Failure
from overlay.security.handshake import LINK_PATH, MAX_ENVELOPE_BYTES, MSGPACK, error_of
from overlay.system.files import reason
from overlay.system.forks import close_on_fork
from overlay.transport.sockets import abort
from overlay.transport.websocket_upgrade import Upgrade

_NEXT_ADDRESS_AFTER_S = 0.25
_PATH_FAILURES = (
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
    errno.ETIMEDOUT,
)

_Response = h11.Response | h11.InformationalResponse


async def connect(address: str, tls: ssl.SSLContext | None) -> "HttpConnection":
    """`address` is in canonical form. Raises `Unreachable` or `Refused`."""
    (host, port), loop = split_address(address), asyncio.get_running_loop()
    is_name = ip_of(host) is None
    try:
        if is_name:
            found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        else:
            found = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
        opened = await start_connection(
            found,
            happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S,
            socket_factory=lambda info: close_on_fork(socket.socket(*info[:3])),
        )
        try:
            name = None if tls is None else host if is_name else ""
            _, connection = await loop.create_connection(
                lambda: HttpConnection(address), sock=opened, ssl=tls, server_hostname=name
            )
        except BaseException:
            opened.close()
            raise
    except OSError as error:
        raise failure_to_connect(error) from None
    return connection


def failure_to_connect(error: OSError) -> OverlayError:
    match error:
        case ssl.SSLCertVerificationError():
            return Refused(f"its certificate is not trusted: {error.verify_message}")
        case ssl.SSLError():
            return Refused(f"TLS failed; does it use TLS? ({error.strerror})")
        case socket.gaierror():
            return HostUnreachable(f"the name does not resolve ({reason(error)})")
    # asyncio words every failure to connect alike, and keeps the cause in the number.
    cause = os.strerror(error.errno) if error.errno else reason(error)
    return Unreachable(cause) if isinstance(error, ConnectionError) else HostUnreachable(cause)


class HttpConnection(asyncio.Protocol):
    """Follows no redirect. Its calls raise `Unreachable`, `Refused` or `ProtocolError`."""

    transport: asyncio.Transport

    def __init__(self, address: str) -> None:
        self._address = address
        self._unparsed = b""
        self._arrived = asyncio.Event()
        self._loss: OverlayError | None = None

    @cached_property
    def _http(self) -> h11.Connection:
        return h11.Connection(h11.CLIENT)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]

    def data_received(self, data: bytes) -> None:
        self._unparsed += data
        self._arrived.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._loss = Unreachable(
            "it closed the connection; it stopped, is overloaded, or has other TLS settings"
        )
        if isinstance(exc, OSError) and exc.errno in _PATH_FAILURES:
            self._loss = HostUnreachable(reason(exc))
        self._arrived.set()

    def abort(self) -> None:
        abort(self.transport)

    async def fetch(self, path: str, max_bytes: int, body: bytes | None = None) -> bytes:
        """The body of the response to a GET, or to a POST of `body`."""
        if body is None:
            response = await self._request("GET", path, [], b"")
        else:
            headers = [("Content-Type", MSGPACK), ("Content-Length", str(len(body)))]
            response = await self._request("POST", path, headers, body)
        return await self._read_body(response, max_bytes)

    async def upgrade(self) -> bytes:
        """Turn the connection into a link's WebSocket. Returns what has already arrived on that."""
        upgrade = Upgrade.to(self._address)
        if not self.transport.is_closing():
            self.transport.write(upgrade.request)
        await self._await_data()
        if self._unparsed.startswith(usual := upgrade.response):
            return self._unparsed[len(usual) :]
        self._wording("GET", LINK_PATH, [("Upgrade", "websocket")], b"")  # h11 must expect a 101.
        answer = dict((await self._response(101)).headers)
        if (
            answer.get(b"upgrade", b"").lower() != b"websocket"
            or answer.get(b"sec-websocket-accept") != upgrade.accept
            or answer.keys() & {b"sec-websocket-extensions", b"sec-websocket-protocol"}
        ):
            raise ProtocolError("it is not an overlay peer (a bad WebSocket upgrade)")
        return self._http.trailing_data[0] + self._unparsed

    async def _request(
        self, method: str, path: str, headers: list[tuple[str, str]], body: bytes
    ) -> _Response:
        http = self._http
        if http.their_state is h11.DONE:
            http.start_next_cycle()
        if http.our_state is not h11.IDLE or self.transport.is_closing():
            raise self._loss or Unreachable("it closed the connection")
        self.transport.write(self._wording(method, path, headers, body))
        return await self._response(200)

    def _wording(
        self, method: str, path: str, headers: list[tuple[str, str]], body: bytes
    ) -> bytes:
        head = h11.Request(method=method, target=path, headers=[("Host", self._address), *headers])
        events = (head, h11.Data(body), h11.EndOfMessage())
        return b"".join(self._http.send(event) or b"" for event in events)

    async def _response(self, status: int) -> _Response:
        response = await self._next_event()
        assert isinstance(response, _Response)
        if response.status_code != status:
            raise await self._refusal(response)
        return response

    async def _refusal(self, response: _Response) -> OverlayError:
        try:
            body = await self._read_body(response, MAX_ENVELOPE_BYTES)
            problem = msgspec.json.decode(body, type=Failure).error
        except (ProtocolError, msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return ProtocolError(f"it is not an overlay peer (HTTP {response.status_code})")
        return error_of(problem.code, problem.message)

    async def _read_body(self, response: _Response, max_bytes: int) -> bytes:
        headers = dict(response.headers)
        length = int(headers.get(b"content-length", max_bytes + 1))
        if length > max_bytes or b"transfer-encoding" in headers or response.status_code < 200:
            raise ProtocolError(f"its response must declare a length of at most {max_bytes} bytes")
        body = bytearray()
        while isinstance(event := await self._next_event(), h11.Data):
            body += event.data
        return bytes(body)

    async def _next_event(self) -> object:
        try:
            while (event := self._http.next_event()) is h11.NEED_DATA:
                await self._await_data()
                self._http.receive_data(self._unparsed)
                self._unparsed = b""
        except h11.RemoteProtocolError:
            raise ProtocolError("it is not an overlay peer (a malformed HTTP response)") from None
        return event

    async def _await_data(self) -> None:
        while not self._unparsed:
            if self._loss is not None:
                raise self._loss
            self._arrived.clear()
            await self._arrived.wait()
