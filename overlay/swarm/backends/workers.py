"""Peers in worker processes, each of which runs one or many. A host says where the workers are."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from math import ceil
from pathlib import Path
from typing import NamedTuple, Protocol

from overlay.node.routing.topologies.declarations import abilities
from overlay.swarm import capacity, shaping
from overlay.swarm.backends.local.control_messages import Signal, Start, Stop
from overlay.swarm.logs import Report
from overlay.swarm.roles import Casting
from overlay.swarm.state import Condition, Member, State, SwarmError, Worker, identity_order
from overlay.swarm.state_folder import StateFolder


class Room(NamedTuple):
    open_files: int
    """The limit of each worker."""
    packed_processes: int
    """How many workers a large swarm gets."""


class Finding(NamedTuple):
    condition: Condition
    """That of the member's worker."""
    ending: str | None
    """Why the member has ended, if more is known than that its worker has."""


class Host(Protocol):
    """Where workers run. Each one's log comes to the swarm's folder, as `Worker.log_name`."""

    def make_room(self, peers: int) -> Room:
        """Get ready for a swarm of so many."""

    def fork(self, count: int, record: Callable[[list[Worker]], None]) -> None: ...

    def start(self, member: Member, start: Start) -> None:
        """Give the member its addresses and its id, and have its worker start it there."""

    def stop(self, worker: Worker, stop: Stop) -> None: ...

    def signal(self, workers: Sequence[Worker], signal: Signal) -> None: ...

    def look(self, members: Sequence[Member]) -> dict[int, Finding]:
        """By index. It leaves out the members of which nothing can be learnt at present."""

    def fetch_logs(self) -> None: ...

    def detach(self) -> None: ...

    def destroy(self) -> None: ...


class WorkerBackend:
    def __init__(self, state: State, folder: StateFolder, host: Host) -> None:
        self._host = host
        self._state = state
        self._folder = folder
        self._map_order: list[int] = []

    def refresh(self) -> None:
        members = self._state.having("starting", "running", "frozen")
        findings = self._host.look([member for member in members if member.worker])
        for member in members:
            finding = findings.get(member.index) if member.worker else Finding("killed", None)
            if finding is None:
                continue
            if member.condition == "starting":
                member.condition = "killed" if finding.condition == "killed" else "starting"
            elif finding.ending or finding.condition == "killed":
                member.condition = "killed"
                member.ending = finding.ending or "its process has ended"
            else:
                member.condition = finding.condition

    def prepare(self, members: Sequence[Member], note: Report) -> None:
        state, settings = self._state, self._state.settings
        running = state.having("running")
        size = len(running) + len(members)
        room = self._host.make_room(size)
        load = Counter[Worker]()
        if settings.processes:
            load.update(member.worker for member in running if member.worker)
            count = capacity.processes_for(settings, size, size, *room) - len(load)
        else:
            count = capacity.processes_for(settings, size, len(members), *room)
            if count < len(members):
                note(
                    f"packing {len(members)} peers into {count} processes, "
                    f"{ceil(len(members) / count)} each; --processes chooses another number"
                )
        if settings.nodes:
            self._map_order = identity_order(state.entropy, len(settings.nodes))
        # On a thread, which Ctrl-C does not reach: it takes effect once every worker is on record.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self._launch, max(0, min(count, len(members))), load, members).result()

    def start(self, member: Member, bootstrap: Sequence[str], *, wait: bool = True) -> None:
        self._host.start(member, self._start_message(member, bootstrap, wait))

    def kill(self, members: Sequence[Member], *, graceful: bool) -> None:
        spared = workers_of(self.companions(members))
        stops = {
            worker: Stop([m.index for m in members if m.worker == worker], graceful)
            for worker in workers_of(members)
            if graceful or worker in spared
        }
        asked = self._host.look([member for member in members if member.worker in stops])
        if any(finding.condition == "frozen" for finding in asked.values()):
            raise SwarmError("a frozen process cannot be asked to stop a peer: thaw it first")
        emptied = [worker for worker in workers_of(members) if worker not in spared]
        self._host.signal([worker for worker in emptied if worker not in stops], "kill")
        with ThreadPoolExecutor(max(1, len(stops))) as pool:
            list(pool.map(self._host.stop, stops, stops.values()))
        self._host.signal([worker for worker in emptied if worker in stops], "kill")

    def companions(self, members: Sequence[Member]) -> list[Member]:
        workers, chosen = set(workers_of(members)), {member.index for member in members}
        alive = self._state.having("running", "frozen")
        return [other for other in alive if other.worker in workers and other.index not in chosen]

    def freeze(self, members: Sequence[Member]) -> None:
        self._host.signal(workers_of(members), "stop")

    def thaw(self, members: Sequence[Member]) -> None:
        self._host.signal(workers_of(members), "resume")

    def separate(self, sides: Sequence[Sequence[Member]]) -> None:
        """Have the peers drop the traffic themselves. The state says who is on which side."""
        shaping.tell(self._state, self._state.having("running"))

    def log_lines(self, members: Sequence[Member]) -> list[tuple[int | None, str]]:
        self._host.fetch_logs()
        writers = defaultdict[str, list[int]](list)
        for member in self._state.members:
            if member.worker:
                writers[member.worker.log_name].append(member.index)
        lines: list[tuple[int | None, str]] = []
        for file in sorted(self._folder.logs.glob("*.log")):
            index = writers[file.name][0] if len(writers[file.name]) == 1 else None
            lines += ((index, line) for line in file.read_text(errors="replace").splitlines())
        return lines

    def detach(self) -> None:
        self._host.detach()

    def destroy(self) -> None:
        self._host.destroy()

    def _launch(self, count: int, load: Counter[Worker], members: Sequence[Member]) -> None:
        """Fork `count` more workers, and give each member to the least loaded of all."""
        if count == 0:
            _assign(members, load)
            return

        def record(workers: list[Worker]) -> None:
            load.update(dict.fromkeys(workers, 0))
            _assign(members, load)
            self._folder.save(self._state)

        self._host.fork(count, record)

    @cached_property
    def _casting(self) -> Casting:
        return self._state.casting()

    def _start_message(self, member: Member, bootstrap: Sequence[str], wait: bool) -> Start:
        state, index = self._state, member.index
        settings = state.settings
        node = settings.nodes[index] if settings.nodes else None
        identity_seed = state.derive("identity", self._map_order[index] if node else index)
        is_placed = abilities(settings.topology).needs_coordinates
        return Start(
            index=index,
            listen=member.address,
            bootstrap=list(bootstrap),
            network=settings.network,
            secret=state.secret,
            data_dir=settings.data_dir and str(Path(settings.data_dir, f"peer-{index}")),
            identity_seed=None if settings.data_dir else identity_seed,
            seed=int.from_bytes(state.derive(f"peer {index}", state.draws)[:7]),
            topology=settings.topology,
            cast=state.cast_for(member, self._casting),
            on_partition=settings.on_partition,
            coordinates=(node.r, node.theta) if node and is_placed else None,
            conditions=state.conditions_for(member),
            wait=wait,
        )


def workers_of(members: Iterable[Member]) -> list[Worker]:
    return list(dict.fromkeys(member.worker for member in members if member.worker))


def _assign(members: Iterable[Member], load: Counter[Worker]) -> None:
    for member in members:
        member.worker = min(load, key=load.__getitem__)
        load[member.worker] += 1
