"""What the harness of a run and one of its peers tell each other."""

from msgspec import Struct


class Cue(Struct, frozen=True):
    """Tells a peer that time 0 has come."""

    released: dict[str, int] = {}
    """How often each barrier of its app has opened."""
    group: str | None = None
    """The group of hubs that it belongs to from now on."""


class Arrivals(Struct, frozen=True):
    """A peer's answer to a `Cue`."""

    app: str | None
    """The file of its app, while that runs and has a `run` to wait on."""
    barriers: dict[str, int]
    """How often the app has come to each."""
