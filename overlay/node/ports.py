"""What a node needs from the world. HTTP and the simulator each provide all of it."""

import asyncio
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from overlay.core.entries import Rank
from overlay.core.messages import Frame, Hello, WalkPacket, WalkReport


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    """Monotonic time, best if it counts a suspend. An asyncio event loop is one that does not."""

    def time(self) -> float: ...

    def call_later(self, delay: float, callback: Callable[[], object], /) -> Timer: ...


class Link(Protocol):
    """A reliable, two-way stream of frames to one peer whose id is proved.

    They arrive in order, except that one which `may_overtake` can pass a large one.
    """

    @property
    def dialed(self) -> bool:
        """Whether this side opened the link."""

    @property
    def queued_bytes(self) -> int:
        """What has been sent, and still waits at this end."""

    def send(self, frame: Frame, /) -> bool:
        """Queue a frame without waiting.

        False means that there is no room, and that the frame is one which a link `may_refuse`.
        Other frames have headroom beyond that, and a link that exhausts it too is closed.
        A link that is broken takes every frame and loses it: `link_lost` is on its way.
        """

    def close(self) -> None:
        """Send what is queued if that is quick, then close. The receiver hears nothing more."""


class Receiver(Protocol):
    """The node's end of one link. Never called from within `Link.send` or `Link.close`."""

    def frame_received(self, frame: Frame, /) -> None:
        """Take a frame. A `ProtocolError` drops the link, and `link_lost` then follows."""

    def bytes_received(self) -> None:
        """Note that part of a message has arrived, and that the rest is on its way."""

    def link_lost(self) -> None:
        """Note that the other side has closed the link, or that it has broken."""


class Host(Protocol):
    """The node, as its transport sees it."""

    def greeting(self) -> Hello | None:
        """What to say in a handshake now, or None if no link is accepted at present."""

    def link_opened(self, link: Link, theirs: Hello, ours: Hello) -> Receiver | None:
        """Take a link whose handshake, in either direction, has proved `theirs.record.id`.

        None declines the link, and the transport closes it.
        """

    def dialed_back(self, token: int) -> None:
        """Take a token that has reached this peer's port. Nothing about its sender is proved."""

    async def walk_received(self, sender: str, packet: WalkPacket) -> WalkReport:
        """Serve one hop of an exploration walk for the peer with the proved id `sender`."""


class Transport(Protocol):
    """Reaches other peers. The node bounds each call by cancelling it."""

    async def resolve(self, address: str) -> list[str]:
        """Every address that a name stands for. Raises `Unreachable`."""

    async def dial(self, address: str) -> str:
        """Open a link, hand it to `Host.link_opened`, and return the id found there.

        Raises `Unreachable`, `Refused` or `ProtocolError`. A plain `Unreachable` means that the
        machine answered and no peer did; `HostUnreachable` says nothing about the peer.
        """

    async def walk(self, address: str, packet: WalkPacket) -> tuple[str, WalkReport]:
        """Pass a packet on; return the id found there (it may be our own) and its report.

        Raises `Unreachable`, `Refused` or `ProtocolError`.
        """

    async def dial_back(self, address: str, token: int) -> None:
        """Give the token to `Host.dialed_back` there. Raises as `walk` does."""


class Cipher(Protocol):
    """One end of a TLS session, without a socket."""

    @property
    def is_established(self) -> bool:
        """Whether the other side has proved its key. Until then nothing may be written."""

    @property
    def has_agreed_terms(self) -> bool:
        """Whether the handshake has proved the terms too. Release 0.2.0 knows of none."""

    @property
    def records(self) -> int:
        """How many records it has sent, or received if those are more."""

    def write(self, plaintext: bytes | memoryview, /) -> None:
        """Encrypt some bytes, of which there must be at least one."""

    def drain(self) -> bytes:
        """What is to be sent to the other side."""

    def feed(self, ciphertext: bytes | memoryview, /) -> bytes:
        """The plaintext that this completes. Raises `Tampered`."""


class StartTls(Protocol):
    async def __call__(
        self,
        plain: asyncio.Transport,
        context: object,
        *,
        is_server: bool,
        hostname: str | None,
        timeout_s: float,
        received: bytes,
    ) -> asyncio.Transport:
        """Run TLS with a user's `SSLContext` over `plain`, which has `received` the first bytes."""


class Keyring(Protocol):
    """The peer's own key, and the checks of what claims to come from another's."""

    @property
    def network(self) -> str:
        """The name of the network that the key is used in. What it proves holds only there."""

    @property
    def public_key(self) -> bytes: ...

    @property
    def certificate(self) -> bytes: ...

    @property
    def start_tls(self) -> StartTls: ...

    def sign(self, data: bytes) -> bytes: ...

    def verify(self, peer_id: str, public_key: bytes, signature: bytes, data: bytes) -> bool:
        """Whether the key is that peer's, and has signed the data."""

    def cipher(self, peer_id: str, certificate: bytes, is_client: bool, terms: bytes) -> Cipher:
        """A session that only that peer can complete, and only if it names no other `terms`.

        Raises `Tampered` for another's key.
        """


class Row(NamedTuple):
    key: bytes
    rank: Rank
    until: float | None
    """When it expires or is forgotten, by the expiry clock that `ClockRecord` describes."""
    size: int
    value: bytes
    shadows: bool = True
    """Whether it replaced a version that could outlive it on some other replica."""
    epoch: bytes = b""
    """The coordinator's term that wrote it: 20 bytes, or none if it is from an older release."""
    recent: bytes = b""
    """The ids of the key's latest writes, in up to 520 bytes."""


class ClockRecord(NamedTuple):
    """How the expiry clock of `Row.until` relates to other clocks."""

    lead_s: float
    """The expiry clock minus the wall clock."""
    saved_at: float
    witnesses: dict[int, float]
    """By incarnation: when that neighbour started, on the expiry clock."""


class Disk(Protocol):
    """Keeps entries across restarts. Each call may raise `StorageError`."""

    is_new: bool
    """Whether `load` has found nothing from an earlier run, not even an empty store."""

    async def load(self) -> list[Row]:
        """Every row, with its value left empty."""

    async def read(self, key: bytes) -> Row | None: ...

    async def write(self, rows: Sequence[Row], removed: Sequence[bytes]) -> None:
        """Make the whole change durable, or none of it."""

    async def read_clock(self) -> ClockRecord | None: ...

    async def write_clock(self, record: ClockRecord) -> None: ...

    async def read_views(self) -> bytes | None:
        """What `write_views` was last given."""

    async def write_views(self, record: bytes) -> None:
        """Make the peer's promises, and the replica sets that it knows, durable."""
