"""The HTTP upgrade that opens a link (RFC 6455, section 4).

aiohttp reads and checks the request. The dialler's side is written by hand, since aiohttp's client
has no public way to give up a connection, and a join's dozen dials would cost it a fifth more CPU.
The tests hold both sides to the `websockets` package.
"""

import asyncio
import os
import re
import socket
import ssl
from base64 import b64encode
from hashlib import sha1

from aiohappyeyeballs import start_connection

from overlay.core.addresses import ip_of, split_address
from overlay.core.errors import OverlayError, ProtocolError
from overlay.core.limits import Limits
from overlay.security.handshake import LINK_PATH, MAX_ENVELOPE_BYTES
from overlay.transport.http_client import (
    failure_to_connect,
    loss_of_connection,
    new_socket,
    refusal,
)
from overlay.transport.sockets import abort
from overlay.transport.websocket_link import WebSocketLink

_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_REQUEST = (
    b"GET " + LINK_PATH.encode() + b" HTTP/1.1\r\nHost: %b\r\nConnection: Upgrade\r\n"
    b"Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: %b\r\n\r\n"
)
_RESPONSE = (
    b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Accept: %b\r\n\r\n"
)
_STATUS = re.compile(rb"HTTP/1\.[01] ([0-9]{3})")
_HEADER = re.compile(rb"\r\n([^:\r]+):[ \t]*([^\r]*)")
_NEXT_ADDRESS_AFTER_S = 0.25


def response_to(key: bytes) -> bytes:
    return _RESPONSE % _accept(key)


def _accept(key: bytes) -> bytes:
    return b64encode(sha1(key + _GUID, usedforsecurity=False).digest())


async def open_link(address: str, tls: ssl.SSLContext | None, limits: Limits) -> WebSocketLink:
    """Connect to a canonical address, and upgrade. Raises as `http_client.fetch` does."""
    (host, port), loop = split_address(address), asyncio.get_running_loop()
    try:
        if is_name := ip_of(host) is None:
            found = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        else:
            found = socket.getaddrinfo(host, port, 0, socket.SOCK_STREAM, 0, socket.AI_NUMERICHOST)
        opened = await start_connection(
            found, happy_eyeballs_delay=_NEXT_ADDRESS_AFTER_S, socket_factory=new_socket
        )
        try:
            name = None if tls is None else host if is_name else ""
            transport, response = await loop.create_connection(
                _Response, sock=opened, ssl=tls, server_hostname=name
            )
        except BaseException:
            opened.close()
            raise
    except OSError as error:
        raise failure_to_connect(error) from None
    key = b64encode(os.urandom(16))
    try:
        if not transport.is_closing():
            transport.write(_REQUEST % (address.encode(), key))
        while (early := _after_response(response.data, key)) is None:
            await response.more()
        link = WebSocketLink(transport, limits, dialed=True)
    except BaseException:
        abort(transport)
        raise
    link.data_received(early)
    return link


def _after_response(data: bytes, key: bytes) -> bytes | None:
    """Check the response, and return what follows it; or None if it is not yet whole."""
    head, is_whole, rest = data.partition(b"\r\n\r\n")
    if not is_whole and len(data) < MAX_ENVELOPE_BYTES:
        return None
    if not is_whole or (status := _STATUS.match(head)) is None:
        raise ProtocolError("it is not an overlay peer (a malformed HTTP response)")
    headers = {name.lower(): value.strip() for name, value in _HEADER.findall(head)}
    if status[1] != b"101":
        length = headers.get(b"content-length", b"")[:12]
        if length.isdigit() and len(rest) < int(length) <= MAX_ENVELOPE_BYTES:
            return None
        raise refusal(int(status[1]), rest)
    if (
        headers.get(b"upgrade", b"").lower() != b"websocket"
        or headers.get(b"sec-websocket-accept") != _accept(key)
        or headers.keys() & {b"sec-websocket-extensions", b"sec-websocket-protocol"}
    ):
        raise ProtocolError("it is not an overlay peer (a bad WebSocket upgrade)")
    return rest


class _Response(asyncio.Protocol):
    def __init__(self) -> None:
        self.data = b""
        self._arrived = asyncio.Event()
        self._loss: OverlayError | None = None

    def data_received(self, data: bytes) -> None:
        self.data += data
        self._arrived.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self._loss = loss_of_connection(exc)
        self._arrived.set()

    async def more(self) -> None:
        if self._loss is not None:
            raise self._loss
        self._arrived.clear()
        await self._arrived.wait()
