"""Follows one key, from the notices that it is given and from reads where those do not suffice."""

import asyncio
from collections.abc import Callable

from overlay.core.coordination import Notice
from overlay.core.entries import NO_RANK, Entry, EntryQuery, Rank, Stamp, rank_of, stamp_of
from overlay.core.errors import OverlayError, Unsupported
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.node.runtime import Alarm, Runtime
from overlay.node.services.keyspace import Keyspace

_RETRY_S = 0.5


MAX_READS = 256


class Reader:
    """Lets only so many followers read at once.

    Thousands of watches can open together, or pass to a new owner together. If all their reads
    shared the peer's time, none would end before its deadline.
    """

    def __init__(self, runtime: Runtime, keys: Keyspace) -> None:
        self._now = runtime.now
        self._keys = keys
        self._slots = asyncio.Semaphore(MAX_READS)

    async def read(self, query: EntryQuery) -> Entry | None:
        async with self._slots:
            return await self._keys.read(query, self._now() + DEFAULT_TIMEOUT_S)


class Follower:
    def __init__(
        self,
        runtime: Runtime,
        reader: Reader,
        key: bytes,
        changed: Callable[[Entry | None], None],
        refused: Callable[[OverlayError], None] | None,
    ) -> None:
        """The root's has no `refused`. It never gives up, and also looks out for expiry."""
        self._runtime = runtime
        self._reader = reader
        self._key = key
        self._changed = changed
        self._refused = refused
        self._rank: Rank | None = None
        """That of the state which was last reported."""
        self._highest = NO_RANK
        self._offered = NO_RANK
        """That of the last notice. A majority holds it, so a read that finds it needs no quorum."""
        self._reading: asyncio.Task[None] | None = None
        self._read_again = False
        self._due = Alarm(runtime, self._start_reading)
        self._start_reading()

    def offer(self, notice: Notice) -> None:
        stamp, value = notice.stamp, notice.value
        self._offered = rank = rank_of(stamp)
        if rank == self._rank:
            return
        if stamp is None or value is None or self._rank is None or rank <= self._highest:
            self._start_reading()
        else:
            self._report(Entry(self._key, stamp, value))

    def acknowledged(self, entry: Entry) -> None:
        """Take an acknowledged write. It explains any change to the copy here."""
        if self._rank is not None and entry.stamp.rank > self._highest:
            self._due.cancel()
        self.offer(Notice(entry.stamp, entry.value))

    def has_reported(self, stamp: Stamp | None) -> bool:
        return rank_of(stamp) == self._rank

    def check_in(self, delay_s: float) -> None:
        self._due.set(delay_s)

    def close(self) -> None:
        self._due.cancel()
        if self._reading is not None:
            self._reading.cancel()

    def _start_reading(self) -> None:
        self._read_again = True
        if self._reading is None or self._reading.done():
            self._reading = self._runtime.spawn(self._keep_reading())

    async def _keep_reading(self) -> None:
        while self._read_again:
            self._read_again = False
            try:
                await self._read()
            except OverlayError as error:
                if isinstance(error, Unsupported) and self._refused is not None:
                    self._refused(error)
                    return
                self._read_again = True
                await self._runtime.sleep(self._runtime.jitter(_RETRY_S))

    async def _read(self) -> None:
        expects_news = self._rank is None or self._offered > self._highest
        if not expects_news:
            head = await self._reader.read(EntryQuery(self._key, with_value=False))
            if self.has_reported(stamp := stamp_of(head)):
                self._plan_check(stamp)
                return
        before = self._rank
        settled = self._offered if expects_news else None
        entry = await self._reader.read(EntryQuery(self._key, settles=True, settled=settled))
        rank = rank_of(stamp_of(entry))
        if before is None or rank > self._highest:
            self._report(entry)
        elif before != self._rank:
            self._read_again = True
        elif rank != before and (entry is None or rank.version != self._highest.version):
            # The store has forgotten the last version: its tombstone has run out, or it was lost.
            self._report(entry)
        else:
            self._plan_check(stamp_of(entry))

    def _report(self, entry: Entry | None) -> None:
        stamp = stamp_of(entry)
        self._rank = rank_of(stamp)
        self._highest = max(self._highest, self._rank)
        self._plan_check(stamp)
        self._changed(entry)

    def _plan_check(self, stamp: Stamp | None) -> None:
        if self._refused is None and stamp and stamp.expires_in_s is not None:
            self._due.set(stamp.expires_in_s + 0.01)
