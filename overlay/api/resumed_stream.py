"""A watch or a subscription of `ApiClient` that goes on at another peer when its own is lost."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import TypeVar

from msgspec.structs import replace

from overlay.api.client_connection import EventStream
from overlay.api.failover import OF_THE_PEER
from overlay.api.kept_stream import KeptStream
from overlay.core.errors import OverlayError
from overlay.core.records import TopicMessage

T = TypeVar("T")

GAP = b""
"""Stands between the events of two peers. No event is empty."""

_MAX_UNREAD = 16

log = logging.getLogger("overlay.client")


class ResumedStream(KeptStream):
    """A thread reads it, so that it moves on when the peer is lost and not at the next read."""

    def __init__(self, what: str, open_stream: Callable[[], EventStream]) -> None:
        self._what = what
        self._unread: deque[bytes | OverlayError] = deque()
        super().__init__(open_stream)

    def __iter__(self) -> Iterator[bytes]:
        """The data of each event, and each `GAP`. Raises once no peer is left to go on at."""
        while True:
            self._stream.check_process()
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or self._unread)
                if self._is_closed:
                    return
                event = self._unread.popleft()
                self._changed.notify_all()
            if isinstance(event, OverlayError):
                raise event
            yield event

    def _keep(self) -> None:
        try:
            while not self._is_closed:
                try:
                    for data in self._stream:
                        self._put(data)
                except OF_THE_PEER as error:
                    self._stream.close()
                    self._stream = self._open()
                    log.warning("%s goes on at %s: %s", self._what, self._stream.address, error)
                    self._put(GAP)
        except OverlayError as error:
            self._put(error)
        finally:
            self._stream.close()

    def _put(self, event: bytes | OverlayError) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._is_closed or len(self._unread) < _MAX_UNREAD)
            self._unread.append(event)
            self._changed.notify_all()


def without_repeats(states: Iterator[T], mark: Callable[[T], object]) -> Iterator[T]:
    """Leave out a state that comes twice, as the present one does after a change of peer."""
    return (next(equal) for _, equal in groupby(states, mark))


def messages_of(
    events: Iterable[bytes], decode: Callable[[bytes], TopicMessage]
) -> Iterator[TopicMessage]:
    """Decode a topic's events. The first after a gap says that an unknown number are missed."""
    before = None
    for data in events:
        if data != GAP:
            yield replace(decode(data), missed=None) if before == GAP else decode(data)
        before = data
