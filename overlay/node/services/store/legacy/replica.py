"""A replica's part in reads and writes: it stores a coordinator's copy, and says what it holds."""

from overlay.core.arcs import includes
from overlay.core.entries import ENTRY, QUESTION, Entry, Holding
from overlay.core.errors import OverlayError, StorageFull, Unavailable
from overlay.core.messages import Forward, encode
from overlay.core.ring import position_of_key
from overlay.node.routing.interface import AsyncResponder
from overlay.node.services.store.legacy.anti_entropy import without_epoch
from overlay.node.services.store.legacy.ownership import Ownership
from overlay.node.services.store.legacy.read_leases import Promises
from overlay.node.services.store.local_storage import LocalStorage


class LocalReplica:
    def __init__(self, storage: LocalStorage, ownership: Ownership, promises: Promises) -> None:
        self._storage = storage
        self._ownership = ownership
        self._promises = promises
        self.services: dict[str, AsyncResponder] = {"copy": self._copy_received, "ask": self._asked}

    async def store(self, entry: Entry, coordinator: str) -> None:
        """Keep a write, and return once it may be acknowledged.

        A delete of a key that is not held here succeeds even without room for the tombstone.
        """
        try:
            await self._storage.merge([without_epoch(entry)])
        except OverlayError as error:
            self._refused(entry, error)
        await self._promises.outlast(self._position(entry), coordinator)

    def _position(self, entry: Entry) -> int:
        item = self._storage.get(entry.key)
        return position_of_key(entry.key) if item is None else item.position

    def _refused(self, entry: Entry, error: OverlayError) -> None:
        if includes(self._ownership.owned, self._position(entry)):
            self._ownership.doubt()  # the other replicas may now be ahead of their owner
        is_absent = entry.stamp.dead and self._storage.get(entry.key) is None
        if not (is_absent and isinstance(error, StorageFull)):
            raise error

    async def _copy_received(self, request: Forward) -> bytes:
        entry = ENTRY.decode(request.payload)
        await self.store(entry, request.origin)
        return self._acknowledge(entry.key)

    def _acknowledge(self, key: bytes) -> bytes:
        item = self._storage.get(key)
        if item is not None and not includes(self._ownership.replicated, item.position):
            self._ownership.update()  # so that repair hands it on
        self._require_replica_of(position_of_key(key) if item is None else item.position)
        return encode(item and self._storage.stamp(item))

    def _require_replica_of(self, position: int) -> None:
        """Refuse a coordinator that, having lost some peers, asks the wrong one."""
        if not self._ownership.is_replica(position):
            raise Unavailable("a peer that was asked is not one of the key's replicas")

    async def _asked(self, request: Forward) -> bytes:
        question = QUESTION.decode(request.payload)
        self._require_replica_of(position := position_of_key(question.key))
        has_history = includes(self._ownership.history, position)
        stamp, known = self._storage.stamp_of(question.key), question.known
        if stamp is None or (known is not None and stamp.rank <= known.rank):
            return encode(Holding(stamp, b"", has_history))
        if (entry := await self._storage.read(question.key)) is None:
            return encode(Holding(None, b"", False))
        return encode(Holding(entry.stamp, entry.value, has_history))
