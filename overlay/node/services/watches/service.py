"""Opens watches."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

from overlay.core.coordination import hash_of_name
from overlay.node.runtime import Runtime
from overlay.node.service import Service
from overlay.node.services.keyspace import Keyspace
from overlay.node.services.multicast.forest import Forest
from overlay.node.services.watches.follower import Reader
from overlay.node.services.watches.roots import Roots
from overlay.node.services.watches.tree import Changes, WatchTree

_KIND = b"w"


class Watches(Service):
    def __init__(self, runtime: Runtime, forest: Forest, keys: Keyspace) -> None:
        self._stats = runtime.stats
        self._forest = forest
        reader, roots = Reader(runtime, keys), Roots(runtime, keys)
        forest.kinds[_KIND] = partial(WatchTree, runtime, reader, roots, forest.flow)

    @asynccontextmanager
    async def watch(self, key: bytes, timeout_s: float) -> AsyncIterator[Changes]:
        changes = Changes(self._stats)
        async with self._forest.membership(_KIND + hash_of_name(key), key, changes, timeout_s):
            yield changes
