"""A swarm: many real peers that can be started, observed and broken.

The harness gives a newcomer the addresses of a few members and nothing more. Every coordinate and
link is the peers' own doing, except on a map.
"""

import os
import random
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from overlay.core.conditions import NetworkConditions
from overlay.core.errors import InvalidInput
from overlay.swarm import processes, selection, shaping
from overlay.swarm.backends import backend_for, load
from overlay.swarm.backends.interface import Backend
from overlay.swarm.backends.local.launching import Launcher
from overlay.swarm.check import CheckReport, check_when_ready
from overlay.swarm.join_order import MOST_JOINS_AT_ONCE, grow
from overlay.swarm.logs import LogEntry, Report, ignore, merge
from overlay.swarm.state import (
    DEFAULT_NAME,
    Condition,
    Member,
    NoSuchSwarm,
    Settings,
    State,
    SwarmError,
    next_random,
    note_event,
    record,
    refuse_if_partitioned,
)
from overlay.swarm.state_folder import StateFolder
from overlay.swarm.survey import Access, Survey, await_ready, survey_members
from overlay.swarm.watchdog import Watchdog

MOST_PEERS = 20_000
READY_TIMEOUT_S = 180.0


class Swarm:
    """A handle on a named swarm. Any number of threads and processes may use one at once.

    Methods block, and raise `OverlayError`. They name peers by id, by the beginning of one, by
    address, or by name on a map; those that change peers return them. `show` hears of progress,
    and `note` of what the user should know. Leaving a `with` block takes the swarm down.
    """

    def __init__(
        self,
        name: str = DEFAULT_NAME,
        *,
        home: Path | None = None,
        show: Report = ignore,
        note: Report = ignore,
    ) -> None:
        self.name = name
        self._folder = StateFolder(name, home)
        self._show = show
        self._note = note
        self._launcher: Launcher | None = None
        self._watchdog: Watchdog | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            if exception[0] is not None and self._watchdog is not None:
                # Another thread may hold the lock while it waits for a peer that hangs.
                self._backend(self._folder.load()).destroy()
            self.down()
        except NoSuchSwarm:
            return
        finally:
            self._untie()

    def up(
        self,
        size: int,
        settings: Settings | None = None,
        *,
        secret: str | None = None,
        tied: bool = False,
        timeout_s: float = READY_TIMEOUT_S,
    ) -> Survey:
        """Start the swarm and wait until it is ready. If that fails, nothing is left running.

        A `tied` swarm is taken down when this process ends, however it ends.
        """
        state = _new_state(self.name, size, settings or Settings(), secret, tied)
        with self._folder.locked(create=True):
            self._clear_remains()
            if tied:
                self._launcher = Launcher(state.tag, keep=True)
                self._watchdog = Watchdog(state, self._folder)
            backend = self._backend(state)
            try:
                self._folder.save(state)
                self._start(state, backend, state.members)
                survey = self.wait_until_ready(timeout_s)
                if not tied:
                    backend.detach()
                return survey
            except BaseException:
                try:
                    backend.destroy()
                finally:
                    self._folder.remove()
                    self._untie()
                raise

    def down(self) -> int:
        """End every peer and forget the swarm, though not its data directory. Returns how many."""
        with self._folder.locked():
            state = self.state()
            self._destroy(state)
            self._folder.remove()
        self._untie()
        return len(state.having("starting", "running", "frozen"))

    def adopt(self, pid: int) -> None:
        """Have `down` end this process too. The swarm's tag must be among its arguments."""
        with self._changing() as (state, _):
            state.adopted.append(processes.identify(pid))

    def state(self) -> State:
        """What the harness knows without asking any peer."""
        return load(self._folder)

    def access(self) -> Access:
        return Access(self._folder.load().api_token)

    def status(self) -> Survey:
        state = self.state()
        return survey_members(state.members, state.settings, Access(state.api_token))

    def wait_until_ready(self, timeout_s: float = READY_TIMEOUT_S) -> Survey:
        """Wait until every running peer has joined and settled, and every table is right."""
        survey = await_ready(self.status, timeout_s, self._show)
        if survey.problems:
            problems = ", ".join(survey.problems)
            raise SwarmError(f"swarm {self.name} did not become ready ({problems})")
        return survey

    def check(
        self,
        lookups: int = 1000,
        *,
        wait_s: float = 0.0,
        all_pairs: bool = False,
        at_once: int = 8,
        seed: int | None = None,
        expect: int | None = None,
    ) -> CheckReport:
        """Measure the swarm once it is ready and has `expect` peers, or as it is after `wait_s`."""
        return check_when_ready(
            self.status,
            self.access(),
            patience_s=wait_s,
            expected=expect,
            lookups=lookups,
            rng=random.Random(seed),
            all_pairs=all_pairs,
            at_once=at_once,
            show=self._show,
        )

    def hubs(self, amount: int | str = 1) -> list[str]:
        """The ids of the best-linked peers: a count, or a share such as "20%"."""
        return selection.hubs(self.status(), amount)

    def sample(self, amount: int | str = 1) -> list[str]:
        """The ids of running peers, chosen at random: a count, or a share such as "20%"."""
        with self._changing() as (state, _):
            return selection.at_random(state, amount, next_random(state))

    def add(self, count: int = 1) -> list[Member]:
        """Start more peers and wait until they have joined: all of them, or none."""
        with self._changing() as (state, backend):
            if state.settings.nodes:
                raise SwarmError("a map has no room for more peers; restart brings back its own")
            first = len(state.members)
            _check_size(count, MOST_PEERS - first)
            newcomers = [Member(index=first + offset) for offset in range(count)]
            self._join(state, backend, newcomers)
            return record(state, "added", newcomers)

    def restart(self, peers: Iterable[str] | None = None) -> list[Member]:
        """Start killed peers again, by default all, with the same ids and data directories."""
        with self._changing() as (state, backend):
            members = selection.chosen(state, peers, "killed")
            if members:
                self._join(state, backend, members)
            return record(state, "restarted", members)

    def launch(self, contacts: Mapping[int, Sequence[str]]) -> list[Member]:
        """Start new or killed members by their indices, each through the peers given for it.

        It returns before they have joined, so that a slow join holds up no other change. One that
        cannot join gets an `ending`. A container may not have opened its port yet.
        """
        with self._changing() as (state, backend), ThreadPoolExecutor(MOST_JOINS_AT_ONCE) as pool:
            refuse_if_partitioned(state)
            bootstraps = [[m.address for m in selection.named(state, c)] for c in contacts.values()]
            _check_size(size := max(contacts) + 1, MOST_PEERS)
            state.members += (Member(index=index) for index in range(len(state.members), size))
            members = [state.members[index] for index in contacts]
            self._end_remains(state, members)
            state.draws += 1
            backend.prepare(_mark(members, "starting"), self._note)
            list(pool.map(partial(backend.start, wait=False), members, bootstraps))
            return record(state, "started", _mark(members, "running"))

    def dismiss(self, peers: Iterable[str]) -> Callable[[], None]:
        """Count peers as stopped, and return what makes them leave gracefully.

        That takes no turn, so other changes can be made while they hand over their values.
        """
        with self._changing() as (state, backend):
            members = record(
                state, "stopped", _mark(selection.chosen(state, peers, "running"), "killed")
            )
        return partial(backend.kill, members, graceful=True)

    def kill(self, peers: Iterable[str], *, graceful: bool = False) -> list[Member]:
        """End peers without warning, as in a crash, or else let them say goodbye first."""
        with self._changing() as (state, backend):
            members = selection.chosen(state, peers, "running", "frozen")
            backend.kill(members, graceful=graceful)
            return record(state, "stopped" if graceful else "killed", _mark(members, "killed"))

    def freeze(self, peers: Iterable[str], *, whole_processes: bool = False) -> list[Member]:
        """Stop peers with their sockets open. Only a whole process or container can be frozen."""
        with self._changing() as (state, backend):
            members = selection.chosen(state, peers, "running")
            companions = backend.companions(members)
            if companions and not whole_processes:
                raise SwarmError(
                    f"only whole processes freeze, and {len(companions)} other peers share those: "
                    "add --whole-processes, or start the swarm with a process for each peer"
                )
            if members:
                backend.freeze(members)
            return record(state, "froze", _mark(members + companions, "frozen"))

    def thaw(self, peers: Iterable[str] | None = None) -> list[Member]:
        """Let frozen peers go on, by default all, with any that share their processes."""
        with self._changing() as (state, backend):
            members = selection.chosen(state, peers, "frozen")
            if members:
                backend.thaw(members)
            members = _mark(members + backend.companions(members), "running")
            with suppress(SwarmError):  # a peer of an earlier release has none to catch up on
                shaping.tell(state, members)
            return record(state, "thawed", members)

    def shape(
        self,
        peers: Iterable[str] | None = None,
        *,
        round_trips_ms: shaping.RoundTrips | None = None,
        reset: bool = False,
        **changes: float,
    ) -> NetworkConditions:
        """Set fields of `Conditions` on the links of some peers, or by default on all links.

        What is not named stays as it is, unless `reset`. Returns the swarm's new conditions.
        """
        with self._changing() as (state, _):
            sites = None if peers is None else [m.index for m in selection.named(state, peers)]
            return _reshape(state, changes, sites, round_trips_ms, reset)

    def shape_sites(
        self,
        sites: Iterable[int] | None,
        changes: Mapping[str, float],
        round_trips_ms: shaping.RoundTrips | None,
    ) -> None:
        """As `shape`, for members by their indices. They need not have started yet."""
        with self._changing() as (state, _):
            _reshape(state, changes, sites, round_trips_ms, False)

    def partition(self, peers: Iterable[str]) -> list[Member]:
        """Cut these peers off from the rest. Each side stays connected within itself."""
        with self._changing() as (state, backend):
            refuse_if_partitioned(state)
            members = selection.chosen(state, peers, "running")
            rest = [member for member in state.having("running", "frozen") if member not in members]
            if not (members and rest):
                raise InvalidInput("a partition needs peers on both sides")
            for member in members:  # first, so that half a cut can be healed too
                member.side = 1
            backend.separate([rest, members])
            return record(state, "cut off", members)

    def cut(self, pairs: Iterable[tuple[int, int]]) -> None:
        """Hold back what the members with each pair of indices send each other, until `heal`."""
        with self._changing() as (state, _):
            new = {(min(pair), max(pair)) for pair in pairs}
            _set_cuts(state, state.settings.conditions.cuts | new)
            note_event(state, f"cut {len(new):,} link{'s' * (len(new) != 1)}")

    def heal(self) -> list[Member]:
        """End the partition and every cut. The peers find each other again by themselves."""
        with self._changing() as (state, backend):
            if state.settings.conditions.cuts:
                _set_cuts(state, frozenset())
            alive = state.having("running", "frozen")
            returning = [member for member in alive if member.side]
            cut_off = [member for member in state.members if member.side]
            for member in cut_off:
                member.side = 0
            try:
                if cut_off:
                    backend.separate([alive])
            except BaseException:
                for member in cut_off:
                    member.side = 1
                raise
            return record(state, "reconnected", returning)

    def logs(self, peers: Iterable[str] | None = None) -> list[LogEntry]:
        state = self.state()
        members = state.members if peers is None else selection.named(state, peers)
        entries = merge(self._backend(state).log_lines(members))
        wanted = {member.index for member in members}
        return [entry for entry in entries if peers is None or entry.member in wanted]

    def _backend(self, state: State) -> Backend:
        return backend_for(state, self._folder, self._launcher)

    def _untie(self) -> None:
        if self._launcher is not None and self._watchdog is not None:
            self._launcher.close()
            self._watchdog.close()
        self._launcher = self._watchdog = None

    def _end_remains(self, state: State, members: Sequence[Member]) -> None:
        """End the processes left by peers that ended by themselves, before they start again."""
        _mark_ended(self._backend(state), [member for member in members if member.ending])
        for member in members:
            member.ending = None

    @contextmanager
    def _changing(self) -> Iterator[tuple[State, Backend]]:
        with self._folder.locked():
            state = self.state()
            try:
                # With the lock ours, these can only be left by a command that was killed.
                _mark_ended(self._backend(state), state.having("starting"))
                yield state, self._backend(state)
            finally:
                self._folder.save(state)

    def _clear_remains(self) -> None:
        try:
            state = self.state()
        except NoSuchSwarm:
            return
        if state.having("starting", "running", "frozen"):
            raise SwarmError(
                f"swarm {self.name} is already up: stop it with "
                f"'overlay swarm down --name {self.name}', or choose another --name"
            )
        self._destroy(state)

    def _destroy(self, state: State) -> None:
        self._backend(state).destroy()
        processes.kill(state.adopted, state.tag)  # the watchdog last, in case this is cut short

    def _join(self, state: State, backend: Backend, members: Sequence[Member]) -> None:
        refuse_if_partitioned(state)
        if state.having("frozen") and not state.having("running"):
            raise SwarmError("every peer is frozen, so nobody could let a newcomer in")
        self._end_remains(state, members)
        known = len(state.members)
        state.members += (member for member in members if member.index >= known)
        try:
            self._start(state, backend, _mark(members, "starting"))
        except BaseException:
            _mark_ended(backend, members)
            del state.members[known:]
            raise

    def _start(self, state: State, backend: Backend, members: Sequence[Member]) -> None:
        rng = next_random(state)
        backend.prepare(members, self._note)
        self._folder.save(state)
        grow(state, backend, members, rng, self._show)
        self._folder.save(state)


def _new_state(name: str, size: int, settings: Settings, secret: str | None, tied: bool) -> State:
    _check_size(size, MOST_PEERS)
    settings = settings.resolved()
    if settings.nodes and size != len(settings.nodes):
        raise InvalidInput(f"the map has {len(settings.nodes)} nodes, not {size}")
    if settings.app is not None:
        from overlay.app import check_app, find_app  # it imports asyncio, which most commands spare

        settings = replace(settings, app=str(path := find_app(settings.app)))
        check_app(path)
    if settings.data_dir:
        settings = replace(settings, data_dir=os.path.abspath(settings.data_dir))
        if (spare := Path(settings.data_dir or "", f"peer-{size}")).exists():
            raise InvalidInput(
                f"{spare.parent} holds the values of {len(list(spare.parent.glob('peer-*')))} "
                f"peers, and with only {size} some could be missing: start at least that many"
            )
    if settings.backend != "process" and secret is None:
        secret = secrets.token_hex(32)
    return State(
        name=name,
        tag=secrets.token_hex(8),
        entropy=secrets.token_hex(16) if settings.seed is None else str(settings.seed),
        control_token=secrets.token_hex(16),
        secret=secret,
        tied_to=processes.identify(os.getpid()) if tied else None,
        settings=settings,
        members=[Member(index=index) for index in range(size)],
    )


def _reshape(
    state: State,
    changes: Mapping[str, float],
    sites: Iterable[int] | None,
    round_trips_ms: shaping.RoundTrips | None,
    reset: bool,
) -> NetworkConditions:
    new = shaping.reshaped(state.settings.conditions, changes, sites, round_trips_ms, reset)
    _set_conditions(state, new)
    note_event(state, "shaped the links: " + ("; ".join(new.describe()) or "no conditions"))
    return new


def _set_cuts(state: State, cuts: frozenset[tuple[int, int]]) -> None:
    _set_conditions(state, replace(state.settings.conditions, cuts=cuts))


def _set_conditions(state: State, conditions: NetworkConditions) -> None:
    state.settings = replace(state.settings, conditions=conditions)
    shaping.tell(state, state.having("running"))


def _check_size(count: int, most: int) -> None:
    if not 1 <= count <= most:
        raise InvalidInput(f"the number of peers must be from 1 to {most}, not {count}")


def _mark(members: Sequence[Member], condition: Condition) -> list[Member]:
    for member in members:
        member.condition = condition
    return list(members)


def _mark_ended(backend: Backend, members: Sequence[Member]) -> None:
    if members:
        backend.kill(members, graceful=False)
        _mark(members, "killed")
