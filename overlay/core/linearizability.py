"""Searches for an order of one key's calls that respects real time and explains every answer.

It is Lowe's just-in-time linearization: one sweep through time that keeps every configuration
which can explain the answers so far, and lets writes take effect only when an answer is due.
Five rules keep the configurations few, and none of them loses an order.

- A read or a conflict takes effect as soon as the state explains it.
- An unconditional write *covers* the others that are under way: they may have come just before
  it, each with the reads of its value. A covered write need not take effect, but still can.
- A write takes effect early only if it explains an answer, or lets a conditional write do so.
- Of writes that do the same, the one that is due first takes effect first.
- A configuration is dropped if another has explained as much and has spent no more.
"""

from bisect import insort
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from math import inf
from operator import and_
from typing import NamedTuple

from overlay.core.register import ABSENT, UNSEEN, Register, State, Step

MOST_CONFIGURATIONS = 500
"""Beyond these the search goes on with a part. It can then find an order, but not rule one out."""
_FEW_CONFIGURATIONS = 8
"""A quick first sweep keeps only so many. As a rule it finds an order, if there is one."""
_TRIES_PER_CONFIGURATION = 50
_MOST_SPARES = 16
_FLEETING = UNSEEN._replace(expires_s=-inf)


class Failure(NamedTuple):
    step: Step
    is_certain: bool
    """False if the search had been cut short, so that there may be an order after all."""


def failures(register: Register) -> list[Failure]:
    """The steps that no order explains, in the order of their answers.

    After each, the search goes on as if a read had not been made, and a write may have been.
    """
    if next(_Search(register, explains=False).run(), None) is None:
        return []
    return list(_Search(register, explains=True).run())


class _Configuration(NamedTuple):
    state: State
    explained: int = 0
    """A bit for each call under way that has taken effect or is covered."""
    spent: int = 0
    """A bit for each write under way that has taken effect."""
    lost: frozenset[object] = frozenset()
    """Values that cannot come back, although some read is going to return them."""


_Alike = dict[State, list[Step]]
"""Writes under way with the same condition, by their result, and then by when they are due."""


class _Search:
    def __init__(self, register: Register, *, explains: bool) -> None:
        """Unless it `explains`, it is quick, and its failures say nothing."""
        self._register = register
        self._explains = explains
        self._most = (
            MOST_CONFIGURATIONS if explains else min(_FEW_CONFIGURATIONS, MOST_CONFIGURATIONS)
        )
        self._configurations = [_Configuration(ABSENT)]
        self._is_complete = not register.is_ambiguous
        self._now_s = -inf
        self._bits: dict[Step, int] = {}
        self._free_bits: list[int] = []
        self._readers: dict[tuple[object, str | None], int] = {}
        self._conflicts: dict[str | None, int] = {}
        self._all_conflicts = 0
        self._unconditional: _Alike = {}
        self._conditional: defaultdict[str | None, _Alike] = defaultdict(dict)
        self._listed_as: dict[Step, State] = {}
        self._unanswered: dict[int, Step] = {}
        self._coverable: dict[Step, State] = {}
        self._reads_to_begin = Counter[object]({v: len(r) for v, r in register.reads_of.items()})
        self._reads_to_end = self._reads_to_begin.copy()
        self._versions = Counter(step.result.version for step in register.steps if step.result)

    def run(self) -> Iterator[Failure]:
        events: list[tuple[float, int, Callable[[Step], bool | None], Step]] = []
        for step in self._register.steps:
            events.append((step.call.began_s, 0, self._begin, step))
            if step.due_s < inf:
                events.append((step.due_s, 2 if step.result else 3, self._end, step))
            if step.result and step.result.gone_s < inf:
                events.append((step.result.gone_s, 4, self._expire, step))
            elif (result := step.result) and result.value == UNSEEN.value and result != UNSEEN:
                events.append((max(step.call.began_s, result.expires_s), 1, self._age, step))
        events.sort(key=lambda event: event[:2])
        for self._now_s, _, act, step in events:
            if act(step) is False:
                yield Failure(step, self._is_complete)

    def _begin(self, step: Step) -> None:
        call, result = step.call, step.result
        bit = self._bits[step] = self._free_bits.pop() if self._free_bits else 1 << len(self._bits)
        if result is not None:
            self._enlist(step, result)
            if step.due_s == inf:
                self._unanswered[bit.bit_length()] = step
            elif not call.conditional:
                self._coverable[step] = result
            return
        self._toggle_observer(step, bit)
        if not call.conflict:
            self._reads_to_begin[call.value] -= 1
        self._configurations = [
            each._replace(explained=each.explained | bit)
            if self._explained_by(each.state) & bit
            else each
            for each in self._configurations
        ]

    def _end(self, step: Step) -> bool:
        """Keep the configurations in which the step has taken effect. Returns whether any has."""
        call, result, bit = step.call, step.result, self._bits[step]
        before = self._configurations
        if result is not None:
            found = self._explore(lambda each: each.spent & bit, bit)
            found += [self._passed_over(c, result) for c in before if c.explained & ~c.spent & bit]
        elif call.conflict or call.value not in self._register.written_once:
            found = self._explore(lambda each: each.explained & bit, bit)
        else:  # its write was due no later
            found = [each for each in before if each.explained & bit]
        is_explained = any(self._explains or not each.lost for each in found)
        if not is_explained:
            found = before + [self._moved(each, result, step) for each in before if result]
        self._keep(found, ~self._retire(step))
        self._retire_spent()
        return is_explained

    def _retire(self, step: Step) -> int:
        """Take a step out of those under way. Returns the bit that it had."""
        self._free_bits.append(bit := self._bits.pop(step))
        if step.result is not None:
            self._delist(step)
            self._coverable.pop(step, None)
        else:
            self._toggle_observer(step, bit)
            self._reads_to_end[step.call.value] -= not step.call.conflict
        return bit

    def _retire_spent(self) -> None:
        """Retire the unanswered writes that have taken effect in every configuration."""
        spent = reduce(and_, (each.spent for each in self._configurations), -bool(self._unanswered))
        while place := spent.bit_length():
            spent ^= 1 << place - 1
            if step := self._unanswered.pop(place, None):
                self._keep(self._configurations, ~self._retire(step))

    def _expire(self, step: Step) -> None:
        self._keep(self._explore(lambda each: each.state != step.result, None), -1)

    def _age(self, step: Step) -> None:
        """Make an unseen write whose value may now expire the same as all others of that kind."""
        if step in self._listed_as:
            self._delist(step)
            self._enlist(step, _FLEETING)

    def _alike(self, step: Step) -> _Alike:
        call = step.call
        return self._conditional[call.expected] if call.conditional else self._unconditional

    def _enlist(self, step: Step, result: State) -> None:
        self._listed_as[step] = result
        insort(self._alike(step).setdefault(result, []), step, key=lambda each: each.due_s)

    def _delist(self, step: Step) -> None:
        alike, result = self._alike(step), self._listed_as.pop(step)
        alike[result].remove(step)
        if not alike[result]:
            del alike[result]

    def _toggle_observer(self, step: Step, bit: int) -> None:
        call = step.call
        if call.conflict:
            self._conflicts[call.expected] = self._conflicts.get(call.expected, 0) ^ bit
            self._all_conflicts ^= bit
        else:
            wanted = call.value, call.version
            self._readers[wanted] = self._readers.get(wanted, 0) ^ bit

    def _reading(self, state: State) -> int:
        return self._readers.get((state.value, None), 0) | self._readers.get(state[:2], 0)

    def _explained_by(self, state: State) -> int:
        return self._reading(state) | self._all_conflicts & ~self._conflicts.get(state.version, 0)

    def _explore(
        self, is_goal: Callable[[_Configuration], object], due: int | None
    ) -> list[_Configuration]:
        """Let writes take effect until the goal is met. `due` is None if a lifetime ends."""
        found = [each for each in self._configurations if is_goal(each)]
        # With each configuration go the states since a write last explained something.
        paths: list[tuple[_Configuration, bool, tuple[State, ...]]]
        paths = [(c, due is not None, (c.state,)) for c in self._configurations if not is_goal(c)]
        tried = {path[:2] for path in paths}
        for configuration, may_overwrite, trail in paths:  # It grows meanwhile.
            for result, step, is_useful in self._moves(configuration, due, may_overwrite):
                overwrites = step is not None and not step.call.conditional
                if result in trail and not (is_useful or overwrites):
                    continue
                moved = self._moved(configuration, result, step)
                if (moved.lost and not self._explains and due) or (moved, is_useful) in tried:
                    continue
                tried.add((moved, is_useful))
                if is_goal(moved):
                    found.append(moved)
                elif len(paths) > self._most * _TRIES_PER_CONFIGURATION:
                    self._is_complete = False
                else:
                    since = () if is_useful or overwrites else trail
                    paths.append((moved, is_useful, (*since, result)))
        return found

    def _moves(
        self, configuration: _Configuration, due: int | None, may_overwrite: bool
    ) -> Iterator[tuple[State, Step | None, bool]]:
        """Each next state, the write that leads to it, and whether that explains an answer."""
        state, unexplained = configuration.state, ~configuration.explained
        if state.expires_s <= self._now_s:
            yield ABSENT, None, bool(self._explained_by(ABSENT) & unexplained)
        for result, step in self._unspent(self._conditional.get(state.version, {}), configuration):
            yield result, step, bool(step.due_s < inf or self._explained_by(result) & unexplained)
        for result, step in self._unspent(
            self._unconditional if may_overwrite else {}, configuration
        ):
            explains = self._explained_by(result) & unexplained
            if result.value in self._register.written_once:
                explains &= self._all_conflicts  # to cover it explains its reads as well
            is_useful = bool(explains) or self._bits[step] == due
            if (
                is_useful
                or self._conditional.get(result.version)
                or result.expires_s <= self._now_s
            ):
                yield result, step, is_useful

    def _unspent(self, alike: _Alike, among: _Configuration) -> Iterator[tuple[State, Step]]:
        for result, steps in alike.items():
            for step in steps:
                if not among.spent & self._bits[step]:
                    yield result, step
                    break

    def _moved(self, before: _Configuration, result: State, step: Step | None) -> _Configuration:
        state, explained, spent, lost = before
        if state.value in self._register.written_once and self._reads_to_begin[state.value]:
            lost |= {state.value}
        if step is not None:
            if not step.call.conditional:
                explained |= self._covered(spent)
            if step.due_s < inf:
                explained |= self._bits[step]
            if step.due_s < inf or self._could_repeat(step):
                spent |= self._bits[step]
        return _Configuration(result, explained | self._explained_by(result), spent, lost)

    def _could_repeat(self, step: Step) -> bool:
        """Whether the state that a write needs may come about twice."""
        return step.call.expected is None or self._versions[step.call.expected] > 1

    def _covered(self, spent: int) -> int:
        covered, written_once = 0, self._register.written_once
        for step, result in self._coverable.items():
            if not spent & (bit := self._bits[step]):
                covered |= bit | self._reading(result) if result.value in written_once else bit
        return covered

    def _passed_over(self, configuration: _Configuration, result: State) -> _Configuration:
        """The configuration, once a covered write has ended without taking effect again."""
        if result.value in self._register.written_once and (
            self._reads_to_begin[result.value] or self._reading(result) & ~configuration.explained
        ):
            return configuration._replace(lost=configuration.lost | {result.value})
        return configuration

    def _keep(self, found: Iterable[_Configuration], bits: int) -> None:
        """Make the best of these the configurations, with only these bits."""
        distinct: dict[_Configuration, None] = {}
        for state, explained, spent, lost in found:
            matters = self._reads_to_begin[state.value] or state.version in self._register.expected
            distinct[
                _Configuration(
                    state if matters or state.value is None or state.expires_s < inf else UNSEEN,
                    explained & bits,
                    spent & bits,
                    lost and frozenset(value for value in lost if self._reads_to_end[value]),
                )
            ] = None
        self._configurations = self._best(distinct) if len(distinct) > 1 else list(distinct)

    def _best(self, configurations: Iterable[_Configuration]) -> list[_Configuration]:
        """Those that lose the fewest reads, and some spares that may blame a later read."""

        def cost(each: _Configuration) -> tuple[int, int]:
            lost_reads = sum(self._reads_to_end[value] for value in each.lost)
            return lost_reads, each.spent.bit_count() - each.explained.bit_count()

        ranked = sorted(configurations, key=cost)
        best: list[_Configuration] = []
        spares: list[_Configuration] = []
        rivals: defaultdict[object, list[tuple[int, int]]] = defaultdict(list)
        for each in ranked:
            state, explained, spent, lost = each
            others = rivals[state, lost]
            if any(not (explained & ~theirs or used & ~spent) for theirs, used in others):
                continue
            if len(best) == self._most:
                self._is_complete = False
                break
            others.append((explained, spent))
            (best if lost == ranked[0].lost else spares).append(each)
        return best + spares[: _MOST_SPARES if self._explains else 0]
