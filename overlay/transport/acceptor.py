"""The incoming half of the peer protocol: admits links and serves walks."""

import asyncio
import logging
import re

from aiohttp import web
from msgspec.structs import replace

from overlay.core.addresses import ip_of, split_address
from overlay.core.errors import InvalidInput, OverlayError, Overloaded, ProtocolError, Refused
from overlay.core.limits import Limits
from overlay.core.messages import WALK_PACKET, encode
from overlay.security.handshake import (
    MAX_ENVELOPE_BYTES,
    MSGPACK,
    Credentials,
    ServerHandshake,
    refusal_of,
)
from overlay.transport.http_server import Connection, read_body
from overlay.transport.link_pool import LinkPool
from overlay.transport.websocket_close_codes import close_code_of
from overlay.transport.websocket_link import WebSocketLink
from overlay.transport.websocket_upgrade import response_to

_TOKEN = re.compile("[0-9]{1,19}")

log = logging.getLogger(__name__)


class Acceptor:
    """Nothing reaches the node from here until its sender has passed the handshake."""

    def __init__(self, credentials: Credentials, links: LinkPool, limits: Limits) -> None:
        self._credentials = credentials
        self._links = links
        self._limits = limits
        self._unproved_bytes = 0

    async def link(self, request: web.BaseRequest, connection: Connection) -> web.Response:
        # aiohttp would log a warning that quotes whatever subprotocols a stranger offered.
        if "Sec-WebSocket-Protocol" in request.headers or not _can_upgrade(request):
            raise InvalidInput("this path takes only a WebSocket from another peer")
        assert connection.transport is not None
        link = WebSocketLink(connection.transport, self._limits, dialed=False)
        connection.transport.write(response_to(request.headers["Sec-WebSocket-Key"].encode()))
        connection.become_link(request, self._admit(link, connection, request.remote))
        return web.Response()  # aiohttp has nowhere to send it.

    async def _admit(self, link: WebSocketLink, connection: Connection, remote: str | None) -> None:
        try:
            await self._shake_hands(link, remote)
        except BaseException:
            link.abort()
            raise
        finally:
            connection.release()

    async def _shake_hands(self, link: WebSocketLink, remote: str | None) -> None:
        handshake = ServerHandshake(self._credentials, "link")
        link.say(handshake.challenge())
        try:
            theirs = handshake.check_hello(handshake.verify(await link.hear()))
            ours = self._links.greeting()
        except OverlayError as error:
            log.info("refused a link from %s: %s", remote, error)
            link.say(refusal_of(error))
            link.close(close_code_of(error))
            await asyncio.wait([link.ended])  # Until then it counts as waiting.
        else:
            link.say(handshake.prove(encode(ours)))
            self._links.open(link, theirs, ours)

    async def challenge(self, _: web.BaseRequest, connection: Connection) -> web.Response:
        connection.walk = ServerHandshake(self._credentials, "walk")
        return web.Response(body=connection.walk.challenge(), content_type=MSGPACK)

    async def walk(self, request: web.BaseRequest, connection: Connection) -> web.Response:
        handshake, connection.walk = connection.walk, None
        if handshake is None:
            raise Refused("a walk must answer a fresh challenge from the same connection")
        packet = WALK_PACKET.decode(handshake.verify(await self._read_proof(request)))
        connection.stop_waiting()
        if packet.address is not None and not self._may_dial_back(packet.address, request):
            packet = replace(packet, address=None)
        report = encode(await self._links.host.walk_received(handshake.their_id, packet))
        if len(report) > self._limits.max_walk_bytes:
            raise ProtocolError(f"the walk report is over {self._limits.max_walk_bytes} bytes")
        return web.Response(body=handshake.prove(report), content_type=MSGPACK)

    async def dial_back(self, request: web.BaseRequest, _: Connection) -> web.Response:
        if not _TOKEN.fullmatch(token := request.rel_url.raw_query_string):
            raise InvalidInput("this path takes only a peer's token")
        self._links.host.dialed_back(int(token))
        return web.Response(body=b"", content_type=MSGPACK)

    def _may_dial_back(self, address: str, request: web.BaseRequest) -> bool:
        """Whether to dial an address. Where anybody may walk, it must be the walk's own."""
        if self._credentials.admission_key is not None or request.secure:
            return True
        host = ip_of(split_address(address)[0])
        return host is not None and host == ip_of(request.remote or "")

    async def _read_proof(self, request: web.BaseRequest) -> bytes:
        max_bytes = self._limits.max_walk_bytes + MAX_ENVELOPE_BYTES
        size = min(request.content_length or max_bytes, max_bytes)
        # A newcomer's packet is tiny, and gets in however much strangers have announced.
        held = self._unproved_bytes
        if held and size > MAX_ENVELOPE_BYTES and held + size > self._limits.max_in_flight_bytes:
            raise Overloaded("too many walk packets are being received")
        self._unproved_bytes += size
        try:
            return await read_body(request, max_bytes, "walk packet")
        finally:
            self._unproved_bytes -= size


def _can_upgrade(request: web.BaseRequest) -> bool:
    try:
        return web.WebSocketResponse().can_prepare(request).ok
    except ValueError:  # a Sec-WebSocket-Key that is not ASCII
        return False
