"""A request's query string, read strictly: a misspelt or repeated parameter is an error."""

from collections.abc import Collection
from math import isfinite, tau
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from overlay.core.errors import InvalidInput
from overlay.core.geometry import MAX_RADIUS
from overlay.core.limits import DEFAULT_TIMEOUT_S
from overlay.core.records import PeerRecord
from overlay.core.writes import RequestId
from overlay.node.arguments import checked_timeout


class Query:
    """Values stay bytes until asked for, so a key that is not UTF-8 arrives unchanged.

    Every method raises `InvalidInput`.
    """

    def __init__(self, raw: str, allowed: Collection[str]) -> None:
        self._values: dict[str, bytes] = {}
        for pair in filter(None, raw.encode(errors="surrogateescape").split(b"&")):
            raw_name, _, value = pair.replace(b"+", b" ").partition(b"=")
            name = unquote_to_bytes(raw_name).decode(errors="replace")
            if name not in allowed:
                expected = ", ".join(allowed) or "none"
                raise InvalidInput(f"unknown parameter {name!r}; this path takes {expected}")
            if name in self._values:
                raise InvalidInput(f"the parameter {name} is given twice")
            self._values[name] = unquote_to_bytes(value)

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def one_of(self, *names: str) -> str:
        given = [name for name in names if name in self]
        if len(given) != 1:
            raise InvalidInput(f"give exactly one of the parameters {', '.join(names)}")
        return given[0]

    def raw(self, name: str) -> bytes:
        if name not in self:
            raise InvalidInput(f"the parameter {name} is missing")
        return self._values[name]

    def text(self, name: str) -> str:
        try:
            return self.raw(name).decode()
        except UnicodeDecodeError:
            raise InvalidInput(f"the parameter {name} is not UTF-8") from None

    def number(self, name: str) -> float:
        text = self.text(name)
        try:
            if isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise InvalidInput(f"the parameter {name} must be a finite number, not {text!r}")

    def whole(self, name: str, least: int, most: int) -> int:
        text = self.text(name)
        if not (
            text.isascii() and text.isdecimal() and len(text) < 20 and least <= int(text) <= most
        ):
            raise InvalidInput(
                f"the parameter {name} must be a whole number from {least} to {most}, not {text!r}"
            )
        return int(text)

    def flag(self, name: str) -> bool:
        """False if it is missing."""
        if (text := self.text(name) if name in self else "false") not in ("true", "false"):
            raise InvalidInput(f"the parameter {name} must be true or false, not {text!r}")
        return text == "true"

    def hexadecimal(self, name: str) -> bytes:
        text = self.text(name)
        try:
            return bytes.fromhex(text)
        except ValueError:
            raise InvalidInput(f"{name} must be pairs of hexadecimal digits") from None

    def request_id(self) -> RequestId | None:
        if "request_id" not in self and "repeat" not in self:
            return None
        return RequestId.parse(self.text("request_id"), self.flag("repeat"))

    def timeout_s(self) -> float:
        return checked_timeout(self.number("timeout")) if "timeout" in self else DEFAULT_TIMEOUT_S

    def ttl_s(self) -> float | None:
        return self.number("ttl") if "ttl" in self else None

    def key(self) -> bytes:
        if self.one_of("key", "key_hex") == "key":
            return self._values["key"]
        return self.hexadecimal("key_hex")

    def destination(self) -> str | PeerRecord:
        """A bare id, or a full address when `r` and `theta` are given."""
        peer_id = self.text("peer")
        if "r" not in self and "theta" not in self:
            return peer_id
        r, theta = self.number("r"), self.number("theta")
        if not 0 <= r <= MAX_RADIUS:
            raise InvalidInput(f"r must be from 0 to {MAX_RADIUS:g}, not {r:g}")
        # Routing reads only the id and the coordinates of a destination.
        return PeerRecord(peer_id, "unknown:0", r, theta % tau, r)


class Call(NamedTuple):
    """What a route's handler is given."""

    query: Query
    body: bytes
    is_local: bool
    """Whether the connection comes from the peer's own machine."""
