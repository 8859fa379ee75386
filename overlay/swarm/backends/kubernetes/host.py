"""Workers in the pods of a Kubernetes Job."""

from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from math import ceil

from msgspec.structs import replace

from overlay.core.addresses import join_address, split_address
from overlay.swarm import capacity
from overlay.swarm.backends.kubernetes.forwarder_client import ForwarderClient
from overlay.swarm.backends.kubernetes.messages import (
    CODE_FOLDER,
    Ask,
    Command,
    Detach,
    Fork,
    Forward,
    PodReport,
    Provide,
    SendSignal,
    Show,
    View,
)
from overlay.swarm.backends.local import ports
from overlay.swarm.backends.local.control_messages import ControlReply, Signal, Start, Stop
from overlay.swarm.backends.workers import Finding, Room
from overlay.swarm.state import Member, State, SwarmError, Worker
from overlay.swarm.state_folder import StateFolder
from overlay.system.release import this_release

_PEERS_PER_POD = 100
_LEAST_PODS = 2
_AT_ONCE = 32
_SPARE_FILES = 500


def usual_pods(peers: int) -> int:
    return max(_LEAST_PODS, ceil(peers / _PEERS_PER_POD))


class PodHost:
    def __init__(self, state: State, folder: StateFolder) -> None:
        self._state = state
        self._forwarder = ForwarderClient(state, folder)
        self._pods: View = {}
        """As they were when room was made."""

    def make_room(self, peers: int) -> Room:
        if (limit := capacity.raise_open_file_limit()) < (needed := peers + _SPARE_FILES):
            raise SwarmError(
                f"a port for each peer takes about {needed} open files on this machine and the "
                f"limit is {limit}: raise it (ulimit -Hn {needed}, as root)"
            )
        settings, is_new = self._state.settings, not self._forwarder.has_job
        pods = min(peers, settings.pods or settings.processes or usual_pods(peers))
        usual = peers if peers <= capacity.MOST_UNPACKED_PEERS else pods
        self._pods = self._forwarder.request(
            Provide(pods, peers, min(peers, settings.processes or usual)), View
        )
        if not (reports := self._reports().values()):
            raise SwarmError("no pod of the swarm answers")
        for theirs in {report.release for report in reports if is_new}:
            this_release().require_same(theirs, f"the image {settings.image}")
        return Room(min(report.open_files for report in reports), pods)

    def fork(self, count: int, record: Callable[[list[Worker]], None]) -> None:
        from overlay.swarm.shipping import pack  # it imports asyncio, which most commands spare

        load = {name: len(report.workers) for name, report in self._reports().items()}
        shares = Counter[str]()
        for _ in range(count):
            shares[min(load, key=lambda name: load[name] + shares[name])] += 1
        files = {} if all(load[name] for name in shares) else pack(self._places)

        def fork_in(pod: str) -> list[Worker]:
            fork = Fork(shares[pod], self._state.settings.log_level, {} if load[pod] else files)
            return list(self._forwarder.request(Ask(pod, fork), list[Worker]))

        with ThreadPoolExecutor(_AT_ONCE) as pool:
            forked = list(pool.map(fork_in, shares))
        turns = range(max(shares.values()))  # so that neighbouring indices are in different pods
        record([workers[turn] for turn in turns for workers in forked if turn < len(workers)])

    def start(self, member: Member, start: Start) -> None:
        from overlay.swarm.shipping import mover

        assert member.worker is not None and member.worker.pod is not None
        pod, move = member.worker.pod, mover(self._places, CODE_FOLDER)
        kept = split_address(member.api)[1] if member.api else None
        port = self._forwarder.request(Forward(pod, kept), int)
        member.api = join_address(ports.HOST, port)
        member.address = join_address(self._pods[pod].ip, port)
        start = replace(
            start, listen=member.address, topology=move(start.topology), cast=start.cast.moved(move)
        )
        member.id = self._command(member.worker, start).id

    def stop(self, worker: Worker, stop: Stop) -> None:
        self._command(worker, stop)

    def signal(self, workers: Sequence[Worker], signal: Signal) -> None:
        def signal_in(pod: str) -> None:
            there = [worker for worker in workers if worker.pod == pod]
            self._forwarder.request(Ask(pod, SendSignal(there, signal)))

        view = self._view() if workers else {}
        pods = {w.pod for w in workers if w.pod and w.pod in view and not view[w.pod].ending}
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            list(pool.map(signal_in, pods))

    def look(self, members: Sequence[Member]) -> dict[int, Finding]:
        view, findings = self._view() if members else {}, {}
        for member in members:
            assert member.worker is not None
            pod = view.get(member.worker.pod or "")
            if pod is None or pod.ending:
                ending = f"its pod {member.worker.pod} {pod.ending if pod else 'has gone'}"
                findings[member.index] = Finding("killed", ending)
            elif pod.report is not None:
                condition = pod.report.workers.get(member.worker.process.pid, "killed")
                findings[member.index] = Finding(condition, pod.report.endings.get(member.index))
        return findings

    def fetch_logs(self) -> None:
        self._view(with_logs=True)

    def detach(self) -> None:
        self._forwarder.request(Detach())

    def destroy(self) -> None:
        self._forwarder.destroy()

    @cached_property
    def _places(self) -> dict[str, str]:
        from overlay.swarm.shipping import places_of

        return places_of(self._state.settings.choices)

    def _reports(self) -> dict[str, PodReport]:
        """Those of the pods that can take workers."""
        return {name: p.report for name, p in self._pods.items() if p.connection and p.report}

    def _view(self, *, with_logs: bool = False) -> View:
        """Without a Job it starts no forwarder, which would take this process for the owner."""
        if not self._forwarder.has_job:
            return {}
        return dict(self._forwarder.request(Show(with_logs), View))

    def _command(self, worker: Worker, action: Start | Stop) -> ControlReply:
        assert worker.pod is not None
        reply: ControlReply = self._forwarder.request(
            Ask(worker.pod, Command(worker, action)), ControlReply
        )
        return reply
