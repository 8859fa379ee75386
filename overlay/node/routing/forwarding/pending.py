"""What a peer keeps of a request until the reply has passed back through it."""

import asyncio
from collections.abc import Callable

from msgspec import Struct

from overlay.core.errors import OverlayError
from overlay.core.messages import Forward
from overlay.node.routing.neighbors.table import Neighbor

Callback = Callable[[int, bytes | OverlayError], None]
"""Takes the tag of one of this peer's own requests, and its reply or the reason for having none."""
Caller = asyncio.Future[bytes] | Callback


class Pending(Struct, eq=False):
    frame: Forward
    tag: int
    sent_at: float
    deadline: float
    upstream: Neighbor | None
    caller: Caller | None
    """The reply goes to the neighbour `upstream`, or else to this."""
    next_hop: Neighbor | None = None
    """None while the request waits for the ring or for room on a link, or is served here."""
    resent: bool = False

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


class Load(Struct):
    """How much more may be in flight."""

    left: int
    bytes_left: int
