"""The store, as the services that stand on it see it. A deadline is a time on the node's clock."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Protocol

from overlay.core.entries import Entry, EntryQuery, Stamp
from overlay.core.messages import Forward
from overlay.core.writes import Applied, RequestId


class Keyspace(Protocol):
    acknowledged: list[Callable[[Entry], None]]
    """Called when a write that this peer coordinates is on a majority."""
    stored: list[Callable[[bytes], None]]
    """Called with each key whose copy on this peer has changed."""

    def guard(self, prefix: bytes, admits: Callable[[Entry], bool]) -> None:
        """From now on this peer takes an entry whose key starts so only if `admits` says yes."""

    async def get(self, key: bytes, patient: bool, timeout_s: float) -> bytes | None: ...

    async def read(self, query: EntryQuery, deadline: float, patient: bool = True) -> Entry | None:
        """The newest entry, which may be a tombstone."""

    async def peek(self, keys: Sequence[bytes]) -> dict[bytes, Stamp | None]:
        """The newest stamp of each of these keys for which this peer's own copy can be trusted.

        It costs one read lease however many there are. Raises `Unavailable`.
        """

    async def write(
        self,
        key: bytes,
        value: bytes | None,
        ttl_s: float | None,
        expected: bytes | None,
        patient: bool,
        timeout_s: float,
        named: RequestId | None = None,
    ) -> bytes:
        """Put, or with None delete, if the key is as `Write.expected`. Returns the new version."""

    def transform(
        self, request: Forward, key: bytes, change: Callable[[Entry | None], Applied]
    ) -> Awaitable[bytes]:
        """Serve a request at the key's owner by one turn, as a write is. It may be applied twice.

        Raises `Unsupported` if the key has a replica of an earlier release.
        """

    async def write_as(self, version: bytes, key: bytes, value: bytes, deadline: float) -> None:
        """Have a majority hold this version or a greater one."""
