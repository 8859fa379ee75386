"""What a peer holds, by key, in order and by position, with digests that are kept up to date."""

from collections.abc import Iterator
from functools import reduce
from itertools import takewhile
from math import inf
from operator import xor

from msgspec import Struct

from overlay.core.arcs import Arcs, Span
from overlay.core.entries import Rank
from overlay.core.ring import position_of_key
from overlay.node.services.store.sorted_keys import SortedKeys

_BUCKET_SHIFT = 52
_DIGEST_MODULUS = (1 << 61) - 1
_OVERHEAD_BYTES = 400
"""What an entry costs in memory beyond its key and value. It counts against the quota."""


def cost_of(key: bytes, size: int) -> int:
    return len(key) + size + _OVERHEAD_BYTES


class Item(Struct, eq=False, gc=False):
    """The garbage collector does not track it, so a large store makes no long collection."""

    key: bytes
    rank: Rank
    until: float | None
    """When it expires, or is forgotten if it is a tombstone, on this peer's expiry clock."""
    value: bytes | None
    """None while it is on disk only."""
    size: int
    shadows: bool
    epoch: bytes = b""
    recent: bytes = b""
    certain_until: float = -inf
    """Up to when a quorum is known to agree on whether the value has expired."""
    position: int = 0
    digest: int = 0

    def __post_init__(self) -> None:
        self.position = position = position_of_key(self.key)
        # The position is already a hash of the key, so one multiplication mixes in the version.
        version = (self.rank.counter << 1 | self.rank.dead) << 64 | int(self.rank.writer[:16], 16)
        digest = (version + 1) * (position + 1) % _DIGEST_MODULUS
        self.digest = int.from_bytes(self.epoch) * digest % _DIGEST_MODULUS << 61 | digest

    @property
    def cost(self) -> int:
        return cost_of(self.key, self.size)


class Index:
    def __init__(self) -> None:
        self.items: dict[bytes, Item] = {}
        self.bytes = self.tombstone_bytes = 0
        self.values = 0
        """The number of items that are not tombstones."""
        self._buckets: dict[int, dict[bytes, Item]] = {}
        self._digests: dict[int, int] = {}
        self._sorted = SortedKeys()

    def put(self, item: Item) -> None:
        if (old := self.items.get(item.key)) is not None:
            self._count(old, -1)
        else:
            self._sorted.add(item.key)
        self.items[item.key] = item
        self._buckets.setdefault(item.position >> _BUCKET_SHIFT, {})[item.key] = item
        self._count(item, 1)

    def remove(self, item: Item) -> None:
        number = item.position >> _BUCKET_SHIFT
        self._count(item, -1)
        self._sorted.remove(item.key)
        del self.items[item.key], self._buckets[number][item.key]
        if not self._buckets[number]:
            del self._buckets[number], self._digests[number]

    def _count(self, item: Item, sign: int) -> None:
        number = item.position >> _BUCKET_SHIFT
        self._digests[number] = self._digests.get(number, 0) ^ item.digest
        self.bytes += (cost := sign * item.cost)
        if item.rank.dead:
            self.tombstone_bytes += cost
        else:
            self.values += sign

    def within(self, span: Span) -> Iterator[Item]:
        for number in self._numbers(span):
            for item in self._buckets[number].values():
                if span[0] <= item.position <= span[1]:
                    yield item

    def in_order(self, prefix: bytes, start: bytes) -> Iterator[Item]:
        """The items whose keys begin with the prefix, from the key `start` on."""
        keys = self._sorted.starting_at(max(prefix, start))
        return map(self.items.__getitem__, takewhile(lambda key: key.startswith(prefix), keys))

    def holds_any(self, arcs: Arcs) -> bool:
        return bool(self.items) and any(any(self.within(span)) for span in arcs)

    def fingerprint(self, arcs: Arcs) -> bytes:
        """Equal on two peers when they hold the same states of the same keys there."""
        return reduce(xor, map(self._digest, arcs), 0).to_bytes(16)

    def digest(self, span: Span) -> int:
        """As `fingerprint`, but blind to epochs, as releases 0.1.0 and 0.2.0 are."""
        return self._digest(span) & _DIGEST_MODULUS

    def _digest(self, span: Span) -> int:
        edges = span[0] >> _BUCKET_SHIFT, span[1] >> _BUCKET_SHIFT
        digest = 0
        for number in self._numbers(span):
            if number not in edges:
                digest ^= self._digests[number]
                continue
            for item in self._buckets[number].values():
                if span[0] <= item.position <= span[1]:
                    digest ^= item.digest
        return digest

    def _numbers(self, span: Span) -> list[int]:
        numbers = range(span[0] >> _BUCKET_SHIFT, (span[1] >> _BUCKET_SHIFT) + 1)
        if len(numbers) < len(self._buckets):
            return [number for number in numbers if number in self._buckets]
        return [number for number in self._buckets if number in numbers]
