"""The parameters that a user gives a strategy or a topology."""

from collections.abc import Mapping
from math import isfinite
from typing import Any

from overlay.core.errors import InvalidInput


def checked_params(params: object) -> dict[str, Any]:
    """A copy of them. They must be what JSON can hold, so that every backend gets the same."""
    if not isinstance(params, Mapping):
        raise InvalidInput(f"params is a table of names and values, not {params!r:.80}")
    return {_name(name): _plain(value, name) for name, value in params.items()}


def _name(name: object) -> str:
    if not isinstance(name, str):
        raise InvalidInput(f"the name of a parameter is text, not {name!r:.80}")
    return name


def _plain(value: Any, name: str) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return checked_params(value)
    if isinstance(value, list | tuple):
        return [_plain(each, name) for each in value]
    if isinstance(value, str | int | None) or (isinstance(value, float) and isfinite(value)):
        return value
    raise InvalidInput(
        f"the parameter {name} must be a finite number, text, true or false, or a list or table "
        f"of such, not {value!r:.80}"
    )
