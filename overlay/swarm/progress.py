"""How long-running work tells a person how far it has come."""

from collections.abc import Callable

Report = Callable[[str], None]
"""Receives one line for a person to read."""


def ignore(line: str) -> None:
    """The report that nobody reads."""
