"""Peers in processes on this machine."""

import shutil
import socket
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from math import ceil
from pathlib import Path

import msgspec
import psutil
from msgspec.structs import replace

from overlay.core.errors import ListenFailed, error_from_code
from overlay.node.routing.topologies.declarations import abilities
from overlay.swarm import capacity, processes, shaping
from overlay.swarm.backends.local import ports
from overlay.swarm.backends.local.control_messages import (
    ControlReply,
    ControlRequest,
    Launch,
    Start,
    Stop,
    ending_file,
)
from overlay.swarm.backends.local.launching import Launcher
from overlay.swarm.logs import Report
from overlay.swarm.roles import Casting
from overlay.swarm.state import JOIN_TIMEOUT_S, Member, State, SwarmError, Worker, identity_order
from overlay.swarm.state_folder import StateFolder, addresses_in_use

_PORT_ATTEMPTS = 3


class ProcessBackend:
    def __init__(self, state: State, folder: StateFolder, launcher: Launcher) -> None:
        self._launcher = launcher
        self._state = state
        self._folder = folder
        self._ports: ports.Ports
        self._map_order: list[int] = []

    def refresh(self) -> None:
        members = self._state.having("starting", "running", "frozen")
        statuses = {worker: self._status(worker) for worker in _workers(members)}
        for member in members:
            status = statuses[member.worker] if member.worker else None
            if member.condition == "starting":
                member.condition = "killed" if status is None else "starting"
            elif (ending := self._ending(member)) or status is None:
                member.condition, member.ending = "killed", ending or "its process has ended"
            else:
                member.condition = "frozen" if status == psutil.STATUS_STOPPED else "running"

    def prepare(self, members: Sequence[Member], note: Report) -> None:
        state = self._state
        running = state.having("running")
        size = len(running) + len(members)
        limit = capacity.raise_open_file_limit()
        load = Counter[Worker]()
        if state.settings.processes:
            load.update(member.worker for member in running if member.worker)
            count = capacity.processes_for(state.settings, size, size, limit) - len(load)
        else:
            count = capacity.processes_for(state.settings, size, len(members), limit)
            if count < len(members):
                note(
                    f"packing {len(members)} peers into {count} processes, "
                    f"{ceil(len(members) / count)} each; --processes chooses another number"
                )
        self._ports = ports.Ports(addresses_in_use(self._folder.home))
        if state.settings.nodes:
            self._map_order = identity_order(state.entropy, len(state.settings.nodes))
        # On a thread, which Ctrl-C does not reach: it takes effect once every worker is on record.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self._launch, max(0, min(count, len(members))), load, members).result()

    def start(self, member: Member, bootstrap: Sequence[str], *, wait: bool = True) -> None:
        assert member.worker is not None
        for attempts_left in reversed(range(_PORT_ATTEMPTS)):
            ending_file(self._folder.logs, member.index).unlink(missing_ok=True)
            if not (member.address and ports.is_free(member.address)):
                member.address = self._ports.take()
            try:
                start = replace(self._start_message(member, bootstrap), wait=wait)
                reply = self._request(member.worker, start)
            except ListenFailed:  # another program took the port since we looked
                if not attempts_left:
                    raise
                member.address = ""
            else:
                member.id, member.api = reply.id, reply.address
                return

    def kill(self, members: Sequence[Member], *, graceful: bool) -> None:
        spared = _workers(self.companions(members))
        stops = {
            worker: Stop([m.index for m in members if m.worker == worker], graceful)
            for worker in _workers(members)
            if graceful or worker in spared
        }
        if any(self._status(worker) == psutil.STATUS_STOPPED for worker in stops):
            raise SwarmError("a frozen process cannot be asked to stop a peer: thaw it first")
        emptied = [worker for worker in _workers(members) if worker not in spared]
        self._end(worker for worker in emptied if worker not in stops)
        with ThreadPoolExecutor(max(1, len(stops))) as pool:
            list(pool.map(self._request, stops, stops.values()))
        self._end(emptied)

    def companions(self, members: Sequence[Member]) -> list[Member]:
        workers, chosen = set(_workers(members)), {member.index for member in members}
        alive = self._state.having("running", "frozen")
        return [other for other in alive if other.worker in workers and other.index not in chosen]

    def freeze(self, members: Sequence[Member]) -> None:
        processes.stop((worker.process for worker in _workers(members)), self._state.tag)

    def thaw(self, members: Sequence[Member]) -> None:
        processes.resume((worker.process for worker in _workers(members)), self._state.tag)

    def separate(self, sides: Sequence[Sequence[Member]]) -> None:
        """Have the peers drop the traffic themselves. The state says who is on which side."""
        shaping.tell(self._state, self._state.having("running"))

    def log_lines(self, members: Sequence[Member]) -> list[tuple[int | None, str]]:
        writers = defaultdict[str, list[int]](list)
        for member in self._state.members:
            if member.worker:
                writers[str(member.worker.process.pid)].append(member.index)
        lines: list[tuple[int | None, str]] = []
        for file in sorted(self._folder.logs.glob("*.log")):
            index = writers[file.stem][0] if len(writers[file.stem]) == 1 else None
            lines += ((index, line) for line in file.read_text(errors="replace").splitlines())
        return lines

    def destroy(self) -> None:
        self._end(_workers(self._state.members))
        shutil.rmtree(self._folder.logs, ignore_errors=True)

    def _launch(self, count: int, load: Counter[Worker], members: Sequence[Member]) -> None:
        """Fork `count` more workers, and give each member to the least loaded of all."""
        if count == 0:
            _assign(members, load)
            return
        state, folder = self._state, self._folder
        folder.logs.mkdir(exist_ok=True)
        launch = Launch(
            count=count,
            folder=str(folder.path),
            logs=str(folder.logs),
            log_level=state.settings.log_level,
            control_token=state.control_token,
            tied_to=state.tied_to,
        )

        def record(workers: list[Worker]) -> None:
            load.update(dict.fromkeys(workers, 0))
            _assign(members, load)
            folder.save(state)

        self._launcher.fork(launch, record)

    @cached_property
    def _casting(self) -> Casting:
        return self._state.casting()

    def _start_message(self, member: Member, bootstrap: Sequence[str]) -> Start:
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
        )

    def _request(self, worker: Worker, action: Start | Stop) -> ControlReply:
        answer = b""
        if self._status(worker):  # or its port may be someone else's by now
            address = (ports.HOST, worker.control_port)
            with suppress(OSError), socket.create_connection(address, 2 * JOIN_TIMEOUT_S) as link:
                link.sendall(
                    msgspec.json.encode(ControlRequest(self._state.control_token, action)) + b"\n"
                )
                if isinstance(action, Stop) and action.graceful:
                    self._await_hand_over(worker, link)
                with link.makefile("rb") as stream:
                    answer = stream.readline()
        if not answer.endswith(b"\n"):
            pid = worker.process.pid
            raise SwarmError(f"process {pid} stopped answering{self._last_log_line(pid)}")
        reply = msgspec.json.decode(answer, type=ControlReply)
        if reply.error_code is not None:
            raise error_from_code(reply.error_code, reply.error)
        return reply

    def _await_hand_over(self, worker: Worker, link: socket.socket) -> None:
        """Wait for the answer while the worker runs, since leaving has no time limit."""
        while True:
            try:
                link.recv(1, socket.MSG_PEEK)
                return
            except TimeoutError:
                if self._status(worker) in (None, psutil.STATUS_STOPPED):
                    raise

    def _ending(self, member: Member) -> str | None:
        with suppress(FileNotFoundError):
            return ending_file(self._folder.logs, member.index).read_text(errors="replace")
        return None

    def _last_log_line(self, pid: int) -> str:
        with suppress(OSError):
            lines = (self._folder.logs / f"{pid}.log").read_text(errors="replace").splitlines()
            return f"; its log ends: {lines[-1]}" if lines else ""
        return ""

    def _status(self, worker: Worker) -> str | None:
        """The status of a worker's process, or None if that is gone."""
        with suppress(psutil.Error):
            process = processes.find(worker.process, self._state.tag)
            return process.status() if process else None
        return None

    def _end(self, workers: Iterable[Worker]) -> None:
        processes.kill((worker.process for worker in workers), self._state.tag)


def _workers(members: Iterable[Member]) -> list[Worker]:
    return list(dict.fromkeys(member.worker for member in members if member.worker))


def _assign(members: Iterable[Member], load: Counter[Worker]) -> None:
    for member in members:
        member.worker = min(load, key=load.__getitem__)
        load[member.worker] += 1
