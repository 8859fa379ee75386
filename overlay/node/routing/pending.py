"""What a peer keeps of a request until the reply has passed back through it."""

import asyncio
from collections.abc import Callable

from overlay.core.errors import OverlayError
from overlay.core.messages import Forward
from overlay.node.neighbors.table import Neighbor

Callback = Callable[[int, bytes | OverlayError], None]
"""Takes the tag of one of this peer's own requests, and its reply or the reason for having none."""
Caller = asyncio.Future[bytes] | Callback


class Pending:
    __slots__ = (
        "caller",
        "deadline",
        "frame",
        "next_hop",
        "resent",
        "sent_at",
        "tag",
        "upstream",
    )

    def __init__(
        self, frame: Forward, tag: int, now: float, upstream: Neighbor | None, caller: Caller | None
    ) -> None:
        """The reply goes to the neighbour `upstream`, or else to the `caller`."""
        self.frame = frame
        self.tag = tag
        self.deadline = now + frame.timeout_ms / 1000
        self.upstream = upstream
        self.caller = caller
        self.next_hop: Neighbor | None = None
        """None while the request waits for the ring or for room on a link, or is served here."""
        self.sent_at = now
        self.resent = False

    def tell_caller(self, outcome: bytes | OverlayError) -> None:
        caller = self.caller
        assert caller is not None
        if callable(caller):
            if isinstance(outcome, bytes) and self.next_hop is not None:
                caller(self.tag, outcome)
            else:  # The router, or the caller itself, may be in the middle of something.
                asyncio.get_running_loop().call_soon(caller, self.tag, outcome)
        elif caller.done():
            pass
        elif isinstance(outcome, bytes):
            caller.set_result(outcome)
        else:
            caller.set_exception(outcome)


class Load:
    """How much more may be in flight."""

    __slots__ = ("bytes_left", "left")

    def __init__(self, left: int, bytes_left: int) -> None:
        self.left = left
        self.bytes_left = bytes_left
