"""Checks on what callers pass in, made before anything is sent."""

import re
from collections.abc import Iterable

from overlay.core.entries import MAX_TTL_S
from overlay.core.errors import InvalidInput, TooLarge
from overlay.core.geometry import MAX_ANGLE, MAX_RADIUS
from overlay.core.limits import MAX_TIMEOUT_S
from overlay.core.records import PeerRecord

_PEER_ID = re.compile("[0-9a-f]{32}")


def checked_timeout(timeout_s: float) -> float:
    if not isinstance(timeout_s, int | float) or not 0 < timeout_s <= MAX_TIMEOUT_S:
        raise InvalidInput(
            f"the timeout must be above 0 and at most {MAX_TIMEOUT_S:g} seconds, not {timeout_s!r}"
        )
    return timeout_s


def checked_ttl(ttl_s: float | None) -> float | None:
    if ttl_s is not None and (not isinstance(ttl_s, int | float) or not 0 < ttl_s <= MAX_TTL_S):
        raise InvalidInput(f"the ttl must be a positive number of seconds, not {ttl_s!r}")
    return None if ttl_s is None else float(ttl_s)


def checked_bytes(data: bytes, what: str, max_bytes: int) -> bytes:
    if type(data) is not bytes:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise InvalidInput(f"the {what} must be bytes, not {type(data).__name__}")
        data = bytes(data)
    if len(data) > max_bytes:
        raise TooLarge(f"the {what} has {len(data)} bytes; the limit is {max_bytes}")
    return data


def checked_key(key: str | bytes, max_bytes: int, what: str = "key") -> bytes:
    """Return a key as bytes. Text counts as its UTF-8 form."""
    if isinstance(key, str):
        try:
            key = key.encode()
        except UnicodeEncodeError:
            raise InvalidInput(f"the {what} {key[:40]!r} is not valid Unicode text") from None
    elif not isinstance(key, bytes | bytearray | memoryview):
        raise InvalidInput(f"the {what} must be str or bytes, not {type(key).__name__}")
    return checked_bytes(key, what, max_bytes)


def checked_name(name: str, max_bytes: int) -> str:
    if not isinstance(name, str) or not name:
        raise InvalidInput(f"a handler's name must be a non-empty string, not {name!r}")
    checked_key(name, max_bytes, "handler name")
    return name


def check_handler(handler: object) -> None:
    if not callable(handler):
        raise InvalidInput(f"a handler is an async function, not {type(handler).__name__}")


def checked_ids(peer_ids: str | Iterable[str] | None) -> frozenset[str] | None:
    if peer_ids is None:
        return None
    if isinstance(peer_ids, str | bytes) or not isinstance(peer_ids, Iterable):
        peer_ids = [peer_ids]
    return frozenset(map(checked_id, peer_ids))


def checked_peer(peer: str | PeerRecord) -> str | PeerRecord:
    if not isinstance(peer, PeerRecord):
        return checked_id(peer)
    if not (0 <= peer.r <= MAX_RADIUS and 0 <= peer.theta <= MAX_ANGLE):
        raise InvalidInput(
            f"coordinates need 0 ≤ r ≤ {MAX_RADIUS:g} and 0 ≤ theta ≤ 2π, "
            f"not r={peer.r} and theta={peer.theta}"
        )
    return PeerRecord(checked_id(peer.id), peer.address, peer.r, peer.theta, peer.disc_radius)


def checked_id(peer_id: str) -> str:
    if not isinstance(peer_id, str) or not _PEER_ID.fullmatch(cleaned := peer_id.strip().lower()):
        raise InvalidInput(f"a peer id is 32 hexadecimal digits, not {peer_id!r:.80}")
    return cleaned
