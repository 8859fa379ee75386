"""What a peer announces about itself, and what calls give back."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from msgspec.structs import astuple

from overlay.core.geometry import MAX_ANGLE, MAX_RADIUS, Coordinates
from overlay.core.ring import position_of_id

PeerId = Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
Address = Annotated[str, Meta(max_length=262, pattern=r"^[0-9A-Za-z._:%\[\]-]+:[0-9]{1,5}\Z")]
Radius = Annotated[float, Meta(ge=0.0, le=MAX_RADIUS)]
Angle = Annotated[float, Meta(ge=0.0, le=MAX_ANGLE)]

NO_ADDRESS = "outbound-only.invalid:1"
"""Stands in the record of a peer that opens no port. Such a name never resolves (RFC 6761)."""

Mode = Literal["origin", "gravity", "pressure", "ring", "table", "last", "round"]


class _Record(Struct, frozen=True, gc=False):
    def __hash__(self) -> int:
        """Hash the fields alone. msgspec's hash takes in addresses, so sets would not replay."""
        return hash(tuple([field for field in astuple(self) if field is not None]))


class PeerRecord(_Record, frozen=True, array_like=True, gc=False):
    """A peer's id, where it listens, and its place on the disc."""

    id: PeerId
    address: Address
    r: Radius
    theta: Angle
    disc_radius: Radius
    """R at this peer's last draw."""

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.r, self.theta)

    @property
    def position(self) -> int:
        """Its place among the keys, from 0 to 2⁶⁴ − 1."""
        return position_of_id(self.id)

    @property
    def listens(self) -> bool:
        return self.address != NO_ADDRESS

    @property
    def in_core(self) -> bool:
        """Whether the peer sits on the floor, r = R/2, of the resilient topology."""
        return self.r * 2 == self.disc_radius


class Hop(_Record, frozen=True, array_like=True, gc=False):
    """One peer on a route."""

    id: PeerId
    r: Radius
    theta: Angle
    distance: Annotated[float, Meta(ge=0.0, le=2 * MAX_RADIUS + 1)]
    """Hyperbolic distance left to the target. A key's target is its angle on the rim."""
    mode: Mode
    """How the message was sent to this peer."""


class Route(_Record, frozen=True, array_like=True):
    """Where a lookup ended, and how it got there."""

    peer: PeerRecord
    trace: Annotated[tuple[Hop, ...], Meta(min_length=1, max_length=65_536)]
    messages: int | None = None
    """The queries and answers of an iterative lookup, whose hops are its rounds. Otherwise None."""

    @property
    def path(self) -> list[str]:
        """The ids on the way, both ends included."""
        return [hop.id for hop in self.trace]

    @property
    def hops(self) -> int:
        return len(self.trace) - 1


class Message(_Record, frozen=True, gc=False):
    """What a handler receives."""

    sender: str
    """The id of the peer that made the request."""
    payload: bytes
    verified: bool = False
    """Whether it came in private, so that the sender is proved and nobody else has read it."""


class VersionedValue(_Record, frozen=True, gc=False):
    """A key's value, and the version that a conditional write can name."""

    value: bytes
    version: str
    """Opaque text. Of two versions of one key, the later sorts after the earlier."""
    ttl: float | None
    """The seconds that it had left, or None if it does not expire."""


class Announcement(_Record, frozen=True, gc=False):
    """A peer that was found under a name."""

    peer: str
    """Its id."""
    payload: bytes


class TopicMessage(_Record, frozen=True, gc=False):
    """What a subscriber receives."""

    sender: str
    payload: bytes
    missed: int | None
    """How many messages this subscriber lost just before this one; None if that is unknown."""


class LockHolder(_Record, frozen=True, gc=False):
    """Who holds a lock."""

    peer: str
    """The id of the peer through which it was last claimed or renewed."""
    token: int
    value: bytes
    """What the holder has passed to `lock`."""
    ttl: float
    """The seconds that its lease had left."""


class TreePlace(Struct, frozen=True):
    """Where a peer stands in a topic's tree."""

    is_root: bool
    parent: PeerId | None
    children: list[PeerId]
    subscribers: int
    """Its own."""


class AppStatus(Struct, frozen=True):
    """What has become of a peer's app."""

    state: Literal["running", "returned", "failed"]
    result: Any = None
    """What its `main` returned, as JSON would hold it."""
    error: str | None = None


class Problem(Struct, frozen=True):
    """`code` is stable and meant for programs; `message` is meant for people."""

    code: str
    message: str


class Failure(Struct, frozen=True):
    """The body of every HTTP error response."""

    error: Problem
