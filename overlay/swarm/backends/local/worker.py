"""A process that runs one or many peers, and starts and stops them on the harness's requests."""

import asyncio
import gc
import hmac
import logging
import os
import signal
import socket
from contextlib import closing, suppress
from contextvars import ContextVar

import msgspec

from overlay.app import echo
from overlay.core.errors import NotRunning, OverlayError
from overlay.core.limits import MIB
from overlay.node.routing.topologies.declarations import limits_for, make_topology
from overlay.peer import Peer
from overlay.security.identity import Identity
from overlay.swarm import processes
from overlay.swarm.backends.local.control_messages import (
    ControlReply,
    ControlRequest,
    Launch,
    MakeCalls,
    Start,
    Stop,
    ending_file,
)
from overlay.swarm.backends.local.worker_calls import CallMaker
from overlay.swarm.participant import Participant
from overlay.swarm.state import JOIN_TIMEOUT_S, STOPPED_BY_APP
from overlay.swarm.state_folder import HeldFolder
from overlay.system.event_loop import run_until_signalled
from overlay.system.files import write_private
from overlay.system.json_log import JsonFormatter, log_to_stderr
from overlay.system.printing import redirect_printing
from overlay.system.tasks import Tasks

log = logging.getLogger(__name__)

_WATCH_INTERVAL_S = 1.0
_REQUEST_TIMEOUT_S = 10.0
_LOOK_FOR_PORT_S = 0.002
_FIRST_STEPS_S = 0.05
"""An app that stops its peer at once has done so by then, and nobody is sent to join through it."""
_GC_THRESHOLDS = (5000, 5, 100)
"""Full collections, which stop every peer of the process at once, become rare."""

_member: ContextVar[int | None] = ContextVar("member", default=None)
"""Whose code is running. Every task and callback of a peer inherits it from the peer's start."""


class _MemberFormatter(JsonFormatter):
    def format(self, record: logging.LogRecord) -> str:
        record.member = _member.get()
        return super().format(record)


def run(launch: Launch, control: socket.socket) -> None:
    log_to_stderr(launch.log_level, _MemberFormatter())
    redirect_printing(_log_printed)
    gc.set_threshold(*_GC_THRESHOLDS)
    run_until_signalled(lambda: _Worker(launch).serve(control))


def _log_printed(line: str) -> None:
    """Log a line that an app printed, but not through `logging`, which it may have set to print."""
    record = logging.makeLogRecord({"name": "overlay.app", "levelname": "INFO", "msg": line})
    os.write(2, f"{_MemberFormatter().format(record)}\n".encode())


def _started(peer: Peer, request: Start) -> ControlReply:
    """Raises `NotRunning` if the peer has no port yet."""
    return ControlReply(id=peer.id, address=peer.address if peer.record.listens else request.listen)


class _Worker:
    def __init__(self, launch: Launch) -> None:
        self._launch = launch
        self._peers: dict[int, Peer] = {}
        self._lives = Tasks()
        self._folder = HeldFolder(launch.folder)

    async def serve(self, control: socket.socket) -> None:
        server = await asyncio.start_server(self._serve_request, sock=control, limit=4 * MIB)
        try:
            while self._is_wanted():
                await asyncio.sleep(_WATCH_INTERVAL_S)
        except asyncio.CancelledError:
            await self._stop(Stop(list(self._peers), graceful=True))
            raise
        finally:
            server.close()
        os.killpg(0, signal.SIGKILL)  # the whole swarm is ending, so nobody needs a goodbye

    def _is_wanted(self) -> bool:
        if self._launch.tied_to and not processes.find(self._launch.tied_to):
            return False
        return self._folder.is_there

    async def _serve_request(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with closing(writer), suppress(OSError):
            try:
                line = await asyncio.wait_for(reader.readline(), _REQUEST_TIMEOUT_S)
                request = msgspec.json.decode(line, type=ControlRequest)
            except (ValueError, RecursionError):
                return
            tokens = request.control_token.encode(), self._launch.control_token.encode()
            if not hmac.compare_digest(*tokens):
                return
            if isinstance(request.action, MakeCalls):
                return await CallMaker(self._peer_for_call).serve(reader, writer)
            writer.write(msgspec.json.encode(await self._carry_out(request.action)) + b"\n")
            await writer.drain()

    def _peer_for_call(self, index: int) -> Peer:
        _member.set(index)
        if index not in self._peers:
            raise NotRunning("the peer has ended")
        return self._peers[index]

    async def _carry_out(self, action: Start | Stop) -> ControlReply:
        try:
            return await (self._start(action) if isinstance(action, Start) else self._stop(action))
        except OverlayError as error:
            return ControlReply(error_code=error.code, error=str(error))
        except Exception as error:
            log.exception("a request of the harness failed")
            return ControlReply(error_code=OverlayError.code, error=repr(error))

    async def _start(self, request: Start) -> ControlReply:
        _member.set(request.index)
        role, participant = request.cast.role, Participant(request.cast)
        topology = make_topology(
            request.topology, role.forwarding, params=role.params, coordinates=request.coordinates
        )
        peer = Peer(
            listen=request.listen,
            bootstrap=request.bootstrap,
            network=request.network,
            secret=request.secret,
            data_dir=request.data_dir,
            identity=Identity.from_seed(request.identity_seed) if request.identity_seed else None,
            seed=request.seed,
            topology=topology,
            limits=limits_for(topology, **role.limits),
            join_timeout=JOIN_TIMEOUT_S,
            app=participant.app(),
            conditions=request.conditions,
            on_partition=request.on_partition,
        )
        peer.handle("echo", echo)
        if request.cast.is_cued:
            participant.attach_real(peer)
        self._peers[request.index] = peer  # already, so that a request to stop can end the join
        starting = asyncio.create_task(peer.start())
        life = asyncio.create_task(self._report_ending(request.index, peer, starting))
        self._lives.adopt(life)
        while not (request.wait or starting.done()):
            with suppress(NotRunning):
                return _started(peer, request)
            await asyncio.sleep(_LOOK_FOR_PORT_S)
        try:
            await starting
        except OverlayError:
            self._peers.pop(request.index, None)  # the reply tells of it
            raise
        if role.app and request.wait:
            await asyncio.wait([life], timeout=_FIRST_STEPS_S)
        return _started(peer, request)

    async def _report_ending(self, index: int, peer: Peer, starting: asyncio.Task[None]) -> None:
        try:
            await starting
            await peer.wait_closed()
            ending = STOPPED_BY_APP
        except OverlayError as error:
            ending = str(error)
        if self._peers.get(index) is peer:  # or else the harness has stopped it
            del self._peers[index]
            log.info("the peer has ended: %s", ending)
            write_private(ending_file(self._launch.logs, index), ending.encode(errors="replace"))

    async def _stop(self, request: Stop) -> ControlReply:
        peers = [self._peers.pop(index) for index in request.indices if index in self._peers]
        await asyncio.gather(
            *(peer.close() if request.graceful else peer.abort() for peer in peers)
        )
        return ControlReply()
