"""The attributes and calls that real and simulated peers share."""

from abc import ABC, abstractmethod

from overlay.core.geometry import Coordinates
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.records import PeerRecord, Route
from overlay.node.node import Node
from overlay.node.stats import Stats


class PeerInterface(ABC):
    @property
    def address(self) -> str:
        """The `host:port` at which other peers and API clients reach this one."""
        return self.record.address

    @property
    def record(self) -> PeerRecord:
        """This peer's full address, as `request` and `find_peer` take it."""
        return self._started().record

    @property
    def coordinates(self) -> Coordinates:
        return self.record.coordinates

    @property
    def neighbors(self) -> list[PeerRecord]:
        """The peers that the topology links this one to."""
        return self._started().neighbors

    @property
    def shortcuts(self) -> list[PeerRecord]:
        """The peers that it is linked to besides, to shorten routes on a wide-area network."""
        return self._started().shortcuts

    @property
    def ready(self) -> bool:
        """Whether the peer has joined, can route, and holds its keys."""
        return self._can_run and self._started().ready

    @property
    def settled(self) -> bool:
        """Whether no work on its links or its radius is pending."""
        return self._can_run and self._started().settled

    @property
    def size_estimate(self) -> float:
        """How many peers this one believes the network has."""
        return self._started().size_estimate

    @property
    def stats(self) -> Stats:
        return self._started().stats

    async def lookup(self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S) -> Route:
        """The route to the peer responsible for `key`. Text is taken as UTF-8."""
        return await self._checked_node().lookup(key, timeout)

    async def find_peer(
        self, peer: str | PeerRecord, *, timeout: float = DEFAULT_TIMEOUT_S
    ) -> Route:
        """The route to a peer, by id or by record. Raises `PeerNotFound` if it is not there."""
        return await self._checked_node().find_peer(peer, timeout)

    async def request(
        self,
        peer: str | PeerRecord,
        name: str,
        payload: bytes = b"",
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> bytes:
        """Run the handler `name` on a peer, at most once, and return its reply.

        Raises `PeerNotFound`, `NoSuchHandler`, `TooLarge` or `HandlerError`; or, if the handler
        may or may not have run, `Unavailable`, `Overloaded` or `Timeout`.
        """
        return await self._checked_node().request(peer, name, payload, timeout)

    async def put(
        self,
        key: str | bytes,
        value: bytes,
        ttl: float | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT_S,
    ) -> None:
        """Store a value, for `ttl` seconds if given. Returns once a majority of replicas has it.

        Raises `TooLarge`, `StorageFull`, `Unavailable`, `Overloaded` or `Timeout`. After any but
        the first, the value may or may not have been stored.
        """
        await self._checked_node().put(key, value, ttl, timeout)

    async def get(self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S) -> bytes | None:
        """The value, or None when there is no such key.

        Raises `Unavailable`, `Overloaded` or `Timeout` when it cannot find out.
        """
        return await self._checked_node().get(key, timeout)

    async def delete(self, key: str | bytes, *, timeout: float = DEFAULT_TIMEOUT_S) -> None:
        """Remove a key's value, if it has one. It is a write, and fails as `put` does."""
        await self._checked_node().delete(key, timeout)

    @property
    def _can_run(self) -> bool:
        return True

    def _checked_node(self) -> Node:
        """The node, for a call."""
        return self._started()

    @abstractmethod
    def _started(self) -> Node:
        """The node, or else `NotRunning`."""
