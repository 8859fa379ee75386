"""The check that every key is where it should be, given what every live peer holds."""

from collections.abc import Iterable, Mapping

from overlay.core.arcs import replicas_of


def under_replicated(holdings: Mapping[str, Iterable[tuple[int, int, str]]]) -> tuple[int, int]:
    """How many keys there are, and how many lack their newest version on one of their replicas.

    Each peer's id maps to the position, counter and writer of every entry that it holds.
    """
    ids = sorted(holdings)
    versions: dict[int, dict[str, tuple[int, str]]] = {}
    for peer_id, entries in holdings.items():
        for position, counter, writer in entries:
            versions.setdefault(position, {})[peer_id] = counter, writer
    lacking = sum(
        any(held.get(peer_id) != max(held.values()) for peer_id in replicas_of(position, ids))
        for position, held in versions.items()
    )
    return len(versions), lacking
