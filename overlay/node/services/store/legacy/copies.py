"""The copies of one write that a coordinator has sent to replicas, and what became of them."""

import asyncio
from collections.abc import Callable

from overlay.core.entries import STAMP, Entry, Stamp
from overlay.core.errors import OverlayError, Overloaded, StorageError
from overlay.core.messages import encode
from overlay.node.routing.interface import Routing


class Copies:
    def __init__(self, routing: Routing, entry: Entry, missed: Callable[[str], None]) -> None:
        """`missed` hears of each replica that has failed, even after the write is acknowledged."""
        self._routing = routing
        self._payload = encode(entry)
        self._missed = missed
        self.stamps: dict[str, Stamp | None] = {}
        """What each replica that has answered now holds."""
        self.unanswered: dict[asyncio.Future[bytes], str] = {}
        self._errors: dict[str, OverlayError] = {}

    def send(self, peer_id: str, timeout_s: float) -> None:
        """Send a copy to a replica, unless it has been sent one."""
        if not (
            peer_id in self.stamps or peer_id in self._errors or peer_id in self.unanswered.values()
        ):
            call = self._routing.call(peer_id, "copy", self._payload, timeout_s)
            self.unanswered[call] = peer_id
            call.add_done_callback(self._answered)

    def forget_failures(self, own_refusal: OverlayError | None) -> None:
        """Let failed replicas be asked again, or raise a refusal for which that is no help."""
        for error in (own_refusal, *self._errors.values()):
            if isinstance(error, StorageError | Overloaded):
                raise error
        self._errors.clear()

    def _answered(self, call: "asyncio.Future[bytes]") -> None:
        peer_id = self.unanswered.pop(call)
        try:
            self.stamps[peer_id] = STAMP.decode(call.result())
        except OverlayError as error:
            self._errors[peer_id] = error
            self._missed(peer_id)
