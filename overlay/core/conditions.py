"""Emulated network conditions: which hold between two peers, and when a message then arrives.

The simulator and real peers share these rules. Peers are told apart by their *site*, a number that
is a peer's index in its swarm.
"""

from collections.abc import Iterable, Mapping
from math import ceil
from random import Random
from typing import Annotated, Self

from msgspec import Meta, Struct
from msgspec.structs import astuple, force_setattr, replace

from overlay.core.errors import InvalidInput
from overlay.core.messages import CHUNK_BYTES
from overlay.core.units import format_bandwidth, format_duration, plain_float

MAX_DELAY_S = 60.0
SEGMENT_BYTES = 1460
HANDSHAKE_LEGS = 5
"""One-way trips before the server has the client's proof: TCP, the challenge, and the proof."""

_MIN_BANDWIDTH_BPS = 1000
_MIN_RETRANSMISSION_S = 0.2
_DUPLICATE_ACKS = 3

RoundTrips = tuple[Annotated[float, Meta(ge=0, le=2000 * MAX_DELAY_S)], ...]


class Conditions(Struct, frozen=True, kw_only=True):
    """What a message meets on its way from one peer to another. It is false if that is nothing."""

    delay_s: float = 0.0
    jitter_s: float = 0.0
    """Each message's delay varies evenly by up to this much, either way."""
    loss: float = 0.0
    """The share of TCP segments that are lost, and so sent again."""
    bandwidth_bps: float = 0.0
    """In bits a second; 0 is no limit."""
    peer_bandwidth_bps: float = 0.0
    """What all of a peer's links share, each way. It is the peer's own, and no path's."""

    def __post_init__(self) -> None:
        for name, value in zip(self.__struct_fields__, astuple(self), strict=True):
            if type(value) is not float:
                force_setattr(self, name, plain_float(value, name))
        if not (0 <= self.delay_s <= 2 * MAX_DELAY_S and 0 <= self.jitter_s <= MAX_DELAY_S):
            raise InvalidInput(f"a delay or a jitter must be from 0 to {MAX_DELAY_S:g} s")
        if not 0 <= self.loss < 1:
            raise InvalidInput("the loss must be under 100%; to lose everything, use a partition")
        for rate in (self.bandwidth_bps, self.peer_bandwidth_bps):
            if not (rate == 0 or _MIN_BANDWIDTH_BPS <= rate <= 1e15):
                raise InvalidInput("a bandwidth must be at least 1kbit, or 0 for no limit")

    def __bool__(self) -> bool:
        return any(astuple(self))

    def __str__(self) -> str:
        shown = {
            f"delay {format_duration(self.delay_s)}": self.delay_s,
            f"jitter {format_duration(self.jitter_s)}": self.jitter_s,
            f"loss {self.loss * 100:.4g}%": self.loss,
            f"bandwidth {format_bandwidth(self.bandwidth_bps)}": self.bandwidth_bps,
            f"peer bandwidth {format_bandwidth(self.peer_bandwidth_bps)}": self.peer_bandwidth_bps,
        }
        return ", ".join(text for text, value in shown.items() if value) or "no conditions"

    def then(self, other: Self) -> "Conditions":
        """Of a path through both."""
        return Conditions(
            delay_s=min(2 * MAX_DELAY_S, self.delay_s + other.delay_s),
            jitter_s=min(MAX_DELAY_S, self.jitter_s + other.jitter_s),
            loss=self.loss + other.loss - self.loss * other.loss,
            bandwidth_bps=_narrower(self, other),
        )

    def worse(self, other: Self) -> "Conditions":
        return Conditions(
            delay_s=max(self.delay_s, other.delay_s),
            jitter_s=max(self.jitter_s, other.jitter_s),
            loss=max(self.loss, other.loss),
            bandwidth_bps=_narrower(self, other),
        )


def _narrower(one: Conditions, other: Conditions) -> float:
    return min(filter(None, (one.bandwidth_bps, other.bandwidth_bps)), default=0.0)


class NetworkConditions(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The conditions between every two peers of a network."""

    everyone: Conditions = Conditions()
    peers: dict[int, Conditions] = {}
    """By site. They replace `everyone` on that peer's links; between two such, the worse holds."""
    round_trips_ms: dict[int, Annotated[RoundTrips, Meta(min_length=1)]] = {}
    """Rows of a square matrix, by number. Half of a round trip is added to the delay."""
    links: dict[int, dict[int, Conditions]] = {}
    """By the sites of both ends: the conditions that a map gives that link, which are added too."""
    cut_off: frozenset[int] = frozenset()
    """The sites on one side of a partition."""
    site: Annotated[int, Meta(ge=0, lt=1 << 62)] | None = None
    """That of the peer which is given these. Without one, it takes its site from its id."""
    cuts: frozenset[tuple[int, int]] = frozenset()
    """Pairs of sites between which nothing passes, each with the lower site first."""

    def __bool__(self) -> bool:
        is_cut = self.cut_off or self.cuts
        return bool(self.everyone or self.peers or self.round_trips_ms or self.links or is_cut)

    def describe(self) -> list[str]:
        """A few words on each thing that is set."""
        lines = [str(self.everyone)] if self.everyone else []
        if self.round_trips_ms:
            lines.append(f"a matrix of round trips among {self._rows} sites")
        if self.links:
            lines.append("the conditions of the map's links")
        own = list(self.peers.values())
        lines += [f"{each} for {own.count(each)} of the peers" for each in dict.fromkeys(own)]
        return lines

    def between(self, sender: int | None, receiver: int | None) -> Conditions:
        """None is a peer without a site, which emulates nothing itself."""
        own = [self.peers[site] for site in (sender, receiver) if site in self.peers]
        found = (own[0] if own else self.everyone).worse(own[-1] if own else self.everyone)
        if sender is None or receiver is None:
            return found
        if self.round_trips_ms and (row := self.round_trips_ms.get(receiver % self._rows)):
            found = found.then(Conditions(delay_s=row[sender % len(row)] / 2000))
        link = self.links.get(receiver, {}).get(sender)
        return found if link is None else found.then(link)

    def peer_bandwidth_bps(self, site: int | None) -> float:
        return 0.0 if site is None else self.peers.get(site, self.everyone).peer_bandwidth_bps

    def separates(self, one: int | None, other: int | None) -> bool:
        if (one, other) in self.cuts or (other, one) in self.cuts:
            return True
        return (one in self.cut_off) != (other in self.cut_off)

    def changed(self, changes: Mapping[str, float], sites: Iterable[int] | None = None) -> Self:
        """Return a copy with these fields set for some peers, or by default for all."""
        everyone, peers = self.everyone, dict(self.peers)
        for site in list(peers) if sites is None else sites:
            peers[site] = replace(peers.get(site, everyone), **changes)
        if sites is None:
            everyone = replace(everyone, **changes)
        differing = {site: each for site, each in peers.items() if each != everyone}
        return replace(self, everyone=everyone, peers=differing)

    def for_site(self, site: int) -> Self:
        """Only what one peer needs, which is how it is to treat the messages that it receives."""
        number = site % self._rows if self.round_trips_ms else None
        return replace(
            self,
            site=site,
            round_trips_ms={n: row for n, row in self.round_trips_ms.items() if n == number},
            links={site: self.links.get(site, {})} if self.links else {},
            cuts=frozenset(pair for pair in self.cuts if site in pair),
        )

    @property
    def _rows(self) -> int:
        return len(next(iter(self.round_trips_ms.values())))


class Pacer:
    """One direction of one link. Messages arrive whole, and in order unless they overtake."""

    __slots__ = ("_arrives_at", "_overtaker_arrives_at", "_overtaker_sent_at", "_rng", "_sent_at")

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._sent_at = self._arrives_at = 0.0
        self._overtaker_sent_at = self._overtaker_arrives_at = 0.0

    def schedule(self, now: float, size: int, conditions: Conditions) -> tuple[float, float]:
        """Send a message now, and return when its first and its last byte arrive."""
        start, rate = max(now, self._sent_at), conditions.bandwidth_bps
        self._sent_at = start + (8 * size / rate if rate else 0.0)
        delay_s = _delay_s(size, conditions, self._rng)
        first_at = max(start + delay_s, self._arrives_at)
        self._arrives_at = max(self._sent_at + delay_s, self._arrives_at)
        return first_at, self._arrives_at

    def unsent_bytes(self, now: float, conditions: Conditions) -> int:
        return round(max(0.0, self._sent_at - now) * conditions.bandwidth_bps / 8)

    def overtake(self, now: float, size: int, conditions: Conditions) -> tuple[float, float]:
        """As `schedule`, for a message that waits for one chunk of the large ones before it."""
        rate = conditions.bandwidth_bps
        byte_s = 8 / rate if rate else 0.0
        start = max(now, self._overtaker_sent_at, min(self._sent_at, now + CHUNK_BYTES * byte_s))
        self._overtaker_sent_at = start + size * byte_s
        self._sent_at = max(self._sent_at, start) + size * byte_s
        delay_s = _delay_s(size, conditions, self._rng)
        first_at = max(start + delay_s, self._overtaker_arrives_at)
        self._overtaker_arrives_at = last_at = max(self._overtaker_sent_at + delay_s, first_at)
        self._arrives_at = max(self._arrives_at, last_at)
        return first_at, last_at


def trips_s(count: int, conditions: Conditions, rng: Random, size: int = 0) -> float:
    """The time of so many one-way trips in turn, which carry `size` bytes between them."""
    rate = conditions.bandwidth_bps
    sizes = [size, *[0] * (count - 1)]
    return sum(_delay_s(each, conditions, rng) for each in sizes) + (8 * size / rate if rate else 0)


def _delay_s(size: int, conditions: Conditions, rng: Random) -> float:
    delay_s = conditions.delay_s
    if conditions.jitter_s:
        delay_s = max(0.0, delay_s + conditions.jitter_s * rng.uniform(-1, 1))
    if conditions.loss:
        segments = range(max(1, ceil(size / SEGMENT_BYTES)))
        delay_s += max([_recovery_s(following, conditions, rng) for following in segments])
    return delay_s


def _recovery_s(following: int, conditions: Conditions, rng: Random) -> float:
    """How late one segment is. The receiver reports a gap at once if enough others follow it."""
    round_trip_s, late_s = 2 * conditions.delay_s, 0.0
    timeout_s, is_reported = _MIN_RETRANSMISSION_S + round_trip_s, following >= _DUPLICATE_ACKS
    while rng.random() < conditions.loss and late_s < 2 * MAX_DELAY_S:
        if is_reported:
            late_s, is_reported = round_trip_s, False
        else:
            late_s, timeout_s = late_s + timeout_s, 2 * timeout_s
    return late_s
