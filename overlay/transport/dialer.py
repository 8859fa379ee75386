"""The outgoing half of a peer: the `Transport` of `node.ports`."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from overlay.core.addresses import ip_of, is_wildcard, join_address, parse_address, split_address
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
from overlay.security.handshake import (
    CHALLENGE_PATH,
    DIAL_BACK_PATH,
    MAX_ENVELOPE_BYTES,
    WALK_PATH,
    ClientHandshake,
    Credentials,
    SecretsDiffer,
)
from overlay.transport.http_client import failure_to_connect, fetch, new_session
from overlay.transport.link_pool import LinkPool
from overlay.transport.websocket_close_codes import close_code_of
from overlay.transport.websocket_link import WebSocketLink
from overlay.transport.websocket_upgrade import open_link

T = TypeVar("T")

_LAST_WORD_S = 0.1
"""How long the close frame that ends a failed handshake has to leave."""


async def resolve(address: str) -> list[str]:
    """Every address that a name stands for, IPv4 first. Raises `Unreachable`."""
    with _explained(address):
        host, port = split_address(parse_address(address))
        if ip_of(host) is not None:
            return [join_address(host, port)]
        loop = asyncio.get_running_loop()
        try:
            found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise failure_to_connect(error) from None
        hosts = [str(info[4][0]) for info in sorted(found, key=lambda info: info[0])]
        usable = [join_address(ip, port) for ip in dict.fromkeys(hosts) if not is_wildcard(ip)]
        if not usable:
            raise HostUnreachable("the name stands for no usable address")
        return usable


class Dialer:
    """Opens links and passes walks on. It follows no redirect and uses no proxy."""

    resolve = staticmethod(resolve)

    def __init__(
        self, credentials: Credentials, links: LinkPool, limits: Limits, tls: ssl.SSLContext | None
    ) -> None:
        self._credentials = credentials
        self._links = links
        self._limits = limits
        self._tls = tls

    async def dial(self, address: str) -> str:
        return await self._with_either_secret(lambda ours: self._dial(address, ours))

    async def walk(self, address: str, packet: WalkPacket) -> tuple[str, WalkReport]:
        return await self._with_either_secret(lambda ours: self._walk(address, packet, ours))

    async def dial_back(self, address: str, token: int) -> None:
        with _explained(address):
            async with new_session(parse_address(address), self._tls) as session:
                await fetch(session, f"{DIAL_BACK_PATH}?{token}", MAX_ENVELOPE_BYTES)

    async def _with_either_secret(self, attempt: Callable[[Credentials], Awaitable[T]]) -> T:
        """Try each secret in turn. A proof that is refused has had no effect, so that is safe."""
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
            link = await open_link(parse_address(address), self._tls, self._limits)
            try:
                theirs = await _shake_hands(link, ClientHandshake(credentials, "link"), ours)
            except BaseException:
                link.abort()
                raise
        self._links.open(link, theirs, ours)
        return link.peer_id

    async def _walk(
        self, address: str, packet: WalkPacket, credentials: Credentials
    ) -> tuple[str, WalkReport]:
        body, max_bytes = encode(packet), self._limits.max_walk_bytes
        handshake = ClientHandshake(credentials, "walk")
        with _explained(address):
            if len(body) > max_bytes:
                raise ProtocolError(f"the walk packet is over the limit of {max_bytes} bytes")
            async with new_session(parse_address(address), self._tls) as session:
                challenge = await fetch(session, CHALLENGE_PATH, MAX_ENVELOPE_BYTES)
                proof = handshake.prove(challenge, body)
                answer = await fetch(session, WALK_PATH, max_bytes + MAX_ENVELOPE_BYTES, proof)
            return handshake.their_id, WALK_REPORT.decode(handshake.verify(answer))

    def _greeting(self) -> Hello:
        try:
            return self._links.greeting()
        except Unreachable as error:  # Nothing was sent, so nothing is known of the other side.
            raise HostUnreachable(str(error)) from None


async def _shake_hands(link: WebSocketLink, handshake: ClientHandshake, ours: Hello) -> Hello:
    try:
        link.say(handshake.prove(await link.hear(), encode(ours)))
        return handshake.check_hello(handshake.verify(await link.hear()))
    except OverlayError as error:
        link.close(close_code_of(error))
        await asyncio.wait([link.ended], timeout=_LAST_WORD_S)
        raise


@contextmanager
def _explained(address: str) -> Iterator[None]:
    """Name the address in whatever goes wrong."""
    try:
        yield
    except InvalidInput as error:
        raise Unreachable(str(error)) from None
    except OverlayError as error:
        raise type(error)(f"{address}: {error}") from None
