"""A lock that `ApiClient` holds. A thread renews it, and the user's block asks if it is lost."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from math import inf

from overlay.api.blocking import TIMING, awaitable, run_blocking
from overlay.api.client_connection import ApiConnection
from overlay.api.failover import Failover
from overlay.core.errors import NotRunning
from overlay.core.locks import Claim, Standing
from overlay.node.recipes.lock import Lease, Lock
from overlay.system.clock import time_with_sleep

_LOOK_EVERY_S = 0.5
"""A thread's wait stands still while the machine sleeps, so none lasts longer."""
_CONFIRM_EVERY_S = 0.02


class HeldLock(Lock):
    """Python cannot interrupt a thread, so a blocking block has to ask."""

    def __init__(self, lease: Lease) -> None:
        super().__init__(lease)
        self._pid = os.getpid()
        self._has_ended = threading.Event()

    @property
    def is_forked(self) -> bool:
        return os.getpid() != self._pid

    @property
    def held(self) -> bool:
        return super().held and not self.is_forked

    def check(self) -> None:
        """Raise `LockLost` unless it is held. After a step of the clock, it awaits a renewal."""
        if self.is_forked:
            raise NotRunning("the lock belongs to the process from which this one was forked")
        while not self.held:
            if not self.left:
                raise self._lease.loss()
            self._has_ended.wait(_CONFIRM_EVERY_S)

    def wait(self, seconds: float = inf) -> None:
        """Sleep for so long, but raise `LockLost` as soon as the lock is lost."""
        until = time_with_sleep() + seconds
        self.check()
        while (wait_s := until - time_with_sleep()) > 0:
            self._has_ended.wait(min(wait_s, self.left, _LOOK_EVERY_S))
            self.check()

    def keep_renewing(self) -> None:
        """Renew it until it is lost or released. The client's own thread runs this."""

        async def pause(wait_s: float) -> None:
            self._has_ended.wait(min(wait_s, _LOOK_EVERY_S))

        run_blocking(self._lease.renew(pause))
        self._has_ended.set()


class HeldLocks:
    """The locks of one client."""

    def __init__(self) -> None:
        self._threads: dict[HeldLock, int] = {}
        """That of each lock's block."""

    def check(self) -> None:
        """Raise `LockLost` if the calling thread is in the block of a lock that is lost."""
        for lock, thread in self._threads.copy().items():
            if thread == threading.get_ident() and not lock.is_forked:
                lock.check()

    @contextmanager
    def holding(
        self, peers: Failover, name: bytes, claim: Claim, timeout: float | None
    ) -> Iterator[HeldLock]:
        """Raises `LockLost` at the end, unless it was held throughout or the block raised."""
        self.check()
        lease, lock = Lease(name, claim, awaitable(partial(_ask, peers, name)), TIMING), None
        try:
            run_blocking(lease.acquire(timeout))
            self._threads[lock := HeldLock(lease)] = threading.get_ident()
            _in_background(lock.keep_renewing)
            yield lock
            if not (lock.is_forked or lease.left_s):
                raise lease.loss()
        finally:
            if lock is not None:
                del self._threads[lock]
            if lock is None or not lock.is_forked:
                patience_s = lease.end()
                _in_background(lambda: run_blocking(lease.release())).join(patience_s)


def _in_background(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, name="overlay-lock", daemon=True)
    thread.start()
    return thread


def _ask(peers: Failover, name: bytes, claim: Claim | str, timeout: float) -> Standing:
    """Send a claim or a release. It takes no turn, or other calls could cost a holder its lease."""
    query: dict[str, str | bytes | float] = {"name": name}
    if isinstance(claim, str):
        method, body, query["claim"] = "DELETE", None, claim
    else:
        method, body = "PUT", claim.value
        query |= {"claim": claim.id, "ttl": claim.ttl_s}
        query |= {"token": claim.token} if claim.token else {"wait": str(claim.waits).lower()}

    def attempt(peer: ApiConnection, left_s: float) -> Standing:
        reply = peer.call(method, "/v1/locks", left_s, query, body, takes_turn=False)
        return peer.decode(reply, Standing)

    return peers.repeat(attempt, timeout)
