"""A set of keys that is kept in order, so that a scan never has to sort a whole store."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator

_MAX_RUN = 1024


class SortedKeys:
    """The keys lie in short sorted runs, so a change moves only a few of them."""

    def __init__(self) -> None:
        self._runs: list[list[bytes]] = [[]]
        self._starts = [b""]
        """The least key that belongs in each run."""

    def add(self, key: bytes) -> None:
        """Add a key that is not there."""
        number = self._run_of(key)
        insort(run := self._runs[number], key)
        if len(run) > _MAX_RUN:
            half = len(run) // 2
            self._runs[number : number + 1] = run[:half], run[half:]
            self._starts.insert(number + 1, run[half])

    def remove(self, key: bytes) -> None:
        """Remove a key that is there."""
        number = self._run_of(key)
        run = self._runs[number]
        del run[bisect_left(run, key)]
        if number and not run:
            del self._runs[number], self._starts[number]

    def starting_at(self, key: bytes) -> Iterator[bytes]:
        """The keys from this one on. The set must not change meanwhile."""
        for number in range(self._run_of(key), len(self._runs)):
            run = self._runs[number]
            yield from run[bisect_left(run, key) :]

    def _run_of(self, key: bytes) -> int:
        return bisect_right(self._starts, key) - 1
