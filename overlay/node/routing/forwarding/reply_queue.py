"""Takes the replies that may be too large for their link, or for which it has no room yet."""

from collections import deque

from overlay.core.errors import OverlayError, Overloaded, TooLarge
from overlay.core.limits import MIB
from overlay.core.messages import Reply
from overlay.node.routing.neighbors.table import Neighbor, Table
from overlay.node.runtime import Runtime

_RETRY_S = 0.02


class ReplyQueue:
    def __init__(self, runtime: Runtime, table: Table) -> None:
        self._now = runtime.now
        self._table = table
        self._max_bytes = runtime.limits.max_in_flight_bytes
        self._max_count = runtime.limits.max_in_flight
        self._stats = runtime.stats
        self._unsent: dict[Neighbor, deque[tuple[Reply, float]]] = {}
        self._count = self._bytes = 0
        self._retry = runtime.alarm(self._send_unsent)

    def send(self, to: Neighbor, reply: Reply, deadline: float) -> None:
        size = len(reply.payload)
        if size > MIB and not to.can_carry(size):
            self._drop(to, reply, TooLarge(f"the reply is over the size limit of {to.id}"))
        elif not to.link.send(reply):
            if self._count >= self._max_count or self._bytes + size > self._max_bytes:
                self._drop(to, reply, self._congested())
                return
            self._unsent.setdefault(to, deque()).append((reply, deadline))
            self._count += 1
            self._bytes += size
            self._retry.set(_RETRY_S)

    def _send_unsent(self) -> None:
        for to, queue in list(self._unsent.items()):
            while queue:
                reply, deadline = queue[0]
                if deadline <= self._now() or not self._table.holds(to):
                    self._drop(to, reply, self._congested())
                elif not to.link.send(reply):
                    self._retry.set(_RETRY_S)
                    break
                queue.popleft()
                self._count -= 1
                self._bytes -= len(reply.payload)
            else:
                del self._unsent[to]

    def _congested(self) -> Overloaded:
        return Overloaded(f"the reply was dropped: the link from {self._table.id} is congested")

    def _drop(self, to: Neighbor, reply: Reply, error: OverlayError) -> None:
        if self._table.holds(to):
            self._stats.dropped[error.code] += 1
            to.link.send(Reply(reply.tag, str(error).encode(), error.code))
