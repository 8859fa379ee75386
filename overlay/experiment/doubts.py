"""Failed calls that a peer which ended unasked would explain. A run learns of such a peer late."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from overlay.experiment.observer import Observer
from overlay.experiment.recording import ABANDONED, OK, Call


class _Doubt(NamedTuple):
    call: Call
    ended_s: float
    peers: Collection[str]
    needs: Callable[[list[bool]], bool]
    outcome: str


class Doubts:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._doubts: list[_Doubt] = []

    def abandoned_if_any_gone(self, call: Call, peers: Collection[str]) -> None:
        self._doubts.append(_Doubt(call, self._now(), peers, any, ABANDONED))

    def right_if_all_gone(self, call: Call, peers: Collection[str]) -> None:
        self._doubts.append(_Doubt(call, self._now(), peers, all, OK))

    def resolve(self, observer: Observer) -> None:
        """After the run, correct the outcomes."""
        for call, ended_s, peers, needs, outcome in self._doubts:
            if call.outcome != OK and needs(observer.were_gone(peers, call.time_s, ended_s)):
                call.outcome = outcome
