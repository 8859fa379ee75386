"""Finds and loads a forwarding strategy, wherever an algorithm can be named."""

from inspect import iscoroutinefunction
from pathlib import Path, PurePath
from typing import cast

from overlay.core.errors import InvalidInput
from overlay.core.forwarding import ALGORITHMS, Algorithm
from overlay.core.strategy import Strategy
from overlay.system.user_code import load_module, takes

Forwarding = Algorithm | str | Path | Strategy
"""The name of a built-in algorithm, a file that defines `next_hop`, or that function."""

_SIGNATURE = "`def next_hop(me, neighbors, packet)`"


def checked_forwarding(forwarding: object, folder: Path = Path()) -> Forwarding:
    """The same choice, with a file as its absolute path. Raises `InvalidInput`."""
    if forwarding in ALGORITHMS:
        return forwarding
    if callable(forwarding):
        if not _is_strategy(forwarding):
            raise InvalidInput(f"a strategy is a function such as {_SIGNATURE}")
        return cast(Strategy, forwarding)
    if isinstance(forwarding, str | PurePath) and is_file(path := folder / forwarding):
        return str(path.absolute())
    raise InvalidInput(
        f"forwarding must be one of {', '.join(ALGORITHMS)}, or a Python file that exists, "
        f"not {str(forwarding)[:200]!r}"
    )


def is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # such as a name that is too long
        return False


def load_strategy(forwarding: Forwarding) -> Strategy | None:
    """The function of a checked choice, or None for a built-in algorithm."""
    if forwarding in ALGORITHMS:
        return None
    if callable(forwarding):
        return forwarding
    function = getattr(load_module(Path(forwarding), "strategy", InvalidInput), "next_hop", None)
    if not _is_strategy(function):
        raise InvalidInput(f"the strategy {forwarding} must define {_SIGNATURE}")
    return cast(Strategy, function)


def name_of(forwarding: Forwarding) -> str:
    """What reports call it. Only a built-in algorithm has a bare name."""
    if callable(forwarding):
        return f"{getattr(forwarding, '__name__', type(forwarding).__name__)}()"
    name = Path(forwarding).name
    return f"./{name}" if name in ALGORITHMS and name != forwarding else name


def _is_strategy(function: object) -> bool:
    return callable(function) and not iscoroutinefunction(function) and takes(function, 3)
