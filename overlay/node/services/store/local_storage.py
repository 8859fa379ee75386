"""This peer's own copy of its keys. With a disk, a change shows only once it is committed.

A tombstone keeps an older version from coming back. That of a delete lasts `TOMBSTONE_S`, and so
does that of an expired value which *shadows* such a version. Any other is needed only until the
copies on their way have arrived. When the quota is full, tombstones go before a write is refused.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from sys import intern

from overlay.core.entries import (
    BRIEF_TOMBSTONE_S,
    MAX_TTL_S,
    RESERVED_PREFIX,
    TOMBSTONE_S,
    Entry,
    Rank,
    Stamp,
    outranks,
)
from overlay.core.errors import (
    NotRunning,
    OverlayError,
    Overloaded,
    StorageError,
    StorageFull,
    TooLarge,
    Unavailable,
)
from overlay.core.limits import KIB
from overlay.node.ports import Disk, Row
from overlay.node.runtime import Runtime
from overlay.node.services.store.expiry_clock import ExpiryClock
from overlay.node.services.store.expiry_queue import ExpiryQueue
from overlay.node.services.store.index import Index, Item

_BATCH_BYTES = 128 * KIB
_TURNS_TO_ARRIVE = 3
"""A write that has been read from its socket takes so many turns of the loop to get here."""
_SWEEP_BATCH = 1000
_SWEEP_S = 1.0
_MAX_SLEEP_S = 600.0
"""A timer stands still in a suspend, so a far deadline is looked at again."""

_Plan = dict[bytes, Item | None]
"""What each key is about to become. None forgets it."""
_Planner = Callable[[Sequence[Item], _Plan], None]
_Change = tuple[Callable[[_Plan], None], "asyncio.Future[None]"]

log = logging.getLogger("overlay.store")


class LocalStorage:
    def __init__(self, runtime: Runtime, disk: Disk | None, expiry_clock: ExpiryClock) -> None:
        self._runtime = runtime
        self._limits = runtime.limits
        self._stats = runtime.stats
        self._disk = disk
        self._clock = expiry_clock
        self.now = expiry_clock.now
        self.index = Index()
        self.get = self.index.items.get
        self.guards: dict[bytes, Callable[[Entry], bool]] = {}
        """By prefix, each within the reserved one: which entries may be stored under it."""
        self.stored: list[Callable[[bytes], None]] = []
        self._expiring = ExpiryQueue(self.index, dead=False)
        self._tombstones = ExpiryQueue(self.index, dead=True)
        self._sweep_alarm = runtime.alarm(self._sweep)
        self._queue: list[_Change] = []
        self._queued_bytes = self._planned_bytes = 0
        self._last_epoch = b""
        self._committer: asyncio.Task[None] | None = None
        expiry_clock.moved.append(self._clock_moved)

    async def load(self) -> None:
        if self._disk is not None:
            rows = await self._disk.load()
            await self._clock.load(any(row.until is not None for row in rows))
            for row in rows:
                self._apply(row.key, _item_of(row))

    def stamp(self, item: Item) -> Stamp:
        counter, writer, dead = item.rank.counter, item.rank.writer, item.rank.dead
        if item.until is None:
            return Stamp(counter, writer, dead, None, True, item.epoch)
        self._require_clock()
        left_s = item.until - self.now()
        if left_s <= 0 and not dead:
            dead, left_s = True, left_s + (TOMBSTONE_S if item.shadows else BRIEF_TOMBSTONE_S)
        left_s = min(MAX_TTL_S, max(0.0, left_s))
        return Stamp(counter, writer, dead, left_s, item.shadows, item.epoch)

    def stamp_of(self, key: bytes) -> Stamp | None:
        item = self.get(key)
        return None if item is None else self.stamp(item)

    def head(self, key: bytes) -> Entry | None:
        """The key's entry without its value."""
        item = self.get(key)
        return None if item is None else Entry(key, self.stamp(item), b"", item.recent)

    async def value_of(self, item: Item) -> bytes | None:
        """Return this very item's value, or None if the disk has a later one by now."""
        if self._disk is None:
            return item.value
        row = await self._disk.read(item.key)
        return row.value if row and (row.rank, row.epoch) == (item.rank, item.epoch) else None

    async def read(self, key: bytes) -> Entry | None:
        item = self.get(key)
        value = None if item is None else item.value
        if item is not None and value is None and not item.rank.dead:
            assert self._disk is not None
            if (row := await self._disk.read(key)) is None:
                return None
            value = row.value
            if (row.rank, row.epoch) != (item.rank, item.epoch):  # the disk is ahead by now
                item = _item_of(row)
        if item is None:
            return None
        stamp = self.stamp(item)
        return Entry(key, stamp, b"" if stamp.dead else value or b"", item.recent)

    async def read_batch(self, keys: Sequence[bytes]) -> tuple[list[Entry], int]:
        """The entries of as many of the first keys as fit one message, and that number."""
        entries: list[Entry] = []
        size = 0
        for count, key in enumerate(keys):
            if (entry := await self.read(key)) is not None:
                size += len(key) + len(entry.value) + len(entry.recent)
                if entries and size > _BATCH_BYTES:
                    return entries, count
                entries.append(entry)
        return entries, len(keys)

    def is_certain(self, item: Item) -> bool:
        """Whether this peer's word on the item's expiry is that of a quorum."""
        return item.until is None or self.now() < item.certain_until

    def confirm(self, key: bytes, agreed: Stamp, asked_at: float) -> None:
        """Note that a quorum, asked at that time, holds this state for at least its lifetime."""
        item = self.get(key)
        if item is None or item.until is None or agreed.ttl_s is None:
            return
        if item.rank != agreed.rank or item.epoch != agreed.epoch:
            return
        item.certain_until = inf if agreed.dead else min(item.until, asked_at + agreed.ttl_s)
        if not agreed.dead and (until := self.now() + agreed.ttl_s) < item.until - _SWEEP_S:
            item.until = until
            self._schedule(item)

    def is_guarded(self, key: bytes) -> bool:
        return key.startswith(RESERVED_PREFIX) and key.startswith(tuple(self.guards))

    def admits(self, entry: Entry) -> bool:
        if not entry.key.startswith(RESERVED_PREFIX):
            return True
        guards = self.guards.items()
        return all(
            admits(entry) and not entry.stamp.epoch
            for prefix, admits in guards
            if entry.key.startswith(prefix)
        )

    def merge(self, entries: Sequence[Entry]) -> asyncio.Future[None]:
        """Keep each entry that is admitted, outranks ours and fits.

        If one does not fit, `TooLarge` or `StorageFull` is raised once the others are kept.
        """
        self._require_clock()
        now, items = self.now(), []
        for entry in filter(self.admits, entries):
            stamp, value = entry.stamp, b"" if entry.stamp.dead else entry.value
            ttl_s = min(stamp.ttl_s or 0.0, TOMBSTONE_S) if stamp.dead else stamp.ttl_s
            until = None if ttl_s is None else now + ttl_s
            rank = Rank(stamp.counter, intern(stamp.writer), stamp.dead)
            size, epoch = len(value), self._shared(stamp.epoch)
            items.append(
                Item(entry.key, rank, until, value, size, stamp.shadows, epoch, entry.recent)
            )
            if until is not None:
                self._clock.rely()
        return self._change(self._plan_merge, items)

    async def forget(self, items: Sequence[Item]) -> None:
        """Drop these very items; a newer one for the same key stays."""
        await self._change(self._plan_forgetting, items)

    async def flushed(self) -> None:
        """Return once every change that was asked for so far shows, or has failed."""
        if self._committer is not None:
            with suppress(StorageError):
                await self.forget([])

    def _shared(self, epoch: bytes) -> bytes:
        """Return one copy of the epoch for a run of entries that have the same."""
        if epoch != self._last_epoch:
            self._last_epoch = epoch
        return self._last_epoch

    def _require_clock(self) -> None:
        if not self._clock.is_set:
            raise Unavailable("a replica has restarted or woken, and is still checking its clock")

    def _plan_forgetting(self, items: Sequence[Item], plan: _Plan) -> None:
        for item in items:
            if plan.get(item.key, self.get(item.key)) is item:
                plan[item.key] = None

    def _plan_merge(self, items: Sequence[Item], plan: _Plan) -> None:
        limits = self._limits
        refusal: OverlayError | None = None
        for item in items:
            old = plan.get(item.key, self.get(item.key))
            if old is not None and not outranks(item, old):
                continue
            if len(item.key) > limits.max_key_bytes or item.size > limits.max_payload_bytes:
                refusal = refusal or TooLarge("a key or value is over the limit of a replica")
                continue
            if old is not None and not item.shadows:
                self._inherit_shadow(item, old)
            growth = item.cost - (old.cost if old else 0)
            excess = self.index.bytes + self._planned_bytes + growth - limits.max_stored_bytes
            if growth <= 0 or excess <= 0 or self._make_room(excess, item, plan):
                self._planned_bytes += growth
                plan[item.key] = item
            elif not (item.rank.dead and (item.until or 0.0) <= self._droppable_by()):
                quota = limits.max_stored_bytes
                refusal = StorageFull(f"a replica's quota of {quota} stored bytes is full")
        if refusal is not None:
            raise refusal

    def _inherit_shadow(self, item: Item, old: Item) -> None:
        """Keep a lasting tombstone in store for `item` if `old` could outlive a brief one."""
        ends_at = self.now() if item.rank.dead else item.until or inf
        outlives = not old.rank.dead and (old.until or inf) > ends_at + BRIEF_TOMBSTONE_S / 2
        if old.shadows or (outlives and old.rank.version != item.rank.version):
            item.shadows = True
            if item.rank.dead:
                item.until = ends_at + TOMBSTONE_S

    def _droppable_by(self) -> float:
        return self.now() + TOMBSTONE_S - BRIEF_TOMBSTONE_S

    def _make_room(self, needed: int, newcomer: Item, plan: _Plan) -> bool:
        """Plan to drop tombstones, those first that would go first, if that frees enough."""
        if needed > self.index.tombstone_bytes:
            return False
        by = min(self._droppable_by(), newcomer.until or 0.0 if newcomer.rank.dead else inf)
        chosen: dict[bytes, Item] = {}
        freed, kept = 0, []
        while freed < needed and (item := self._tombstones.pop(by)) is not None:
            if item.key in plan or item.key in chosen or item.key == newcomer.key:
                kept.append(item)
            else:
                chosen[item.key] = item
                freed += item.cost
        for item in kept + ([*chosen.values()] if freed < needed else []):
            self._tombstones.add(item)
        if freed < needed:
            return False
        plan.update(dict.fromkeys(chosen))
        self._planned_bytes -= freed
        if lasting := sum(item.shadows for item in chosen.values()):
            if not self._stats.tombstones_dropped:
                log.warning(
                    "the quota is full, so the oldest tombstones are dropped early; a peer that "
                    "returns after a long absence may bring deleted keys back"
                )
            self._stats.tombstones_dropped += lasting
        return True

    def _change(self, planner: _Planner, items: Sequence[Item]) -> asyncio.Future[None]:
        """Without a disk, the future is done at once."""
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if self._disk is None:
            plan: _Plan = {}
            try:
                planner(items, plan)
                done.set_result(None)
            except OverlayError as error:
                done.set_exception(error)
            finally:
                self._apply_all(plan)
            return done
        size = sum(item.cost for item in items if item.value is not None)  # not yet on the disk
        if self._queued_bytes + size > self._limits.max_in_flight_bytes and self._queue:
            raise Overloaded("a replica's disk cannot keep up")
        if self._runtime.stopped:
            raise NotRunning("the peer is closed")
        self._queue.append((partial(planner, items), done))
        self._queued_bytes += size
        if self._committer is None:
            self._committer = self._runtime.spawn(self._commit_queue(self._disk))
        return done

    async def _commit_queue(self, disk: Disk) -> None:
        """Commit until nothing waits. All that gathers during one commit shares the next."""
        while self._queue:
            for _ in range(_TURNS_TO_ARRIVE):
                await asyncio.sleep(0)
            batch, self._queue, self._queued_bytes = self._queue, [], 0
            await self._commit(disk, batch)
        self._committer = None

    async def _commit(self, disk: Disk, batch: list[_Change]) -> None:
        plan: _Plan = {}
        refusals: dict[asyncio.Future[None], OverlayError] = {}
        for planner, done in batch:
            try:
                planner(plan)
            except OverlayError as error:
                refusals[done] = error
        try:
            if plan:
                rows = [_row_of(item) for item in plan.values() if item is not None]
                await disk.write(rows, [key for key, item in plan.items() if item is None])
        except OverlayError as error:
            self._abandon(plan)
            if isinstance(error, StorageFull) and len(batch) > 1:
                for change in batch:  # a delete must not fail with the puts beside it
                    await self._commit(disk, [change])
                return
            refusals = {done: error for _, done in batch}
        else:
            self._apply_all(plan)
        for _, done in batch:
            _settle(done, refusals.get(done))

    def _abandon(self, plan: _Plan) -> None:
        self._planned_bytes = 0
        for key, planned in plan.items():
            if (planned is None or planned.rank.dead) and (item := self.get(key)) is not None:
                self._schedule(item)

    def _apply_all(self, plan: _Plan) -> None:
        self._planned_bytes = 0
        for key, item in plan.items():
            self._apply(key, item)
            for listener in self.stored:
                listener(key)

    def _apply(self, key: bytes, item: Item | None) -> None:
        if item is None:
            if (old := self.get(key)) is not None:
                self.index.remove(old)
            return
        if self._disk is not None:
            item.value = None
        self.index.put(item)
        self._schedule(item)

    def _schedule(self, item: Item) -> None:
        if item.until is not None:
            (self._tombstones if item.rank.dead else self._expiring).add(item)
            self._sweep_alarm.set(max(_SWEEP_S, min(item.until - self.now(), _MAX_SLEEP_S)))

    def _clock_moved(self) -> None:
        for item in self.index.items.values():
            item.certain_until = -inf
        if self.index.items:
            self._sweep_alarm.set(_SWEEP_S)

    def _sweep(self) -> None:
        if not self._clock.is_set:
            return
        now, due = self.now(), dict[bytes, Item]()
        for queue in (self._expiring, self._tombstones):
            while len(due) < _SWEEP_BATCH and (item := queue.pop(now)) is not None:
                due[item.key] = item
        if (left_s := min(self._expiring.next_at, self._tombstones.next_at) - now) < inf:
            self._sweep_alarm.set(0.01 if left_s <= 0 else max(_SWEEP_S, min(left_s, _MAX_SLEEP_S)))
        if due:
            self._runtime.spawn(self._retire(list(due.values())))

    async def _retire(self, items: list[Item]) -> None:
        """Free expired values and old tombstones. Reads treat them as gone even if this fails."""
        tombstones = [Entry(i.key, self.stamp(i), b"", i.recent) for i in items if not i.rank.dead]
        await self.forget([item for item in items if item.rank.dead])
        await self.merge(tombstones)


def _row_of(item: Item) -> Row:
    rank, value = item.rank, item.value or b""
    return Row(item.key, rank, item.until, item.size, value, item.shadows, item.epoch, item.recent)


def _item_of(row: Row) -> Item:
    rank = Rank(row.rank.counter, intern(row.rank.writer), row.rank.dead)
    return Item(row.key, rank, row.until, None, row.size, row.shadows, row.epoch, row.recent)


def _settle(done: "asyncio.Future[None]", error: OverlayError | None) -> None:
    if done.done():
        return
    if error is None:
        done.set_result(None)
    else:
        done.set_exception(error)
