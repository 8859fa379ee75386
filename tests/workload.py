"""Continuous puts, gets and deletes through the HTTP API, each get checked as it returns."""

import itertools
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from overlay import OverlayError
from tests.swarm.support import eventually

_KEYS = 12
_THREADS = 2
_PAUSE_S = 0.005
"""Leaves the peers a share of the processor. No assertion depends on it."""


class Workload:
    """Calls on one key take turns, so the last acknowledged write is the only right answer.

    `peers` have a `name` and a `client`. A call may fail only if it overlaps a `restart`. It is
    then repeated through another peer until it is acknowledged.
    """

    def __init__(self, peers):
        self._peers = peers
        self._values = dict.fromkeys(f"busy {number}" for number in range(_KEYS))
        self._locks = {key: threading.Lock() for key in self._values}
        self._acknowledged = [Counter() for _ in range(_THREADS)]
        self._restart_edges = 0
        """Odd during a restart."""
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(_THREADS)

    def __enter__(self):
        self._runs = [self._pool.submit(self._run, number) for number in range(_THREADS)]
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._pool.shutdown()
        self._raise_any_failure()

    @contextmanager
    def restart(self):
        self._restart_edges += 1
        yield
        self._restart_edges += 1

    def await_every_call_through(self, peers):
        """Return once each of these peers has served a further put, get and delete."""
        before = [counts.copy() for counts in self._acknowledged]

        def served(call):
            pairs = zip(self._acknowledged, before, strict=True)
            return any(now[call] > then[call] for now, then in pairs)

        def all_served():
            self._raise_any_failure()
            names = (peer.name for peer in peers)
            return all(map(served, itertools.product(names, ("put", "get", "delete"))))

        eventually(all_served)

    def assert_read_back_through(self, peers):
        for key, lock in self._locks.items():
            with lock:
                found = {peer.name: peer.client.get(key) for peer in peers}
                assert found == dict.fromkeys(found, self._values[key]), (key, self._values[key])

    def _raise_any_failure(self):
        for run in self._runs:
            if run.done():
                run.result()

    def _run(self, thread):
        rng = random.Random(thread)
        for number in itertools.count():
            if self._stopping.wait(_PAUSE_S):
                return
            key = rng.choice(list(self._values))
            method = rng.choice(["put", "put", "get", "get", "delete"])
            value = b"%d.%d " % (thread, number) * rng.choice([1, 100])
            with self._locks[key]:
                peer, found = self._call(rng, method, key, *([value] if method == "put" else []))
                if method == "get":
                    assert found == self._values[key], (peer.name, key, found, self._values[key])
                else:
                    self._values[key] = value if method == "put" else None
            self._acknowledged[thread][peer.name, method] += 1

    def _call(self, rng, method, *arguments):
        deadline = time.monotonic() + 60
        while True:
            peer, edges = rng.choice(self._peers), self._restart_edges
            try:
                return peer, getattr(peer.client, method)(*arguments)
            except OverlayError:
                overlapped = edges % 2 or edges != self._restart_edges
                if not overlapped or time.monotonic() > deadline:
                    raise
