"""Reads one table of a TOML file strictly: every mistake is named with its key."""

from collections.abc import Callable, Collection, Iterator, Mapping
from difflib import get_close_matches
from math import isfinite
from typing import Any, TypeVar

from overlay.core.errors import InvalidInput

T = TypeVar("T")
D = TypeVar("D")


class ScenarioError(InvalidInput):
    """A scenario file cannot be run as it is. The message names the key."""


class Table:
    def __init__(self, name: str, values: object, keys: Collection[str]) -> None:
        """`name` is the table's dotted name, and empty at the top. `keys` are all that it takes."""
        self._prefix = name and f"{name}."
        if not isinstance(values, dict):
            raise ScenarioError(f"{name}: expected a table with {_listed(keys)}, not {values!r}")
        self.values: dict[str, Any] = values
        for key in values:
            if key not in keys:
                raise self.error(key, f"there is no such key; {suggestion(key, keys)}")

    def error(self, key: str, problem: object) -> ScenarioError:
        return ScenarioError(f"{self._prefix}{key}: {problem}")

    def get(self, key: str, parse: Callable[[Any], T], default: D) -> T | D:
        return self.require(key, parse) if key in self.values else default

    def require(self, key: str, parse: Callable[[Any], T]) -> T:
        if key not in self.values:
            raise self.error(key, "this key is needed")
        try:
            return parse(self.values[key])
        except ScenarioError:
            raise
        except InvalidInput as error:
            failure = self.error(key, error)
            for note in getattr(error, "__notes__", ()):
                failure.add_note(note)
            raise failure from None

    def table(self, key: str, keys: Collection[str]) -> "Table":
        return Table(self._prefix + key, self.values.get(key, {}), keys)


def suggestion(word: str, valid: Collection[str]) -> str:
    if nearest := get_close_matches(word.lower(), list(valid), 1, 0.5):
        return f"did you mean {nearest[0]!r}?"
    return f"expected {_listed(valid)}"


def flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value with its dotted name. TOML reads `a.b = 1` as a table within a table."""
    for key, value in values.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def whole_number(least: int, most: int) -> Callable[[Any], int]:
    def parse(value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= most:
            raise InvalidInput(f"expected a whole number from {least} to {most}, not {value!r}")
        return value

    return parse


def number_up_to(most: float) -> Callable[[Any], float]:
    def parse(value: Any) -> float:
        if type(value) not in (int, float) or not (isfinite(value) and 0 <= value <= most):
            raise InvalidInput(f"expected a number from 0 to {most:g}, not {value!r}")
        return float(value)

    return parse


def one_of(*choices: str) -> Callable[[Any], Any]:
    def parse(value: object) -> object:
        if value not in choices:
            raise InvalidInput(f"{value!r} is not a choice; {suggestion(str(value), choices)}")
        return value

    return parse


def text(value: object) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise InvalidInput(f"expected text in quotes, not {value!r}")
    return value


def _listed(words: Collection[str]) -> str:
    return "one of " + ", ".join(words) if words else "nothing"
