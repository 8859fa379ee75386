"""The outgoing half of a peer: the `Transport` of `node.ports`, over aiohttp's client."""

import asyncio
import errno
import os
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import aiohttp
import msgspec
from aiohttp.http import HttpProcessingError

from overlay.core.errors import (
    HostUnreachable,
    InvalidInput,
    OverlayError,
    ProtocolError,
    Refused,
    Unreachable,
)
from overlay.core.limits import Limits
from overlay.core.messages import WALK_REPORT, Hello, WalkPacket, WalkReport, encode
from overlay.transport.addresses import (
    ip_of,
    is_wildcard,
    join_address,
    parse_address,
    split_address,
)
from overlay.transport.files import reason
from overlay.transport.forks import close_on_fork
from overlay.transport.framing import close_code_of
from overlay.transport.handshake import (
    CHALLENGE_PATH,
    LINK_PATH,
    MAX_ENVELOPE_BYTES,
    MSGPACK,
    WALK_PATH,
    ClientHandshake,
    Credentials,
    SecretsDiffer,
    error_of,
)
from overlay.transport.link import WebSocketLink
from overlay.transport.links import Links
from overlay.transport.sockets import abort
from overlay.transport.views import Failure

T = TypeVar("T")

_NO_TIMEOUT = aiohttp.ClientTimeout(total=None)
_LAST_WORD_S = 0.1
"""How long the close frame that ends a failed handshake has to leave."""
_PATH_FAILURES = (
    errno.ENETDOWN,
    errno.ENETUNREACH,
    errno.EHOSTDOWN,
    errno.EHOSTUNREACH,
    errno.ETIMEDOUT,
)


async def resolve(address: str) -> list[str]:
    """Every address that a name stands for, IPv4 first. Raises `Unreachable`."""
    with _explained(address):
        host, port = split_address(parse_address(address))
        if ip_of(host) is not None:
            return [join_address(host, port)]
        found = await asyncio.get_running_loop().getaddrinfo(host, port, type=socket.SOCK_STREAM)
        hosts = [str(info[4][0]) for info in sorted(found, key=lambda info: info[0])]
        usable = [join_address(ip, port) for ip in dict.fromkeys(hosts) if not is_wildcard(ip)]
        if not usable:
            raise HostUnreachable("the name stands for no usable address")
        return usable


class Dialer:
    """Opens links and passes walks on. It follows no redirect and uses no proxy."""

    resolve = staticmethod(resolve)

    def __init__(
        self, credentials: Credentials, links: Links, limits: Limits, tls: ssl.SSLContext | None
    ) -> None:
        self._credentials = credentials
        self._links = links
        self._limits = limits
        self._tls = tls
        self._session = self._new_session()

    async def close(self) -> None:
        await self._session.close()

    async def dial(self, address: str) -> str:
        return await self._with_either_secret(lambda ours: self._dial(address, ours))

    async def walk(self, address: str, packet: WalkPacket) -> tuple[str, WalkReport]:
        return await self._with_either_secret(lambda ours: self._walk(address, packet, ours))

    async def _with_either_secret(self, attempt: Callable[[Credentials], Awaitable[T]]) -> T:
        """A proof holds one MAC. One that is refused has had no effect, so a second try is safe."""
        try:
            return await attempt(self._credentials)
        except SecretsDiffer as error:
            if self._credentials.secondary_key is None:
                raise Refused(str(error)) from None
        try:
            return await attempt(self._credentials.with_secondary_key())
        except SecretsDiffer as error:
            raise Refused(f"{error}; it takes neither of this peer's two") from None

    async def _dial(self, address: str, credentials: Credentials) -> str:
        with _explained(address):
            ours = self._greeting()
            websocket = await self._session.ws_connect(self._origin(address) + LINK_PATH)
            assert isinstance(websocket, _WebSocket)
            connection = websocket.transport
            try:
                if connection is None:
                    raise Unreachable("it closed the connection")
                link = WebSocketLink(connection, self._limits, dialed=True)
                link.data_received(websocket.unread)
                theirs = await _shake_hands(link, ClientHandshake(credentials, "link"), ours)
            except BaseException:
                if connection is not None:
                    abort(connection)
                websocket.release()
                raise
        link.ended.add_done_callback(lambda _: websocket.release())
        self._links.open(link, theirs, ours)
        return link.peer_id

    async def _walk(
        self, address: str, packet: WalkPacket, credentials: Credentials
    ) -> tuple[str, WalkReport]:
        body, max_bytes = encode(packet), self._limits.max_walk_bytes
        handshake = ClientHandshake(credentials, "walk")
        with _explained(address):
            origin = self._origin(address)
            if len(body) > max_bytes:
                raise ProtocolError(f"the walk packet is over the limit of {max_bytes} bytes")
            # A challenge holds only on the connection that fetched it, so walks share no pool.
            async with self._new_session() as session:
                async with session.get(origin + CHALLENGE_PATH) as response:
                    challenge = await _read(response, MAX_ENVELOPE_BYTES)
                proof = aiohttp.BytesPayload(memoryview(handshake.prove(challenge, body)))
                headers = {"Content-Type": MSGPACK}
                async with session.post(
                    origin + WALK_PATH, data=proof, headers=headers
                ) as response:
                    answer = await _read(response, max_bytes + MAX_ENVELOPE_BYTES)
            return handshake.their_id, WALK_REPORT.decode(handshake.verify(answer))

    def _greeting(self) -> Hello:
        try:
            return self._links.greeting()
        except Unreachable as error:  # Nothing was sent, so nothing is known of the other side.
            raise HostUnreachable(str(error)) from None

    def _origin(self, address: str) -> str:
        return f"{'http' if self._tls is None else 'https'}://{parse_address(address)}"

    def _new_session(self) -> aiohttp.ClientSession:
        connector = aiohttp.TCPConnector(
            limit=0,
            ssl=self._tls or False,
            resolver=aiohttp.ThreadedResolver(),
            use_dns_cache=False,
            socket_factory=lambda info: close_on_fork(socket.socket(*info[:3])),
        )
        return aiohttp.ClientSession(
            connector=connector,
            timeout=_NO_TIMEOUT,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "User-Agent"),
            auto_decompress=False,
            middlewares=(_only_success,),
            response_class=_Response,
            ws_response_class=_WebSocket,
        )


async def _shake_hands(link: WebSocketLink, handshake: ClientHandshake, ours: Hello) -> Hello:
    try:
        link.say(handshake.prove(await link.hear(), encode(ours)))
        return handshake.check_hello(handshake.verify(await link.hear()))
    except OverlayError as error:
        link.close(close_code_of(error))
        await asyncio.wait([link.ended], timeout=_LAST_WORD_S)
        raise


class _Unread(bytearray):
    """Stands in for aiohttp's WebSocket parser, and only keeps the bytes."""

    def feed_data(self, data: bytes) -> tuple[bool, bytes]:
        self.extend(data)
        return False, b""

    def feed_eof(self) -> None:
        pass


class _Response(aiohttp.ClientResponse):
    unread: _Unread

    def keep_unread(self) -> None:
        """Set aside what came with the upgrade. aiohttp's parser would accept masked frames."""
        protocol: Any = self.connection and self.connection.protocol
        if protocol is None or protocol.transport is None:
            self.close()
            raise Unreachable("it closed the connection")
        self.unread = _Unread()
        protocol.set_parser(self.unread, None)


class _WebSocket(aiohttp.ClientWebSocketResponse):
    @property
    def unread(self) -> bytes:
        assert isinstance(self._response, _Response)
        return bytes(self._response.unread)

    @property
    def transport(self) -> asyncio.Transport | None:
        connection = self._response.connection
        return None if connection is None else connection.transport

    def release(self) -> None:
        """Unlike `close`, this does not wait for a side that may never answer."""
        self._response.close()


async def _only_success(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Raise on any other status before aiohttp acts on it: `ws_connect` would follow a redirect."""
    response = await send(request)
    if response.status == 101 and request.url.path == LINK_PATH:
        assert isinstance(response, _Response)
        response.keep_unread()
    if response.status in (101, 200):
        return response
    try:
        body = await _read(response, MAX_ENVELOPE_BYTES)
        problem = msgspec.json.decode(body, type=Failure).error
    except (ProtocolError, msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise ProtocolError(f"it is not an overlay peer (HTTP {response.status})") from None
    finally:
        response.close()
    raise error_of(problem.code, problem.message)


async def _read(response: aiohttp.ClientResponse, max_bytes: int) -> bytes:
    length = response.content_length
    if length is None or length > max_bytes:
        raise ProtocolError(f"its response must declare a length of at most {max_bytes} bytes")
    return await response.read()


@contextmanager
def _explained(address: str) -> Iterator[None]:
    """Turn whatever goes wrong into one of the port's three errors, naming the address."""
    try:
        yield
    except InvalidInput as error:
        raise Unreachable(str(error)) from None
    except OverlayError as error:
        raise type(error)(f"{address}: {error}") from None
    except aiohttp.ClientConnectorCertificateError as error:
        cause = getattr(error.certificate_error, "verify_message", error.certificate_error)
        raise Refused(f"{address}: its certificate is not trusted: {cause}") from None
    except aiohttp.ClientSSLError as error:
        raise Refused(f"{address}: TLS failed; does it use TLS? ({error.strerror})") from None
    except (aiohttp.ClientConnectorDNSError, socket.gaierror) as error:
        raise HostUnreachable(f"{address}: the name does not resolve ({reason(error)})") from None
    except aiohttp.ClientConnectorError as error:
        # asyncio words every failure to connect alike, and keeps the cause in the number.
        cause = os.strerror(error.errno) if error.errno else reason(error.os_error)
        answered = isinstance(error.os_error, ConnectionError)
        raise (Unreachable if answered else HostUnreachable)(f"{address}: {cause}") from None
    except (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError, OSError) as error:
        if isinstance(error, OSError) and error.errno in _PATH_FAILURES:
            raise HostUnreachable(f"{address}: {reason(error)}") from None
        raise Unreachable(
            f"{address}: it closed the connection; it stopped, is overloaded, "
            f"or has other TLS settings"
        ) from None
    except (aiohttp.ClientError, HttpProcessingError, ValueError) as error:
        raise ProtocolError(
            f"{address}: it is not an overlay peer ({type(error).__name__})"
        ) from None
