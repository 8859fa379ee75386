"""The bound on everything that a remote side can make grow."""

from dataclasses import dataclass, fields

from overlay.core.errors import InvalidInput

KIB = 1024
MIB = 1024 * KIB

DEFAULT_TIMEOUT_S = 10.0
MAX_TIMEOUT_S = 86_400.0

_ENVELOPE_BYTES = 64 * KIB
_ROUTING_BYTES = 192 * KIB


@dataclass(frozen=True, slots=True, kw_only=True)
class Limits:
    """One peer's limits. They may differ from those of its neighbours."""

    max_payload_bytes: int = MIB
    """A request, a reply or a stored value."""
    max_key_bytes: int = KIB
    """A key or a handler's name."""
    max_hops: int = 128
    max_walk_records: int = 1024
    """The coordinate list of an exploration walk; a full list is flushed."""
    max_walk_bytes: int = 4 * MIB
    max_walks: int = 64
    """Exploration walks that pass through this peer at once."""
    max_links: int = 4096
    max_shortcuts: int = 16
    """Links beyond the link rule that this peer keeps, to shorten its routes."""
    max_handshakes: int = 256
    """Incoming links that have not yet proved their identity."""
    max_send_queue_bytes: int = 16 * MIB
    """Bytes that wait to be written to one link."""
    max_in_flight: int = 4096
    """Requests that await their reply: this many of other peers, and as many of this peer's own.

    Further calls of its own wait their turn, and further requests of others are refused.
    """
    max_in_flight_bytes: int = 64 * MIB
    max_handlers: int = 1024
    """Handlers that run at once."""
    max_remembered_calls: int = 200_000
    """Finished requests that are remembered so that a retry does not run them again."""
    max_remembered_bytes: int = 32 * MIB
    max_stored_bytes: int = 1024 * MIB
    max_subscriptions: int = 4096
    """This peer's own watches, subscriptions, announcements and locks, together."""
    max_trees: int = 16_384
    """Watched keys and topics that this peer takes part in, for itself or for others."""
    max_listings: int = 16_384
    """Announcements that this peer holds for others."""
    max_replay_bytes: int = 32 * MIB
    """Recent messages of all topics, kept to bridge a repair."""
    max_unread_messages: int = 10_000
    max_unread_bytes: int = 16 * MIB
    """What waits for one subscriber. Beyond that, it loses the oldest."""
    max_outbound_peers: int = 1024
    """Outbound-only peers that this one is a gateway for; never more than half of `max_links`."""
    max_connections: int = 1024
    """Private connections, each to one peer for its requests or its streams."""
    max_streams: int = 256

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not isinstance(value, int) or value < 1:
                raise InvalidInput(f"{field.name} must be a positive integer, not {value!r}")

    @property
    def max_frame_bytes(self) -> int:
        """One WebSocket message: a full payload and key, with room for routing state."""
        return carried_bytes(self.max_payload_bytes, self.max_key_bytes) + _ROUTING_BYTES


def carried_bytes(max_payload_bytes: int, max_key_bytes: int) -> int:
    """The largest message body that a peer with these limits takes over a link.

    It is never less than with the defaults, so a peer with small limits still relays for others.
    """
    return max(max_payload_bytes + max_key_bytes, MIB + KIB) + _ENVELOPE_BYTES
