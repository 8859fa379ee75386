"""Brings two peers' copies of an arc together, sending only what differs.

They compare a digest of the arc. Where it differs they list their versions, or split the arc and
compare again if the list would be long.
"""

import asyncio
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from msgspec.structs import replace

from overlay.core.arcs import Arcs, Span, difference, includes, intersection, split, union
from overlay.core.bounds import BoundedDict
from overlay.core.entries import (
    BRIEF_TOMBSTONE_S,
    DIGEST,
    DIGEST_REPLY,
    ENTRIES,
    KEYS,
    MAX_LISTED,
    SPANS,
    SPREAD,
    Digest,
    DigestReply,
    Entry,
    Rank,
    Spread,
    Stamp,
)
from overlay.core.errors import (
    NotRunning,
    OverlayError,
    ProtocolError,
    StorageFull,
    TooLarge,
    Unavailable,
)
from overlay.core.messages import SPREAD_SERVICE, Forward, encode
from overlay.core.ring import position_of_key
from overlay.node.routing.interface import SILENT, AsyncResponder, Neighbor, Routing
from overlay.node.runtime import Runtime
from overlay.node.services.store.legacy.ownership import Ownership
from overlay.node.services.store.local_storage import LocalStorage

T = TypeVar("T")

_CALL_TIMEOUT_S = 120.0
"""Time for the largest value over a slow link. A dead peer ends a call much sooner."""
_LISTING = 64
_SPLIT = 16
_MAX_OVERSIZED = 4096


@dataclass(slots=True)
class Comparison:
    """How the other peer's copy differs from ours."""

    ours: Arcs
    theirs: Arcs = field(default_factory=list)
    """Where each of the two had the history."""
    outdated: list[bytes] = field(default_factory=list)
    absent: list[bytes] = field(default_factory=list)
    """The keys that it holds an older version of, and those that it does not hold."""
    refusal: StorageFull | TooLarge | None = None
    """Why this peer could not keep all that was newer there."""


class AntiEntropy:
    def __init__(
        self, runtime: Runtime, routing: Routing, storage: LocalStorage, ownership: Ownership
    ) -> None:
        self._runtime = runtime
        self._table = routing.table
        self._routing = routing
        self._limits = runtime.limits
        self._storage = storage
        self._ownership = ownership
        self._oversized = BoundedDict[bytes, Rank](_MAX_OVERSIZED)
        """Versions that are over this peer's limit, and need not be fetched again to see that."""
        self.leaving = False
        self.services: dict[str, AsyncResponder] = {
            "digest": self._digest_received,
            "push": self._pushed,
            "pull": self._pulled,
            "vouch": self._history_received,
            SPREAD_SERVICE: self._spread_asked,
        }

    async def pull(self, peer_id: str, arcs: Arcs) -> Comparison:
        """Take what the peer has that is newer, as far as it fits."""
        comparison = await self._compare_all(peer_id, arcs, pull=True)
        if comparison.refusal is None:
            self._ownership.gain_history(comparison.theirs)
        return comparison

    async def push(self, peer_id: str, comparison: Comparison) -> None:
        """Send what is newer here. If some of it does not fit, the rest is sent before raising."""
        # A full peer still has room for a tombstone in a value's place, but for no new key.
        refusal = await self._send(peer_id, comparison.outdated, persist=True)
        refusal = await self._send(peer_id, comparison.absent, persist=False) or refusal
        if refusal is not None:
            raise refusal
        if unknown := difference(comparison.ours, comparison.theirs):
            await self._call(peer_id, "vouch", unknown)

    async def give(self, peer_id: str, arcs: Arcs) -> None:
        """Send what is newer here, and take nothing."""
        await self.push(peer_id, await self._compare_all(peer_id, arcs, pull=False))

    async def give_each(self, peer_ids: Sequence[str], arcs: Arcs) -> int:
        """Give to several peers at once, and return how many of them took it all."""
        gifts = [self._runtime.spawn(self.give(peer_id, arcs)) for peer_id in peer_ids]
        return (await asyncio.gather(*gifts, return_exceptions=True)).count(None)

    async def ask_to_give(self, giver: str, peer_ids: list[str], arcs: Arcs) -> None:
        await self._call(giver, SPREAD_SERVICE, Spread(arcs, peer_ids))

    async def unless_silent(self, neighbor: Neighbor, work: Coroutine[Any, Any, T]) -> T:
        """Await an exchange with a neighbour for as long as it shows signs of life."""
        task = self._runtime.spawn(work)
        try:
            while not task.done():
                if neighbor.health == SILENT:
                    raise Unavailable(f"{neighbor.id} has fallen silent")
                await self._runtime.first([task], 0.1)
        finally:
            task.cancel()
        return task.result()

    async def _send(self, peer_id: str, keys: list[bytes], *, persist: bool) -> OverlayError | None:
        refusal: OverlayError | None = None
        if keys and (neighbor := self._table.get(peer_id)) is not None:
            items = filter(None, map(self._storage.get, keys))
            oversized = {i.key for i in items if not neighbor.can_store(len(i.key), i.size)}
            if oversized:
                refusal = TooLarge("a key or value is over the limit of a replica")
                keys = [key for key in keys if key not in oversized]
        done = 0
        while done < len(keys) and (persist or not isinstance(refusal, StorageFull)):
            entries, count = await self._storage.read_batch(keys[done : done + MAX_LISTED])
            try:
                await self._call(peer_id, "push", entries)
            except (StorageFull, TooLarge) as error:
                refusal = error
            done += count
        return refusal

    async def _compare_all(self, peer_id: str, arcs: Arcs, *, pull: bool) -> Comparison:
        comparison = Comparison(self._ownership.history_within(arcs))
        for span in arcs:
            reply = await self._compare(peer_id, span, comparison, pull)
            history = intersection(union(reply.history, []), [span])
            comparison.theirs = union(comparison.theirs, history)
        return comparison

    async def _compare(
        self, peer_id: str, span: Span, found: Comparison, pull: bool
    ) -> DigestReply:
        storage = self._storage
        digest = Digest(*span, storage.index.digest(span), pull)
        reply = DIGEST_REPLY.decode(await self._call(peer_id, "digest", digest))
        if reply.listing is not None:
            theirs = dict(reply.listing)
            for item in storage.index.within(span):
                if _outranks(storage.stamp(item), theirs.get(item.key)):
                    (found.outdated if item.key in theirs else found.absent).append(item.key)
            if pull:
                wanted = [key for key, stamp in theirs.items() if self._wants(key, stamp, found)]
                await self._fetch(peer_id, wanted, found)
        elif not reply.same and (pull or any(storage.index.within(span))):
            if span[0] == span[1]:
                raise ProtocolError(f"{peer_id} will not list the keys at one position")
            for part in split(span, _SPLIT):
                await self._compare(peer_id, part, found, pull)
        return reply

    def _wants(self, key: bytes, stamp: Stamp, found: Comparison) -> bool:
        ours = self._storage.stamp_of(key)
        if not _outranks(stamp, ours) or (ours is None and isinstance(found.refusal, StorageFull)):
            return False
        if self._oversized.get(key) == stamp.rank:
            found.refusal = found.refusal or TooLarge("a value is over the limit of its owner")
            return False
        return True

    async def _fetch(self, peer_id: str, keys: list[bytes], found: Comparison) -> None:
        while keys:
            entries = ENTRIES.decode(await self._call(peer_id, "pull", keys))
            if not entries or entries[-1].key not in keys:
                return
            try:
                await self._take(entries)
            except StorageFull as error:
                found.refusal = error
            except TooLarge as error:
                found.refusal = found.refusal or error
            keys = keys[keys.index(entries[-1].key) + 1 :]

    async def _take(self, entries: list[Entry]) -> None:
        get, owned = self._storage.get, self._ownership.owned
        entries = list(map(without_epoch, entries))
        before = [get(entry.key) for entry in entries]
        freeing, others = list[Entry](), list[Entry]()
        for entry, old in zip(entries, before, strict=True):
            (freeing if entry.stamp.dead and old else others).append(entry)
            if len(entry.value) > self._limits.max_payload_bytes:
                self._oversized[entry.key] = entry.stamp.rank
        try:
            for group in filter(None, (freeing, others)):  # a full disk takes only the first
                await self._storage.merge(group)
        except OverlayError:
            if any(includes(owned, position_of_key(entry.key)) for entry in entries):
                self._ownership.doubt()
            raise
        finally:
            kept = (
                get(e.key) for e, old in zip(entries, before, strict=True) if get(e.key) is not old
            )
            if any(item and includes(owned, item.position) for item in kept):
                self._ownership.note_news()
            else:
                self._ownership.update()

    async def _call(self, peer_id: str, service: str, message: object) -> bytes:
        return await self._routing.call(peer_id, service, encode(message), _CALL_TIMEOUT_S)

    def _refuse_if_leaving(self) -> None:
        if self.leaving:
            raise NotRunning("the peer is leaving")

    async def _digest_received(self, request: Forward) -> bytes:
        self._refuse_if_leaving()
        theirs, storage = DIGEST.decode(request.payload), self._storage
        span = theirs.first, theirs.last
        same, listing = storage.index.digest(span) == theirs.digest, None
        if (
            not same
            and len(few := list(islice(storage.index.within(span), _LISTING + 1))) <= _LISTING
        ):
            listing = [(item.key, storage.stamp(item)) for item in few]
        history = self._ownership.history_within(union([span], []))
        if same and theirs.pulls:
            self._pass_on_empty_history(history)
        return encode(DigestReply(same, listing, history))

    def _pass_on_empty_history(self, history: Arcs) -> None:
        """Drop the history of empty arcs that a newcomer is taking. They need no hand-off."""
        ownership, index = self._ownership, self._storage.index
        foreign = difference(history, ownership.replicated)
        if empty := [span for span in foreign if not any(index.within(span))]:
            ownership.history = difference(ownership.history, empty)

    async def _pushed(self, request: Forward) -> bytes:
        self._refuse_if_leaving()
        await self._take(ENTRIES.decode(request.payload))
        return b""

    async def _pulled(self, request: Forward) -> bytes:
        entries, _ = await self._storage.read_batch(KEYS.decode(request.payload))
        return encode(entries)

    async def _spread_asked(self, request: Forward) -> bytes:
        spread = SPREAD.decode(request.payload)
        await self.give_each(spread.peers, union(spread.spans, []))
        return b""

    async def _history_received(self, request: Forward) -> bytes:
        self._refuse_if_leaving()
        self._ownership.gain_history(union(SPANS.decode(request.payload), []))
        return b""


def without_epoch(entry: Entry) -> Entry:
    """The entry as an old peer would pass it on, so that only its version decides."""
    if not entry.stamp.epoch:
        return entry
    return replace(entry, stamp=replace(entry.stamp, epoch=b""))


def _outranks(stamp: Stamp, other: Stamp | None) -> bool:
    if other is None:
        # Replicas forget a tombstone at slightly different times, and must not revive it.
        return not stamp.dead or (stamp.ttl_s or 0.0) > BRIEF_TOMBSTONE_S
    return stamp.rank > other.rank
