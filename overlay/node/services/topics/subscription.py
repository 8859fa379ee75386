"""The messages that one subscriber has yet to read."""

from overlay.core.limits import Limits
from overlay.core.records import TopicMessage
from overlay.node.services.inbox import Inbox
from overlay.node.stats import Stats

_OVERHEAD_BYTES = 200


class Subscription(Inbox[TopicMessage]):
    """A reader that falls behind loses the oldest, and the next that it reads says how many."""

    def __init__(self, limits: Limits, stats: Stats) -> None:
        super().__init__()
        self._limits = limits
        self._stats = stats
        self._bytes = 0

    def put(self, message: TopicMessage) -> None:
        self._append(message)
        self._bytes += len(message.payload) + _OVERHEAD_BYTES
        unread, limits = self._unread, self._limits
        while len(unread) > 1 and (
            len(unread) > limits.max_unread_messages or self._bytes > limits.max_unread_bytes
        ):
            dropped, after = self._take(), unread[0]
            is_known = dropped.missed is not None and after.missed is not None
            missed = (dropped.missed or 0) + 1 + (after.missed or 0) if is_known else None
            unread[0] = TopicMessage(after.sender, after.payload, missed)
            self._stats.topic_missed += 1

    def _take(self) -> TopicMessage:
        message = super()._take()
        self._bytes -= len(message.payload) + _OVERHEAD_BYTES
        return message
