"""Sets of positions on the circle, and which peers hold which.

A key lives on its owner and on the two peers on each side of the owner.
"""

from bisect import bisect
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

from overlay.core.ring import CIRCLE, owner, position_of_id, ring_of

REPLICA_SIDE = 2

Span = tuple[int, int]
"""The first and the last position. A span never wraps."""
Arcs = list[Span]
"""Sorted spans that do not touch."""

WHOLE: Arcs = [(0, CIRCLE - 1)]


def arc(first: int, last: int) -> Arcs:
    """From `first` clockwise to `last`."""
    return [(first, last)] if first <= last else union([(0, last)], [(first, CIRCLE - 1)])


def includes(arcs: Arcs, position: int) -> bool:
    for first, last in arcs:  # noqa: SIM110 (on every get; a generator costs three times as much)
        if first <= position <= last:
            return True
    return False


def union(a: Arcs, b: Arcs) -> Arcs:
    merged: Arcs = []
    for first, last in sorted(a + b):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = merged[-1][0], max(last, merged[-1][1])
        elif first <= last:
            merged.append((first, last))
    return merged


def intersection(a: Arcs, b: Arcs) -> Arcs:
    return [
        (first if first > start else start, last if last < end else end)
        for first, last in a
        for start, end in b
        if first <= end and start <= last
    ]


def difference(a: Arcs, b: Arcs) -> Arcs:
    gaps, start = [], 0
    for first, last in b:
        gaps.append((start, first - 1))
        start = last + 1
    gaps.append((start, CIRCLE - 1))
    return intersection(a, [gap for gap in gaps if gap[0] <= gap[1]])


def split(span: Span, parts: int) -> list[Span]:
    first, width = span[0], span[1] - span[0] + 1
    cuts = sorted({first + width * part // parts for part in range(parts + 1)})
    return [(start, end - 1) for start, end in pairwise(cuts)]


def owned_by(index: int, sorted_ids: Sequence[str], side: int = 0) -> Arcs:
    """What `sorted_ids[index]` and the peers within `side` places of it own."""
    if len(sorted_ids) <= 2 * side + 1:
        return WHOLE
    first = (_last_owned(index - side - 1, sorted_ids) + 1) % CIRCLE
    return arc(first, _last_owned(index + side, sorted_ids))


def _last_owned(index: int, sorted_ids: Sequence[str]) -> int:
    peer, following = sorted_ids[index % len(sorted_ids)], sorted_ids[(index + 1) % len(sorted_ids)]
    start = position_of_id(peer)
    gap = (position_of_id(following) - start) % CIRCLE
    loses_tie = gap % 2 == 0 and following < peer
    return (start + gap // 2 - loses_tie) % CIRCLE


def replicas_of(position: int, sorted_ids: Sequence[str]) -> list[str]:
    """The peers that hold a key at `position`, its owner first."""
    after = bisect(sorted_ids, f"{position:016x}") % len(sorted_ids)
    holder = owner(position, (sorted_ids[after - 1], sorted_ids[after]))
    index = after if holder == sorted_ids[after] else (after - 1) % len(sorted_ids)
    return [holder, *ring_of(index, sorted_ids, REPLICA_SIDE)]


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
