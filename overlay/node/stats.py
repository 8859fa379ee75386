"""One node's counters. They are plain numbers, so counting costs a forwarded frame little."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from overlay.core.messages import Frame, is_workload

HOP_BOUNDS = (0, 1, 2, 3, 4, 5, 6, 8, 12, 16, 32, 64, 128)
LATENCY_BOUNDS_S = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Histogram:
    """`counts[i]` is the number of values in (bounds[i-1], bounds[i]]; the last has no bound."""

    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: tuple[float, ...]) -> None:
        self.bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


@dataclass(slots=True)
class Traffic:
    """Bytes sent, as MessagePack encodes them, without HTTP, WebSocket or TCP framing."""

    upkeep_bytes: int = 0
    workload_bytes: int = 0

    def count(self, frame: Frame, size: int) -> None:
        if is_workload(frame):
            self.workload_bytes += size
        else:
            self.upkeep_bytes += size


@dataclass(slots=True)
class Stats:
    originated: int = 0
    forwarded: int = 0
    """Requests relayed for other peers."""
    delivered: int = 0
    rerouted: int = 0
    """Requests sent again because their next hop closed or fell silent."""
    pressure_entries: int = 0
    evictions: int = 0
    """Links closed because the neighbour stopped answering."""
    partitions: int = 0
    """Times that this peer gave up waiting for a majority of some key's replicas."""
    tombstones_dropped: int = 0
    """Lasting tombstones that were forgotten early, to make room."""
    conditional_writes: int = 0
    conflicts: int = 0
    """This peer's conditional writes that won, and those that did not."""
    watch_updates: int = 0
    published: int = 0
    topic_sent: int = 0
    topic_received: int = 0
    """Copies of topics' messages that went to neighbours, and that came from them."""
    topic_missed: int = 0
    """Messages that this peer's subscribers are known to have lost."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Requests that ended here unserved, by error code."""
    moves: Counter[str] = field(default_factory=Counter)
    """Changes of radius, by the rule that caused them."""
    hops: Histogram = field(default_factory=lambda: Histogram(HOP_BOUNDS))
    """Hops taken by the requests delivered here."""
    latency_s: Histogram = field(default_factory=lambda: Histogram(LATENCY_BOUNDS_S))
    """Round trips of the answered requests that started here."""
    isolations: int = 0
    """Times that this peer lost touch with all its neighbours, or with all its gateways."""
    announcements_lapsed: int = 0
    """Times that one of this peer's announcements ran out because it could not be renewed."""
    signed_unbound: int = 0
    """Signed values that were too large for the signature that binds them to the network."""
    traffic: Traffic = field(default_factory=Traffic)
    forwarded_for_callers: int = 0
    """Those of `forwarded` that were no upkeep."""
    routing_errors: int = 0
    """Times that a user's strategy or topology raised, or gave an answer that cannot be used."""
