"""Every message that peers exchange, and its msgpack form.

A message is an array: its tag, then its fields in order. The annotations are the checks, applied
once by the decoder. Extra trailing fields are ignored, so a later release can append some.
A frame with an unknown tag is skipped. Early releases drop the link instead, so a frame that came
later is sent only to a peer that has named its feature.

msgspec checks as it decodes; the `msgpack` package with the same checks takes 1.5 times as long.
"""

from collections.abc import Callable
from typing import Annotated, Generic, Literal, TypeVar, get_args, overload

import msgspec
from msgspec import Meta, Struct

from overlay.core.errors import ProtocolError
from overlay.core.limits import MAX_TIMEOUT_S
from overlay.core.records import Address, Angle, Hop, PeerId, PeerRecord, Radius, Route

T = TypeVar("T")

PROTOCOL_VERSION = 1
LEASES = "leases"
DUPLICATE_IDS = "duplicate-ids"
CHUNKS = "chunks"
TREES = "trees"
CONTACTS = "contacts"
TREE_ACKS = "tree-acks"
DISCOVERY = "discovery"
RELAY = "relay"
SPREAD_SERVICE = "spread"
LOADS = "loads"
"""The features that a `Hello` can name. The first release has none."""
MAX_SPANS = 64
MAX_STATE_BYTES = 16 * 1024
"""What a strategy may keep in a packet."""
CHUNK_BYTES = 64 * 1024
PIECE_BYTES = 32 * 1024
"""The most that one `Relayed` frame holds."""
MAX_BATCH = 256
"""Frames in one WebSocket message."""
MAX_HINTS = 512
"""Records in one frame."""
MAX_NEARBY = 64
MAX_RELAYS = 4
MAX_REPORTED = 32_768
"""Records or ids in one walk message."""

Count = Annotated[int, Meta(ge=0, lt=1 << 62)]
Size = Annotated[float, Meta(ge=1.0, le=1e12)]
Hints = Annotated[list[PeerRecord], Meta(max_length=MAX_HINTS)]
Records = Annotated[list[PeerRecord], Meta(max_length=MAX_REPORTED)]
Seconds = Annotated[float, Meta(ge=0.0, le=MAX_TIMEOUT_S)]
Aim = Literal["key", "id", "address"]
Heading = Literal["gravity", "pressure", "ring", "table", "last"]
Name = Annotated[str, Meta(max_length=32)]
Position = Annotated[int, Meta(ge=0)]
TreeId = Annotated[bytes, Meta(min_length=17, max_length=17)]
Spans = Annotated[list[tuple[Position, Position]], Meta(max_length=MAX_SPANS)]


class Vitals(Struct, frozen=True, array_like=True, gc=False):
    """What neighbours need to know of a peer beyond its record."""

    degree: Count
    spacing: Annotated[float, Meta(ge=0.0, le=1.0)]
    """The mean gap in its ring, as a share of the circle; 0 while unknown."""
    size: Size
    """Its estimate of the number of peers."""
    uptime_ms: Count = 0
    """How long it has been running, by a clock that is never stepped; 0 if it does not say."""
    doubt_ms: Count = 0
    """How much that may lack: a jump of its wall clock that it has not told from a suspend."""
    load: Annotated[float, Meta(ge=0.0, le=1e12)] | None = None
    """The requests that it relays a second. It says so once a neighbour has named `loads`."""


class Steering(Struct, frozen=True, array_like=True, gc=False):
    """What a request carries once a user's strategy has sent it on."""

    hops: Count
    """How many it had made on arriving from the peer that wrote this."""
    state: Annotated[bytes, Meta(max_length=MAX_STATE_BYTES)]
    detour_from: Annotated[float, Meta(ge=0.0)] | None


class Hello(Struct, frozen=True, array_like=True, gc=False):
    """Each side's first word on a link, carried by the handshake."""

    record: PeerRecord
    vitals: Vitals
    incarnation: Count
    """Drawn anew at each start, to tell a restart from a second dial."""
    features: Annotated[tuple[Name, ...], Meta(max_length=64)] = ()
    max_payload_bytes: Count = 0
    max_key_bytes: Count = 0
    """Its two size limits; 0 if it does not say."""
    site: Count | None = None
    """Given by a peer that emulates network conditions; see `core.conditions`."""
    is_outbound_only: bool = False
    """It asks for an access link. Its record is one that early releases decline a link for."""
    takes_outbound: bool | None = None
    """Whether it would be one more peer's gateway. Early releases do not say, and cannot."""
    store_instance: Count = 0
    """Names its copy of the store, for as long as that lasts. 0 if it knows nothing of views."""


class _Frame(Struct, array_like=True, gc=False):
    pass


class Forward(_Frame, tag=1):
    """A request on its way. The sender keeps it until the `Reply` with this tag comes back."""

    tag: Count
    """Odd if a user's call has caused the request, and even if it is upkeep."""
    origin: PeerId
    serial: Count
    """With `origin`, names the request on every path that it takes."""
    timeout_ms: Annotated[int, Meta(ge=0, le=int(MAX_TIMEOUT_S * 1000))]
    hops: Count
    aim: Aim
    target: Annotated[str, Meta(pattern=r"^(?:[0-9a-f]{16}){1,2}\Z")]
    """A key's position or a peer's id, in hex."""
    r: Radius
    theta: Angle
    mode: Heading
    service: Name
    payload: bytes
    trace: Annotated[tuple[Hop, ...], Meta(max_length=65_536)] | None = None
    minimum: Annotated[float, Meta(ge=0.0, le=1e300)] = 0.0
    visits: Annotated[dict[PeerId, Count], Meta(max_length=65_536)] | None = None
    run: Count | None = None
    """The incarnation of the handler's peer, once a copy has been sent straight to it."""
    steering: Steering | None = None


class Reply(_Frame, tag=2):
    """The answer to a `Forward`. With an error code, the payload is the error's text."""

    tag: Count
    payload: bytes
    error: Name | None = None


class Ping(_Frame, tag=3):
    vitals: Vitals


class Pong(_Frame, tag=4):
    """The answer to a `Ping`. Also sent unasked, when the vitals are news."""

    vitals: Vitals


class Moved(_Frame, tag=5):
    record: PeerRecord


class Compare(_Frame, tag=6):
    """Do we know the same peers, among those that should link to both of us?"""

    digest: Count
    hints: Hints


class Introduce(_Frame, tag=7):
    """Peers that the receiver may want to link to."""

    hints: Hints
    differs: bool = False
    """The answer to a `Compare` whose digest did not match."""


class AskRing(_Frame, tag=8):
    """Whom do you know near my position?"""

    hints: Hints


class TellRing(_Frame, tag=9):
    hints: Hints


class Release(_Frame, tag=10):
    """I no longer need this link. Close it unless you do."""

    hints: Hints


class Goodbye(_Frame, tag=11):
    """I am leaving the network."""

    hints: Hints


class Claim(_Frame, tag=12):
    """I own these positions. Note any write to them that another peer coordinates."""

    spans: Spans
    afresh: bool
    """True just before I compare with you, so forget earlier writes. False only narrows a claim."""


class AskLease(_Frame, tag=13):
    token: Count


class TellLease(_Frame, tag=14):
    token: Count
    granted: bool
    """False if the asker has no claim here, or if another peer has written within it."""


class DuplicateId(_Frame, tag=15):
    """A peer at this address has linked to me with your id."""

    address: Address


class Chunk(_Frame, tag=16):
    """A piece of one packed frame. Other frames may come between the pieces."""

    data: memoryview
    is_last: bool


class Graft(_Frame, tag=17):
    """Take me as your child in this tree. Only a refusal is answered."""

    tree: TreeId
    detail: bytes
    by_ring: bool
    insists: bool
    """I have no other way to the root."""


class Prune(_Frame, tag=18):
    """I am no longer your child."""

    tree: TreeId


class Reject(_Frame, tag=19):
    """You are not my child. With an error code, no other parent would do either."""

    tree: TreeId
    error: Name | None = None
    reason: Annotated[str, Meta(max_length=512)] = ""


class Multicast(_Frame, tag=20):
    """What flows along an edge of a tree. Its kind says what the payload is."""

    tree: TreeId
    payload: bytes
    invites: bool = False
    """Take it even if you are not in the tree, and join."""


class TreeAck(_Frame, tag=21):
    """I have received this many bytes of `Multicast` payloads on this link, in all."""

    received_bytes: Count


class Knock(_Frame, tag=22):
    """Be the relay of a circuit with this number, from me to that peer."""

    circuit: Count
    peer: PeerId
    address: Address | None = None
    """If you have no link to it, dial it here."""


class Knocked(_Frame, tag=23):
    """That peer asks for a circuit to you, through me."""

    circuit: Count
    peer: PeerId


class Relayed(_Frame, tag=24):
    """A piece of a message between the two ends of a circuit. Without data, it acknowledges."""

    circuit: Count
    received_bytes: Count
    """Of the other end's data, in all."""
    data: Annotated[bytes, Meta(max_length=PIECE_BYTES)] = b""
    is_last: bool = False


class HangUp(_Frame, tag=25):
    """The circuit has ended, or cannot be had."""

    circuit: Count
    relays: Annotated[list[PeerRecord], Meta(max_length=MAX_RELAYS)] = []
    """Peers that relay for me, and so might for you."""


class Suggest(_Frame, tag=26):
    """Since I hung up on your knock, this peer has come to relay for me."""

    relay: PeerRecord


Frame = (
    Forward
    | Reply
    | Ping
    | Pong
    | Moved
    | Compare
    | Introduce
    | AskRing
    | TellRing
    | Release
    | Goodbye
    | Claim
    | AskLease
    | TellLease
    | DuplicateId
    | Chunk
    | Graft
    | Prune
    | Reject
    | Multicast
    | TreeAck
    | Knock
    | Knocked
    | Relayed
    | HangUp
    | Suggest
)
_ORDERED = Release, Goodbye, Graft, Prune, Reject, Multicast


def may_overtake(frame: Frame, size: int) -> bool:
    """Whether a frame may pass the large ones before it: not if it ends a link, or is a tree's."""
    return size <= CHUNK_BYTES and not isinstance(frame, _ORDERED)


def is_workload(frame: Frame) -> bool:
    """Whether a user's call has caused the frame."""
    if type(frame) is Forward or type(frame) is Reply:
        return frame.tag & 1 == 1
    return type(frame) is Multicast or type(frame) is TreeAck


def may_refuse(frame: Frame) -> bool:
    """Whether a link without room turns a frame away. Its sender then tries again, or says so."""
    if isinstance(frame, Reply):
        return frame.error is None
    return isinstance(frame, Forward | Multicast | Relayed)


class Greeting(Struct, frozen=True, array_like=True):
    """Each end's first message on a circuit. It proves the id, which the relay only names."""

    hello: bytes
    """A packed `Hello`."""
    challenge: Count
    """Drawn by the end that was knocked at."""
    public_key: bytes
    signature: bytes


class WalkPacket(Struct, frozen=True, array_like=True):
    """The exploration packet. A newcomer sends an empty one; the bootstrap peer fills it in."""

    explore: bool = True
    """False asks only who is near the sender's position, which is how split networks meet."""
    visited: Annotated[list[PeerId], Meta(max_length=MAX_REPORTED)] = []
    records: Records = []
    bootstrap: PeerRecord | None = None
    """Where full lists are flushed to, over links. Its address is never dialled."""
    serial: Count = 0
    site: Count | None = None
    address: Address | None = None
    token: Count = 0
    """A newcomer asks to be dialled back at this address, with this token."""


class Run(Struct, frozen=True, array_like=True, order=True):
    """One start of a peer. Of two that run with the same id, the lesser keeps it."""

    outside: bool
    """Whether it has yet to join, or has stopped."""
    started_at_ms: int
    """By its wall clock."""
    incarnation: Count


class WalkReport(Struct, frozen=True, array_like=True):
    """What a walk found. It returns along the chain of requests that carried the packet."""

    state: Literal["done", "starting", "busy"]
    size: Size = 1.0
    records: Records = []
    visited: Count = 0
    run: Run | None = None
    """Given to a sender with the receiver's own id, so that it can tell itself from a copy."""
    site: Count | None = None
    dials_back: bool | None = None
    """Whether the address in the packet is being tried. Early releases do not say."""


class SurveyReply(Struct, frozen=True, array_like=True):
    """What one peer knows that matters to a peer at some other position."""

    size: Size
    core_size: Count
    """Zero unless the peer that answers is in the core."""
    records: Hints


class Promotion(Struct, frozen=True, array_like=True):
    """An invitation to step onto the floor."""

    size: Size
    leader: PeerRecord


class Flush(Struct, frozen=True, array_like=True):
    """A full coordinate list on its way back to the bootstrap peer."""

    serial: Count
    records: Records


class Call(Struct, frozen=True, array_like=True, gc=False):
    """The payload of a request to a user's handler."""

    handler: str
    payload: bytes


class Codec(Generic[T]):
    """Checks bytes from outside against one type."""

    @overload
    def __init__(self, shape: type[T], what: str) -> None: ...
    @overload
    def __init__(self, shape: object, what: str) -> None: ...
    def __init__(self, shape: object, what: str) -> None:
        self._decode: Callable[[bytes | memoryview], T] = msgspec.msgpack.Decoder(shape).decode
        self._what = what

    def decode(self, data: bytes | memoryview) -> T:
        """Decode exactly one such value, or raise `ProtocolError`."""
        try:
            return self._decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise ProtocolError(f"malformed {self._what}: {error}") from None
        except RecursionError:
            raise ProtocolError(f"malformed {self._what}: nested too deeply") from None


encode = msgspec.msgpack.Encoder().encode

ARRAY_HEADERS = [
    bytes([0x90 | count]) if count < 16 else b"\xdc" + count.to_bytes(2, "big")
    for count in range(MAX_BATCH + 1)
]
"""What turns so many encoded frames into one message."""

_KNOWN_TAGS = frozenset(kind.__struct_config__.tag for kind in get_args(Frame))


class _AnyFrame(Struct, array_like=True):
    tag: int


class _FramesCodec(Codec[list[Frame]]):
    """Skips the frames of later releases. A message without any is decoded in one pass."""

    def __init__(self) -> None:
        super().__init__(Annotated[list[Frame], Meta(max_length=MAX_BATCH)], "frame")
        self._split: Codec[list[msgspec.Raw]] = Codec(
            Annotated[list[msgspec.Raw], Meta(max_length=MAX_BATCH)], "frame"
        )
        self._head = Codec(_AnyFrame, "frame")

    def decode(self, data: bytes | memoryview) -> list[Frame]:
        try:
            return self._decode(data)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            frames = self._split.decode(data)
        known = [raw for raw in frames if self._head.decode(bytes(raw)).tag in _KNOWN_TAGS]
        return super().decode(encode(known))


FRAMES: Codec[list[Frame]] = _FramesCodec()
"""One WebSocket message: an array of frames."""
FORWARD = Codec(Forward, "relayed request")
HELLO = Codec(Hello, "hello")
GREETING = Codec(Greeting, "greeting")
WALK_PACKET = Codec(WalkPacket, "walk packet")
WALK_REPORT = Codec(WalkReport, "walk report")
PEER_RECORD = Codec(PeerRecord, "peer record")
ROUTE = Codec(Route, "route")
SURVEY_REPLY = Codec(SurveyReply, "survey")
ADDRESSES: Codec[list[str]] = Codec(Annotated[list[Address], Meta(max_length=256)], "address list")
PROMOTION = Codec(Promotion, "promotion")
FLUSH = Codec(Flush, "coordinate list")
CALL = Codec(Call, "call")
SECONDS: Codec[float] = Codec(Seconds, "duration")
NEARBY: Codec[list[tuple[PeerRecord, float]]] = Codec(
    Annotated[list[tuple[PeerRecord, Seconds]], Meta(max_length=MAX_NEARBY)], "list of nearby peers"
)
