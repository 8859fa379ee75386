"""The JSON bodies of the HTTP API. The server, the client and the OpenAPI document share them."""

from typing import Annotated, Self

from msgspec import Meta, Struct, field
from msgspec.structs import astuple

from overlay.core.records import (
    Address,
    Angle,
    Announcement,
    Hop,
    LockHolder,
    Mode,
    PeerId,
    PeerRecord,
    Radius,
    Route,
    VersionedValue,
)
from overlay.core.scans import Page
from overlay.node.stats import Traffic

NO_VALUE = "none"
"""The `if_version` of a put that asks for a key without a value."""


class PeerView(Struct, frozen=True):
    """A peer's id, where it listens, and its place on the disc."""

    id: PeerId
    address: Address
    r: Radius
    theta: Angle
    disc_radius: Radius

    @property
    def record(self) -> PeerRecord:
        return PeerRecord(self.id, self.address, self.r, self.theta, self.disc_radius)


class Counters(Struct, frozen=True):
    """Totals since the peer started. `dropped` is by error code and `moves` by rule."""

    originated: int
    forwarded: int
    delivered: int
    rerouted: int
    pressure_entries: int
    evictions: int
    dropped: dict[str, int]
    moves: dict[str, int]
    partitions: int = 0
    tombstones_dropped: int = 0
    isolations: int = 0
    announcements_lapsed: int = 0
    signed_unbound: int = 0
    forwarded_for_callers: int = 0
    routing_errors: int = 0
    traffic: Traffic = field(default_factory=Traffic)


class Status(PeerView, frozen=True):
    """What a peer says of itself."""

    in_core: bool
    network: str
    topology: str
    forwarding: str
    ready: bool
    settled: bool
    size_estimate: float
    neighbors: list[PeerId]
    stats: Counters
    keys: int = 0
    """The values that it holds, as their owner or as a replica."""
    stored_bytes: int = 0
    cut_off: bool = False
    """Whether it is waiting for a majority of some key's replicas, which fell silent."""
    conditions: list[str] = []
    """The network conditions that it emulates, in words."""
    app_error: str | None = None
    """What its app raised, if that has failed."""
    shortcuts: list[PeerId] = []
    """The peers that it is linked to beyond its neighbours, to shorten routes."""
    outbound_only: bool = False
    """Whether it has failed its dial-back. Its neighbours are then its gateways."""
    outbound_peers: list[PeerId] = []
    """The outbound-only peers that it is a gateway for."""
    isolated: bool = False
    """Whether it has lost touch with all its neighbours, or with all its gateways."""
    routing_error: str | None = None
    """The first failure of a user's strategy or topology on this peer."""


class Holdings(Struct, frozen=True):
    """The position (in hex), counter and writer of each entry that a peer holds."""

    entries: list[tuple[str, int, str]]


class Neighbors(Struct, frozen=True):
    """The peers at the other ends of this peer's links."""

    neighbors: list[PeerView]


class HopView(Struct, frozen=True):
    """One peer on a route, the distance left from it, and how the message was sent to it."""

    id: PeerId
    r: Radius
    theta: Angle
    distance: float
    mode: Mode


class RouteView(Struct, frozen=True):
    """Where a lookup ended, and how it got there. `path` includes both ends."""

    peer: PeerView
    path: list[PeerId]
    hops: int
    trace: list[HopView]
    messages: int | None = None
    """The queries and answers of an iterative lookup, whose hops are its rounds."""

    @classmethod
    def of(cls, route: Route) -> Self:
        trace = [HopView(*astuple(hop)) for hop in route.trace]
        return cls(PeerView(*astuple(route.peer)), route.path, route.hops, trace, route.messages)

    @property
    def route(self) -> Route:
        trace = tuple(Hop(*astuple(hop)) for hop in self.trace)
        return Route(self.peer.record, trace, self.messages)


class KeyState(Struct, frozen=True):
    """`entry` is null while the key has no value."""

    entry: VersionedValue | None


class Written(Struct, frozen=True):
    """What a conditional write that has won made of its key."""

    version: str
    ttl: float | None


class Holder(Struct, frozen=True):
    """`holder` is null while nobody holds the lock."""

    holder: LockHolder | None


class KeyEntry(Struct, frozen=True):
    """A key, and what a read of it has given."""

    key: bytes
    entry: VersionedValue


class PageView(Struct, frozen=True):
    """Some keys in order. `next` is the start of the next page in hexadecimal, or null."""

    entries: list[KeyEntry]
    next: Annotated[str, Meta(pattern=r"^([0-9a-f]{2})*\Z")] | None

    @classmethod
    def of(cls, page: Page) -> Self:
        start = None if page.next is None else page.next.hex()
        return cls([KeyEntry(*each) for each in page.entries], start)

    @property
    def page(self) -> Page:
        start = None if self.next is None else bytes.fromhex(self.next)
        return Page([(each.key, each.entry) for each in self.entries], start)


class Announcements(Struct, frozen=True):
    """Those under one name, in random order."""

    announcements: list[Announcement]


class Probe(Struct, frozen=True):
    """A check that passed, or a write that was acknowledged."""

    ok: bool
