"""Durations, rates and shares as people write them. Each parser raises `InvalidInput`."""

import re
from math import isfinite
from numbers import Real

from overlay.core.errors import InvalidInput

_NUMBER = r"(?:\d+\.?\d*|\.\d+)"
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600}
_SECONDS["d"] = 86_400
_DURATION_PART = re.compile(rf"({_NUMBER}) *({'|'.join(sorted(_SECONDS, key=len)[::-1])}) *")
_RATE = re.compile(rf"({_NUMBER}) *([kmg]?)(bit|bit/s|bps|b/s)", re.IGNORECASE)
_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


def plain_float(value: object, name: str) -> float:
    """Any real number as a `float`. One of numpy's could not be sent to another peer."""
    if not isinstance(value, Real):
        raise InvalidInput(f"{name} must be a number, not {value!r:.80}")
    return float(value)


def parse_duration(value: object) -> float:
    """The seconds in `250ms`, `5m` or `1h30m`. A bare number is in seconds."""
    if (seconds := _number(value)) is not None:
        return seconds
    if isinstance(value, str) and value.strip() and not _DURATION_PART.sub("", value.lstrip()):
        seconds = sum(float(n) * _SECONDS[unit] for n, unit in _DURATION_PART.findall(value))
        if isfinite(seconds):
            return seconds
    raise InvalidInput(f"{value!r} is not a duration such as 250ms, 30s, 5m or 1h30m")


def parse_delay(value: object) -> float:
    """As `parse_duration`, but with a unit: other tools read a bare delay in three ways."""
    if _number(value):
        raise InvalidInput(f"{value!r} needs a unit, as in {value}ms")
    return parse_duration(value)


def parse_bandwidth(value: object) -> float:
    """The bits a second in `10mbit`, `10Mbps` or `2MB/s`. 0 and `none` mean no limit."""
    if _number(value) == 0 or value in ("none", "unlimited"):
        return 0.0
    if isinstance(value, str) and (match := _RATE.fullmatch(value.strip())):
        bits = 8 if match[3] in ("B/s", "Bps") else 1
        return float(match[1]) * _PREFIXES[match[2].lower()] * bits
    raise InvalidInput(f"{value!r} is not a bandwidth such as 500kbit, 10mbit or 2MB/s")


def parse_share(value: object) -> float:
    """The fraction in `1%` or `0.01`."""
    is_percentage = isinstance(value, str) and value.strip().endswith("%")
    number = _number(str(value).strip()[:-1] if is_percentage else value)
    if number is None or not (is_percentage or number < 1):
        raise InvalidInput(f"{value!r} is not a share such as 1% or 0.01")
    return number / 100 if is_percentage else number


def format_duration(seconds: float) -> str:
    return f"{seconds * 1000:.4g} ms" if 0 < seconds < 1 else f"{seconds:.4g} s"


def format_bandwidth(bits_per_s: float) -> str:
    prefix = next((p for p in "gmk" if bits_per_s >= _PREFIXES[p]), "")
    return f"{bits_per_s / _PREFIXES[prefix]:.4g} {prefix.upper().replace('K', 'k')}bit/s"


def _number(value: object) -> float | None:
    """None unless it is a finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if isfinite(number) and number >= 0 else None
