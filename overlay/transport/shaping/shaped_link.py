"""One link under emulated conditions. It stands between the real link and the node.

Each end delays what it receives, so the node can be told of a long message's progress, as it is on
a slow wire. Only towards a peer that emulates nothing does it also delay what it sends.
"""

import asyncio
import logging
from collections.abc import Callable
from functools import partial
from random import Random

from overlay.core.conditions import HANDSHAKE_LEGS, NetworkConditions, trips_s
from overlay.core.errors import ProtocolError
from overlay.core.messages import CHUNKS, Frame, Hello, Ping, Pong, encode, may_overtake, may_refuse
from overlay.node.ports import Clock, Host, Link, Receiver
from overlay.transport.shaping.capacity import Capacity, Share
from overlay.transport.shaping.delay_line import DelayLine

log = logging.getLogger(__name__)


class ShapedLink:
    """The node's `Link`, and the real link's `Receiver`.

    While no condition is set, `send` and `frame_received` are the very methods behind it.
    """

    def __init__(
        self,
        link: Link,
        theirs: Hello,
        clock: Clock,
        rng: Random,
        capacity: Capacity,
        ended: Callable[["ShapedLink"], object],
    ) -> None:
        self.peer_id = theirs.record.id
        self.dialed = link.dialed
        self.send: Callable[[Frame], bool] = link.send
        self._send_on = self.send
        self.frame_received: Callable[[Frame], None] = self._receive_later
        self.opened = asyncio.Event()
        """Set when the node has been offered the link, or never will be."""
        self._link = link
        self._theirs = theirs
        self._rng = rng
        self._capacity, self._max_held_bytes = capacity, capacity.max_held_bytes
        self._share: Share | None = None
        """Made when the peer is first given a bandwidth of its own."""
        self._ended = ended
        self._receiver: Receiver | None = None
        self._is_closed = False
        self._incoming = DelayLine(clock, rng, self._progressed, self._choose_paths)
        self._outgoing = self._heartbeats = None
        if theirs.site is None:
            # The other end sees nothing of a long message until it is whole, so pings pass it.
            self._outgoing = DelayLine(clock, rng, lambda: None, self._choose_paths)
            self._heartbeats = DelayLine(clock, rng, lambda: None, self._choose_paths)

    def apply(self, conditions: NetworkConditions) -> None:
        ends = self._theirs.site, conditions.site
        for line in filter(None, (self._incoming, self._outgoing, self._heartbeats)):
            line.set(conditions.between(*ends), conditions.separates(*ends))
        if self._share is None and conditions.peer_bandwidth_bps(conditions.site):
            self._share = Share(self._capacity, self._transmit, self._hand_over)
        if self._share is not None:
            self._share.their_bps = conditions.peer_bandwidth_bps(self._theirs.site)
        self._choose_paths()

    @property
    def queued_bytes(self) -> int:
        return self._link.queued_bytes + (self._share.queued_bytes if self._share else 0)

    def open(self, host: Host, ours: Hello) -> None:
        """Offer the link to the node when the handshake would have ended."""

        def offer() -> None:
            self._receiver = host.link_opened(self, self._theirs, ours)
            self.opened.set()
            if self._receiver is None:
                self.close()
            self._choose_paths()

        if self._incoming.is_transparent:
            offer()
        else:
            earlier_legs = HANDSHAKE_LEGS if self.dialed else HANDSHAKE_LEGS - 1
            self._incoming.push(
                0, offer, trips_s(earlier_legs, self._incoming.conditions, self._rng)
            )

    def close(self) -> None:
        self._stop_receiving()
        if self._share is None:
            self._close_outgoing()
        else:
            self._share.after_sending(self._close_outgoing)

    def _close_outgoing(self) -> None:
        if self._outgoing is None or self._outgoing.is_transparent:
            self.abort()
        else:
            self._outgoing.push(0, self.abort)

    def abort(self) -> None:
        """Close the real link now, and drop whatever is held."""
        self._stop_receiving()
        for line in filter(None, (self._outgoing, self._heartbeats)):
            line.clear()
        self._link.close()
        self._ended(self)

    def bytes_received(self) -> None:
        if self._incoming.is_transparent:
            self._progressed()

    def link_lost(self) -> None:
        lose = partial(self._share.after_receiving, self._lose) if self._share else self._lose
        if self._incoming.is_transparent or not self.opened.is_set():
            lose()
        else:
            self._incoming.push(0, lose)

    def _stop_receiving(self) -> None:
        self._is_closed, self._receiver = True, None
        self._incoming.clear()
        self.opened.set()
        self._choose_paths()

    def _choose_paths(self) -> None:
        is_direct = self._receiver is not None and self._incoming.is_transparent
        self.frame_received = self._receive_later
        if is_direct and self._receiver is not None:
            self.frame_received = self._deliver if self._share else self._receiver.frame_received
        is_direct = self._outgoing is None or self._outgoing.is_transparent
        self._send_on = self._link.send if is_direct else self._send_later
        self.send = self._share.send if self._share else self._send_on

    def _transmit(self, frame: Frame) -> None:
        self._send_on(frame)

    def _send_later(self, frame: Frame) -> bool:
        line = self._heartbeats if isinstance(frame, Ping | Pong) else self._outgoing
        assert line is not None
        if line.held_bytes > self._max_held_bytes and may_refuse(frame):
            return False
        line.push(len(encode(frame)), partial(self._link.send, frame))
        return True

    def _receive_later(self, frame: Frame) -> None:
        if self._incoming.held_bytes > self._max_held_bytes:
            raise ProtocolError("more is on its way than the emulated link can hold")
        if not self._is_closed:
            size = len(encode(frame))
            overtakes = CHUNKS in self._theirs.features and may_overtake(frame, size)
            self._incoming.push(size, partial(self._deliver, frame), overtakes=overtakes)

    def _deliver(self, frame: Frame) -> None:
        if self._share is None:
            self._hand_over(frame)
        else:
            self._dropping_on_error(self._share.receive, frame)

    def _hand_over(self, frame: Frame) -> None:
        if self._receiver is not None:
            self._dropping_on_error(self._receiver.frame_received, frame)

    def _dropping_on_error(self, receive: Callable[[Frame], None], frame: Frame) -> None:
        try:
            receive(frame)
        except ProtocolError as error:
            log.warning("dropped the link to %s: %s", self.peer_id, error)
            self._lose()

    def _progressed(self) -> None:
        if self._receiver is not None:
            self._receiver.bytes_received()

    def _lose(self) -> None:
        receiver = self._receiver
        self.abort()
        if receiver is not None:
            receiver.link_lost()
