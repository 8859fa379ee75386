"""The copies of one write that a coordinator has sent to replicas, and what became of them."""

import asyncio
from collections.abc import Callable

from overlay.core.entries import STAMP, Entry, Stamp
from overlay.core.errors import OverlayError, Overloaded, StorageError
from overlay.core.messages import encode
from overlay.node.routing.forwarding.router import MessageRouter


class Copies:
    def __init__(self, router: MessageRouter, entry: Entry, missed: Callable[[str], None]) -> None:
        """`missed` hears of each replica that has failed, even after the write is acknowledged."""
        self._router = router
        self._payload = encode(entry)
        self._missed = missed
        self.stamps: dict[str, Stamp | None] = {}
        """What each replica that has answered now holds."""
        self.unanswered: dict[int, str] = {}
        self._errors: dict[str, OverlayError] = {}
        self._news: asyncio.Future[None] | None = None

    def send(self, peer_id: str, timeout_s: float) -> None:
        """Unless that replica has been sent one."""
        if not (
            peer_id in self.stamps or peer_id in self._errors or peer_id in self.unanswered.values()
        ):
            tag = self._router.send(peer_id, "copy", self._payload, timeout_s, self._answered)
            self.unanswered[tag] = peer_id

    def news(self) -> "asyncio.Future[None]":
        """It is done at the next answer or failure."""
        self._news = asyncio.get_running_loop().create_future()
        return self._news

    def forget_failures(self, own_refusal: OverlayError | None) -> None:
        """So that those replicas are asked again. Raises a refusal for which that is no help."""
        for error in (own_refusal, *self._errors.values()):
            if isinstance(error, StorageError | Overloaded):
                raise error
        self._errors.clear()

    def _answered(self, tag: int, outcome: bytes | OverlayError) -> None:
        peer_id = self.unanswered.pop(tag)
        try:
            if not isinstance(outcome, bytes):
                raise outcome
            self.stamps[peer_id] = STAMP.decode(outcome)
        except OverlayError as error:
            self._errors[peer_id] = error
            self._missed(peer_id)
        if self._news is not None and not self._news.done():
            self._news.set_result(None)
