"""Workers on this machine."""

import shutil
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from overlay.core.errors import ListenFailed
from overlay.swarm import capacity
from overlay.swarm.backends.local import ports
from overlay.swarm.backends.local.control import WorkerControl
from overlay.swarm.backends.local.control_messages import Launch, Signal, Start, Stop
from overlay.swarm.backends.local.launching import Launcher
from overlay.swarm.backends.workers import Finding, Room, workers_of
from overlay.swarm.state import Member, State, Worker
from overlay.swarm.state_folder import StateFolder, addresses_in_use

_PORT_ATTEMPTS = 3


class LocalHost:
    def __init__(self, state: State, folder: StateFolder, launcher: Launcher) -> None:
        self._state = state
        self._folder = folder
        self._launcher = launcher
        self._control = WorkerControl(state.tag, state.control_token, folder.logs)
        self._ports: ports.Ports

    def make_room(self, peers: int) -> Room:
        self._ports = ports.Ports(addresses_in_use(self._folder.home))
        return Room(capacity.raise_open_file_limit(), capacity.PACKED_PROCESSES)

    def fork(self, count: int, record: Callable[[list[Worker]], None]) -> None:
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
        self._launcher.fork(launch, record)

    def start(self, member: Member, start: Start) -> None:
        assert member.worker is not None
        for attempts_left in reversed(range(_PORT_ATTEMPTS)):
            if not (member.address and ports.is_free(member.address)):
                member.address = self._ports.take()
            try:
                reply = self._control.request(member.worker, replace(start, listen=member.address))
            except ListenFailed:  # another program took the port since we looked
                if not attempts_left:
                    raise
                member.address = ""
            else:
                member.id, member.api = reply.id, reply.address
                return

    def stop(self, worker: Worker, stop: Stop) -> None:
        self._control.request(worker, stop)

    def signal(self, workers: Sequence[Worker], signal: Signal) -> None:
        self._control.signal(workers, signal)

    def look(self, members: Sequence[Member]) -> dict[int, Finding]:
        conditions = {worker: self._control.condition(worker) for worker in workers_of(members)}
        endings = self._control.endings()
        return {
            member.index: Finding(conditions[member.worker], endings.get(member.index))
            for member in members
            if member.worker
        }

    def fetch_logs(self) -> None:
        """Do nothing: the workers write into the swarm's folder."""

    def detach(self) -> None:
        """Do nothing: the workers last as long as the swarm's folder."""

    def destroy(self) -> None:
        self.signal(workers_of(self._state.members), "kill")
        shutil.rmtree(self._folder.logs, ignore_errors=True)
