"""A replica's side of the protocol. It serves only the ballot that it has promised last."""

import asyncio
from collections.abc import Callable, Sequence
from itertools import islice

from overlay.core.arcs import Arcs, difference, intersection, union
from overlay.core.entries import KEYS, Entry, is_same
from overlay.core.errors import Conflict, OverlayError, StorageFull, Unavailable
from overlay.core.messages import Forward, encode
from overlay.core.ring import position_of_key
from overlay.core.scans import REPLICA_SCAN, KeyList, Listed, bounded
from overlay.core.views import ACCEPT, CLAIM, COPY, READ, SURVEY, Listing, Promise, arcs_of
from overlay.node.routing.interface import Answer, Routing
from overlay.node.services.store.leases import Grants
from overlay.node.services.store.local_storage import LocalStorage
from overlay.node.services.store.view_record import ViewRecord

MAX_STAMPS = 64
"""With more keys in a span, it is split and compared again."""
HOLDS_NOTHING = b"\x00"


class Replica:
    def __init__(
        self, routing: Routing, record: ViewRecord, storage: LocalStorage, grants: Grants
    ) -> None:
        self._record = record
        self._storage = storage
        self._grants = grants
        self.keeps_keys = False
        """Set for a peer that leaves, and will want its keys if it comes back."""
        self.legacy_history: Callable[[], Arcs] = list
        self.has_former_ring: Callable[[], bool] = bool
        self.accepted: list[Callable[[Arcs], None]] = []
        routing.serve("prepare", self._prepare)
        routing.serve("accept", self._accept)
        routing.serve("lease", self._lease)
        routing.serve("store", self._store, perishable=True)
        routing.serve("read", self._read)
        routing.serve("list", self._list)
        routing.serve("list-keys", self._list_keys)
        routing.serve("fetch", self._fetch)

    async def store_own(self, ballot: int, entries: Sequence[Entry]) -> bytes | OverlayError:
        """Keep a `Copy` from this very peer, and return the outcome."""
        try:
            return await self._once_kept(entries, self._keep(ballot, entries))
        except OverlayError as error:
            return error

    def _keep(self, ballot: int, entries: Sequence[Entry]) -> asyncio.Future[None]:
        for entry in entries:
            held = self._storage.get(entry.key)
            position = position_of_key(entry.key) if held is None else held.position
            self._require(ballot, self._record.at(position).promised)
        return self._storage.merge(entries)

    async def _once_kept(self, entries: Sequence[Entry], kept: asyncio.Future[None]) -> bytes:
        try:
            await kept
        except StorageFull:
            if len(entries) > 1 or not entries[0].stamp.dead or self._storage.get(entries[0].key):
                raise
            return HOLDS_NOTHING
        return b""

    def _reply(self, body: bytes) -> bytes:
        return self._record.member.instance.to_bytes(8) + body

    def _require(self, ballot: int, promised: int) -> None:
        if promised > ballot:
            raise Conflict("a replica has a later coordinator")
        if promised < ballot:
            raise Unavailable("a replica has missed its coordinator's election")

    def _require_throughout(self, ballot: int, arcs: Arcs) -> None:
        for piece in self._record.within(arcs):
            self._require(ballot, piece.promised)

    async def _durable(self) -> None:
        """Wait until the promises are on disk, and all that was taken before them shows."""
        await self._record.saved()
        await self._storage.flushed()

    async def _prepare(self, request: Forward) -> bytes:
        claim, record = CLAIM.decode(request.payload), self._record
        arcs = union(claim.spans, [])
        if record.promise(claim.ballot, arcs):
            await self._durable()
        leases, history = self._grants.running(arcs), intersection(self.legacy_history(), arcs)
        upgrade = record.is_upgraded, record.is_upgraded and self.has_former_ring()
        return self._reply(encode(Promise(record.within(arcs), leases, history, *upgrade)))

    async def _accept(self, request: Forward) -> bytes:
        accept, record, index = ACCEPT.decode(request.payload), self._record, self._storage.index
        if not record.accept(accept.pieces):
            raise Conflict("a replica has a later coordinator")
        arcs = arcs_of(accept.pieces)
        for listener in self.accepted:
            listener(arcs)
        if accept.releases and not self.keeps_keys:
            # Where its own ring makes it a replica, nobody can make it drop a key.
            spans = difference(arcs, union(record.naming_me(), record.nearby()))
            await self._storage.forget([i for s in spans for i in index.within(s)])
        await self._durable()
        return self._reply(encode(index.fingerprint(arcs) == accept.digest))

    async def _lease(self, request: Forward) -> bytes:
        claim = CLAIM.decode(request.payload)
        arcs = union(claim.spans, [])
        self._require_throughout(claim.ballot, arcs)
        self._grants.grant(request.origin, arcs)
        return self._reply(b"")

    def _store(self, request: Forward) -> Answer:
        copy = COPY.decode(request.payload)
        kept = self._keep(copy.ballot, copy.entries)
        if kept.done() and not kept.exception():
            return self._reply(b"")
        return self._reply_once_kept(copy.entries, kept)

    async def _reply_once_kept(self, entries: Sequence[Entry], kept: asyncio.Future[None]) -> bytes:
        return self._reply(await self._once_kept(entries, kept))

    async def _read(self, request: Forward) -> bytes:
        read, storage = READ.decode(request.payload), self._storage
        position = position_of_key(read.key)
        self._require(read.ballot, self._record.at(position).promised)
        await self._durable()
        entry = storage.head(read.key)
        if entry is not None and not is_same(entry.stamp, read.known):
            entry = await storage.read(read.key)
        self._require(read.ballot, self._record.at(position).promised)
        return self._reply(encode(entry))

    async def _list(self, request: Forward) -> bytes:
        survey, storage = SURVEY.decode(request.payload), self._storage
        arcs = union([(survey.first, survey.last)], [])
        await self._durable()
        self._require_throughout(survey.ballot, arcs)
        if storage.index.fingerprint(arcs) == survey.digest:
            return self._reply(encode(Listing(True, None)))
        items = list(islice(storage.index.within((survey.first, survey.last)), MAX_STAMPS + 1))
        stamps = None if len(items) > MAX_STAMPS else [(i.key, storage.stamp(i)) for i in items]
        return self._reply(encode(Listing(False, stamps)))

    async def _list_keys(self, request: Forward) -> bytes:
        """Look at the first keys of the range wherever they lie, so that the work is bounded."""
        scan, index = REPLICA_SCAN.decode(request.payload), self._storage.index
        await self._durable()
        self._require_throughout(scan.ballot, union([(scan.first, scan.last)], []))
        listed = (
            Listed(item.key, item.size, item.digest.to_bytes(16) if item.rank.dead else b"")
            for item in index.in_order(scan.range.prefix, scan.range.start)
        )
        seen = bounded(listed, scan.range.count, scan.range.end)
        here = [k for k in seen.keys if scan.first <= index.items[k.key].position <= scan.last]
        return self._reply(encode(KeyList(here, seen.end)))

    async def _fetch(self, request: Forward) -> bytes:
        entries, _ = await self._storage.read_batch(KEYS.decode(request.payload))
        return self._reply(encode(entries))
