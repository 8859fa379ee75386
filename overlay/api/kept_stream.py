"""A stream of `ApiClient` that a thread reads, and opens again when its peer is lost."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

from overlay.api.client_connection import EventStream


class KeptStream(ABC):
    def __init__(self, open_stream: Callable[[], EventStream]) -> None:
        """Open it, and start the thread."""
        self._open = open_stream
        self._stream = open_stream()
        self._is_closed = False
        self._changed = threading.Condition()
        threading.Thread(target=self._keep, name="overlay-stream", daemon=True).start()

    def close(self) -> None:
        """End it, also for a reader in another thread. A forked child leaves it to its parent."""
        if not self._stream.is_forked:
            with self._changed:
                self._is_closed = True
                self._changed.notify_all()
            self._stream.close()

    @abstractmethod
    def _keep(self) -> None:
        """Read `_stream`, and replace it when it ends, until this is closed."""
