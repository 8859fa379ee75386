"""One end of a circuit: a stream of messages to a peer, through a neighbour of both.

Messages travel in small pieces, of which only a window's worth may be unacknowledged. So a relay
holds little for a circuit, however fast one side is and however slow the other.
"""

import logging
from collections import deque
from collections.abc import Callable

from overlay.core.errors import ProtocolError
from overlay.core.limits import MIB, Limits
from overlay.core.messages import (
    ARRAY_HEADERS,
    FRAMES,
    PIECE_BYTES,
    Frame,
    HangUp,
    Relayed,
    encode,
    may_refuse,
)
from overlay.node.ports import Receiver
from overlay.node.routing.neighbors.table import Neighbor

WINDOW_BYTES = 16 * PIECE_BYTES
_HEADROOM_BYTES = MIB
"""Room beyond a full queue for the frames that a link may not refuse."""

log = logging.getLogger("overlay.node")


class Circuit:
    """After the two greetings, it is a `Link` of `node.ports`: an indirect link."""

    def __init__(
        self,
        via: Neighbor,
        number: int,
        limits: Limits,
        ended: Callable[["Circuit"], None],
        *,
        dialed: bool,
    ) -> None:
        self.via = via
        self.number = number
        self.dialed = dialed
        self.receiver: Receiver | None = None
        self.greeted: Callable[[bytes], None] = _ignore
        """Gets the messages that come while there is no receiver."""
        self.is_closing = self.has_ended = False
        self.is_overrun = False
        """Whether frames have been lost for want of room, so that the circuit must be ended."""
        self._limits = limits
        self._ended = ended
        self._unsent: deque[memoryview] = deque()
        self._unsent_bytes = self._sent_bytes = self._delivered_bytes = 0
        self._arriving = bytearray()
        self._received_bytes = self._acknowledged_bytes = 0

    @property
    def queued_bytes(self) -> int:
        return self._unsent_bytes

    def send(self, frame: Frame) -> bool:
        message = ARRAY_HEADERS[1] + encode(frame)
        limits, waiting_bytes = self._limits, self._unsent_bytes + len(message)
        if len(message) > limits.max_frame_bytes:
            return False
        if self._unsent and waiting_bytes > limits.max_send_queue_bytes:
            if may_refuse(frame):
                return False
            room_bytes = max(limits.max_send_queue_bytes, limits.max_frame_bytes)
            self.is_overrun |= waiting_bytes > room_bytes + _HEADROOM_BYTES
        self.say(message)
        return True

    def say(self, message: bytes) -> None:
        if not (self.is_closing or self.has_ended or self.is_overrun):
            self._unsent.append(memoryview(message))
            self._unsent_bytes += len(message)
            self.flush()

    def flush(self) -> None:
        """Send what the window and the link to the relay have room for."""
        while self._unsent and self._sent_bytes - self._delivered_bytes < WINDOW_BYTES:
            left = self._unsent[0]
            data, is_last = bytes(left[:PIECE_BYTES]), len(left) <= PIECE_BYTES
            if not self._send_piece(data, is_last):
                return
            self._sent_bytes += len(data)
            self._unsent_bytes -= len(data)
            if is_last:
                self._unsent.popleft()
            else:
                self._unsent[0] = left[PIECE_BYTES:]
        if self._received_bytes - self._acknowledged_bytes >= PIECE_BYTES and not self.has_ended:
            self._send_piece(b"", False)

    def _send_piece(self, data: bytes, is_last: bool) -> bool:
        is_sent = self.via.link.send(Relayed(self.number, self._received_bytes, data, is_last))
        if is_sent:
            self._acknowledged_bytes = self._received_bytes
        return is_sent

    def close(self) -> None:
        """Stop listening. The owner hangs up a little later.

        By then the queue has left, and the far end has the link that replaces this one, if any.
        """
        self.receiver, self.greeted, self.is_closing = None, _ignore, True

    def abort(self) -> None:
        """End the circuit, and tell both the relay and the receiver."""
        if not self.has_ended:
            self.via.link.send(HangUp(self.number))
            self.lose()

    def lose(self) -> None:
        """End the circuit, and tell the receiver. The relay knows, or has gone."""
        if not self.has_ended:
            receiver, self.receiver, self.has_ended = self.receiver, None, True
            self._unsent.clear()
            self._ended(self)
            if receiver is not None:
                receiver.link_lost()

    def piece_received(self, piece: Relayed) -> None:
        """Take a piece. A fault of the far end ends the circuit, but not the relay's link."""
        self._delivered_bytes = min(piece.received_bytes, self._sent_bytes)
        self._received_bytes += len(piece.data)
        self._arriving += piece.data
        try:
            if len(self._arriving) > self._limits.max_frame_bytes:
                raise ProtocolError("a relayed message is over the size limit")
            if piece.is_last:
                self._deliver()
            elif piece.data and self.receiver is not None:
                self.receiver.bytes_received()
        except ProtocolError as error:
            log.warning("dropped an indirect link through %s: %s", self.via.id, error)
            self.abort()
        else:
            self.flush()

    def _deliver(self) -> None:
        message, self._arriving = bytes(self._arriving), bytearray()
        if self.receiver is None:
            self.greeted(message)
            return
        for frame in FRAMES.decode(message):
            if self.receiver is not None:
                self.receiver.frame_received(frame)


def _ignore(message: bytes) -> None:
    pass
