"""Who starts, ends and calls in a run, and when: all that is drawn from the scenario's seed.

Nothing here hears from the peers, except where an event takes the hubs. So the plan is the same in
every arm of a sweep and on every backend. Peers are named by their index, in the order of starting.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from heapq import heappop, heappush, merge
from math import ceil, inf
from operator import itemgetter
from random import Random
from typing import NamedTuple

from overlay.core.errors import InvalidInput
from overlay.experiment.map_links import Link, MapLinks
from overlay.experiment.scenario import TRANSITIONS, Condition, Event, Scenario
from overlay.experiment.toml_table import ScenarioError
from overlay.swarm.harness import MOST_PEERS

MOST_SIMULATED_STARTS = 1_000_000


class Step(NamedTuple):
    action: str
    """The event's own, or `churn add`, `churn kill` or `churn end`."""
    peers: list[int]
    event: Event
    links: Sequence[Link] = ()
    """For `cut`."""


Moment = tuple[float, Callable[[], Step]]
"""A time, and what decides its step. Call that once, and only after those of earlier moments."""


class _Pool:
    """Peers in an order that a removal hardly disturbs.

    So two runs that have killed other hubs go on drawing mostly the same peers.
    """

    def __init__(self) -> None:
        self.members: list[int] = []
        self._places: dict[int, int] = {}

    def __contains__(self, peer: int) -> bool:
        return peer in self._places

    def add(self, peer: int) -> None:
        self._places[peer] = len(self.members)
        self.members.append(peer)

    def remove(self, peer: int) -> None:
        place, last = self._places.pop(peer), self.members.pop()
        if last != peer:
            self.members[place], self._places[last] = last, place


class Plan:
    def __init__(self, scenario: Scenario, links_of: Callable[[int], int] = lambda _: 0) -> None:
        self._scenario = scenario
        self._links_of = links_of
        self._pools: dict[Condition, _Pool] = {c: _Pool() for c in ("running", "frozen", "killed")}
        self._cut_off: frozenset[int] = frozenset()
        self._map = MapLinks(scenario.nodes, self._can_talk)
        self.started = 0
        self._foreseen = float(scenario.peers)
        self.running = self._pools["running"].members
        """Those that have been started and not stopped, whether or not they have joined."""
        self._start(scenario.peers)

    def moments(self) -> Iterator[Moment]:
        """The moments of all events, in order of time."""
        return merge(*map(self._moments_of, self._scenario.events), key=itemgetter(0))

    def check(self) -> None:
        """Go through the events in place of a run. Raises `ScenarioError` if one cannot happen."""
        moments, left = self.moments(), len(self._scenario.events)
        while left:
            _, decide = next(moments)
            step = decide()
            left -= step.action == step.event.action

    def other_than(self, peer: int, rng: Random) -> int:
        """A running peer that this one can reach, or this one if there is none."""
        can_reach = self._map.are_connected if self._scenario.nodes else self._can_talk
        for other in _shuffled(self.running, rng):
            if other != peer and can_reach(peer, other):
                return other
        return peer

    def _can_talk(self, peer: int, other: int) -> bool:
        is_same_side = (peer in self._cut_off) == (other in self._cut_off)
        return is_same_side and other in self._pools["running"]

    def _moments_of(self, event: Event) -> Iterator[Moment]:
        rng = Random(f"{self._scenario.seed} event {event.number}")
        yield event.at_s, partial(self._decide, event, rng)
        if event.action == "churn":
            churn = self._trace if event.trace else self._sessions if event.law else self._churn
            yield from churn(event, rng)
            yield event.at_s + event.duration_s, lambda: Step("churn end", [], event)

    def _churn(self, event: Event, rng: Random) -> Iterator[Moment]:
        """The moments of a churn. Peers crash at random, and as many arrive on average."""
        arriving, end_s = len(self.running) / event.lifetime_s, event.at_s + event.duration_s

        def arrive() -> Step:
            return Step("churn add", self._start(1), event)

        def crash() -> Step:
            victims = rng.sample(self.running, min(1, len(self.running) - 1))
            return Step("churn kill", self._move(victims, "kill"), event)

        time_s = event.at_s
        while True:
            rate = arriving + len(self.running) / event.lifetime_s
            if (time_s := time_s + rng.expovariate(rate)) >= end_s:
                break
            due_s = min(end_s, ceil(time_s * 1000) / 1000)  # as exactly as timers ring
            yield due_s, arrive if rng.random() * rate < arriving else crash

    def _sessions(self, event: Event, rng: Random) -> Iterator[Moment]:
        """The moments of a churn in which each peer draws its session, and arrivals are Poisson."""
        law = event.law
        assert law is not None
        arriving, end_s = len(self.running) / law.mean_s, event.at_s + event.duration_s
        ends = sorted((event.at_s + law.draw_rest_s(rng), peer) for peer in self.running)
        arrives_s = event.at_s + rng.expovariate(arriving)

        def arrive(time_s: float) -> Step:
            (peer,) = self._start(1)
            heappush(ends, (time_s + law.draw_s(rng), peer))
            return Step("churn add", [peer], event)

        while (time_s := min(arrives_s, ends[0][0] if ends else inf)) < end_s:
            due_s = min(end_s, ceil(time_s * 1000) / 1000)
            if time_s == arrives_s:
                yield due_s, partial(arrive, time_s)
                arrives_s += rng.expovariate(arriving)
            else:
                yield due_s, partial(self._end_session, heappop(ends)[1], event)

    def _trace(self, event: Event, _: Random) -> Iterator[Moment]:
        """The moments of a trace. A peer's later sessions have the id of its first."""
        indices: dict[str, int] = {}

        def arrive(name: str) -> Step:
            if name not in indices:
                (indices[name],) = peers = self._start(1)
            else:
                is_away = indices[name] in self._pools["killed"]
                peers = self._move([indices[name]] * is_away, "restart")
            return Step("churn add", peers, event)

        def leave(name: str) -> Step:
            return self._end_session(indices[name], event)

        changes = (
            (time_s, number, is_end, session.peer)
            for number, session in enumerate(event.trace)
            for is_end, time_s in enumerate((session.joins_s, session.leaves_s))
            if time_s < event.duration_s
        )
        for time_s, _number, is_end, name in sorted(changes):
            yield event.at_s + time_s, partial(leave if is_end else arrive, name)

    def _end_session(self, peer: int, event: Event) -> Step:
        """A peer that another event has stopped is passed over, and so is the last one."""
        can_end = peer in self._pools["running"] and len(self.running) > 1
        return Step("churn kill", self._move([peer] * can_end, "kill"), event)

    def _decide(self, event: Event, rng: Random) -> Step:
        self._map.note_change()
        try:
            if event.action == "cut":
                return Step(event.action, [], event, self._cut(event, rng))
            return Step(event.action, self._peers_of(event, rng), event)
        except InvalidInput as error:
            raise ScenarioError(f"events.{event.number}.{event.action}: {error}") from None

    def _cut(self, event: Event, rng: Random) -> list[Link]:
        assert event.amount is not None
        if (count := event.amount.of(len(uncut := self._map.uncut))) > len(uncut):
            raise InvalidInput(f"this takes {count} of the {len(uncut)} links, which is too many")
        self._map.cut(links := sorted(rng.sample(uncut, count)))
        return links

    def _peers_of(self, event: Event, rng: Random) -> list[int]:
        match event.action:
            case "add":
                assert event.amount is not None
                self._foresee(count := event.amount.of(len(self.running)))
                self._check_room(count)
                return self._start(count)
            case "churn" if event.trace:
                self._foresee(len({s.peer for s in event.trace if s.joins_s < event.duration_s}))
                return []
            case "churn":
                self._foresee(len(self.running) * event.duration_s / event.lifetime_s)
                return []
            case "heal":
                self._cut_off = frozenset()
                self._map.heal()
                return []
        candidates = self._pools[TRANSITIONS.get(event.action, ("running",))[0]].members
        count = event.count_among(len(candidates))
        if event.hubs:
            chosen = sorted(candidates, key=lambda peer: (-self._links_of(peer), peer))[:count]
        else:
            chosen = rng.sample(candidates, count)
        if event.action == "restart":
            self._check_room(count)
        elif event.action == "partition":
            self._cut_off = frozenset(chosen)
        return self._move(chosen, event.action) if event.action in TRANSITIONS else chosen

    def _start(self, count: int) -> list[int]:
        newcomers = list(range(self.started, self.started + count))
        self.started += count
        for peer in newcomers:
            self._pools["running"].add(peer)
        return newcomers

    def _move(self, peers: list[int], action: str) -> list[int]:
        before, after = TRANSITIONS[action]
        for peer in peers:
            self._pools[before].remove(peer)
            self._pools[after].add(peer)
        return peers

    def _check_room(self, count: int) -> None:
        if len(self.running) + count > (most := self._scenario.most_peers):
            raise InvalidInput(f"at most {most:,} peers can run at once")

    def _foresee(self, starts: float) -> None:
        self._foreseen += starts
        most = MOST_SIMULATED_STARTS if self._scenario.backend == "sim" else MOST_PEERS
        if self._foreseen > most:
            raise InvalidInput(
                f"the run would start about {self._foreseen:,.0f} peers; the limit is {most:,}"
            )


def _shuffled(peers: list[int], rng: Random) -> Iterable[int]:
    """The peers to try: a few at random, which nearly always do, and then all of them."""
    yield from rng.choices(peers, k=4)
    yield from rng.sample(peers, len(peers))
