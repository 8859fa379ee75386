"""An announcement that `ApiClient` holds, and makes again when its peer has been lost."""

import logging
import random
from collections.abc import Callable

from overlay.api.client_connection import EventStream
from overlay.api.kept_stream import KeptStream
from overlay.core.bounds import Backoff
from overlay.core.errors import OverlayError

_FIRST_PAUSE_S = 0.25
_MAX_PAUSE_S = 2.0

log = logging.getLogger("overlay.client")


class HeldAnnouncement(KeptStream):
    """An announcement lasts as long as its connection, which a thread keeps reading."""

    def __init__(self, name: str | bytes, announce: Callable[[], EventStream]) -> None:
        self.lapses = 0
        """How often it has been lost."""
        self._name = name
        self._error: OverlayError | None = None
        """Why it does not stand at present."""
        super().__init__(announce)

    def wait(self, grace: float = 0.0) -> None:
        """Block until the block is left. Raise the cause once it has been lost for `grace` s."""
        self._stream.check_process()
        with self._changed:
            while not self._is_closed:
                self._changed.wait_for(lambda: self._is_closed or self._error)
                self._changed.wait_for(lambda: self._is_closed or not self._error, grace)
                if self._error is not None:
                    break
            if self._error is not None:
                raise self._error

    def _keep(self) -> None:
        while not self._is_closed:
            try:
                for _ in self._stream:
                    pass
            except OverlayError as error:
                self._stream.close()
                self.lapses += 1
                self._note(error)
                log.warning(
                    "%r is not announced until a peer takes it again: %s", self._name, error
                )
                self._announce_again()
        self._stream.close()

    def _announce_again(self) -> None:
        backoff = Backoff(_FIRST_PAUSE_S, _MAX_PAUSE_S)
        while not self._is_closed_within(
            backoff.next_s() * random.SystemRandom().uniform(0.5, 1.0)
        ):
            try:
                self._stream = self._open()
            except OverlayError as error:
                self._note(error)
            else:
                self._note(None)
                log.info("%r is announced again", self._name)
                return

    def _is_closed_within(self, wait_s: float) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: self._is_closed, wait_s)

    def _note(self, error: OverlayError | None) -> None:
        with self._changed:
            self._error = error
            self._changed.notify_all()
