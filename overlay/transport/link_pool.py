"""All links of one peer, whichever side dialled."""

import asyncio

from msgspec.structs import replace

from overlay.core.errors import Unreachable
from overlay.core.limits import Limits
from overlay.core.messages import CHUNKS, Hello
from overlay.node.ports import Host
from overlay.node.stats import Traffic
from overlay.transport.own_address import OwnAddress
from overlay.transport.websocket_link import LINGER_S, WebSocketLink


class LinkPool:
    """Counts links against their limit, hands them to the node, and closes them at the end."""

    host: Host
    """Set once the node exists, which is before any link can."""

    def __init__(self, limits: Limits) -> None:
        self.traffic = Traffic()
        """Where its links count what they send."""
        self._limits = limits
        self._open: dict[WebSocketLink, None] = {}
        self._closed = False
        self._own_address = OwnAddress()
        self._patience_s: float | None = None

    def greeting(self) -> Hello:
        """What to say in a handshake. Raises `Unreachable` if no link can be taken now."""
        if len(self._open) >= self._limits.max_links:
            raise Unreachable(f"one side is at its limit of {self._limits.max_links} links")
        hello = None if self._closed else self.host.greeting()
        if hello is None:
            raise Unreachable("one side accepts no links at present")
        self._own_address.check(hello.record)
        return replace(hello, features=(*hello.features, CHUNKS))

    def open(self, link: WebSocketLink, theirs: Hello, ours: Hello) -> None:
        """Offer a link whose other end has proved its id to the node."""
        link.peer_id = theirs.record.id
        link.takes_chunks, link.traffic = CHUNKS in theirs.features, self.traffic
        has_room = not self._closed and len(self._open) < self._limits.max_links
        link.count_in(self._open)
        link.attach(self.host.link_opened(link, theirs, ours) if has_room else None)

    def hurry(self) -> None:
        """Make `close` wait for no slow link."""
        self._patience_s = LINGER_S

    async def close(self) -> None:
        """Let every link hand over its last frames, and wait until all have ended."""
        self._closed = True
        while self._open:
            links = list(self._open)
            for link in links:
                link.close()
            await asyncio.wait([link.ended for link in links], timeout=self._patience_s)
            for link in list(self._open):
                link.abort()
