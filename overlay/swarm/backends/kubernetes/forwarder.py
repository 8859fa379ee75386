"""The program through which this machine reaches a swarm's pods. It alone calls the API server.

Its arguments are the swarm's tag, name and home, and the process whose end takes the swarm down,
as JSON. Its one line of output says that it listens, or why it cannot.
"""

import asyncio
import hmac
import os
import sys
from collections.abc import Awaitable
from contextlib import closing, suppress
from pathlib import Path

import msgspec

from overlay.core.addresses import split_address
from overlay.core.errors import OverlayError, StorageError
from overlay.swarm import capacity, processes
from overlay.swarm.backends.framing import framed, outcome_of, receive
from overlay.swarm.backends.kubernetes.cluster import Cluster, Place, current_place
from overlay.swarm.backends.kubernetes.messages import (
    AGENT_PORT,
    CONTACT_FILE,
    PLACE_FILE,
    Ask,
    Connect,
    Contact,
    Destroy,
    Detach,
    Forward,
    ForwarderRequest,
    Provide,
    Show,
)
from overlay.swarm.backends.kubernetes.multiplexing import splice
from overlay.swarm.backends.kubernetes.pods import Pods
from overlay.swarm.backends.local import ports
from overlay.swarm.state import ProcessId, State, SwarmError
from overlay.swarm.state_folder import HeldFolder, StateFolder, addresses_in_use
from overlay.system.files import write_private
from overlay.system.streams import send_to, until_one_ends

_WATCH_EVERY_S = 0.5
_TOKEN_TIMEOUT_S = 10.0


class Forwarder:
    def __init__(
        self, pods: Pods, state: State, folder: StateFolder, owner: ProcessId | None
    ) -> None:
        self._pods, self._state, self._folder, self._owner = pods, state, folder, owner
        self._ports = ports.Ports(addresses_in_use(folder.home))
        self._pod_at: dict[int, str] = {}
        """For each port on which it listens."""
        self._is_destroyed = asyncio.Event()

    async def listen(self) -> None:
        await self._pods.find()
        for member in self._state.members:
            if member.api and member.worker and member.worker.pod:
                with suppress(OSError):  # the peer is then unreachable from here
                    await self._listen(split_address(member.api)[1], member.worker.pod)
        server = await asyncio.start_server(self._serve_command, ports.HOST, 0)
        contact = Contact(processes.identify(os.getpid()), server.sockets[0].getsockname()[1])
        write_private(self._folder.path / CONTACT_FILE, msgspec.json.encode(contact))

    async def run(self) -> None:
        lease = [self._pods.keep_lease()] if self._owner else []
        ends = self._is_destroyed.wait(), self._destroy_when_unwanted()
        await until_one_ends(self._pods.follow(), *lease, *ends)

    async def _destroy_when_unwanted(self) -> None:
        """Delete the Job when its owner has ended, or the swarm's folder has gone."""
        folder = HeldFolder(self._folder.path)
        while folder.is_there and (self._owner is None or processes.find(self._owner)):
            await asyncio.sleep(_WATCH_EVERY_S)
        await self._pods.destroy()

    async def _serve_command(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        token = self._state.control_token.encode()
        with closing(writer), suppress(EOFError, OSError):
            shown = await asyncio.wait_for(reader.readexactly(len(token)), _TOKEN_TIMEOUT_S)
            if not hmac.compare_digest(shown, token):
                return
            request = await receive(reader.readexactly, ForwarderRequest)
            outcome = await outcome_of(self._carry_out(request))
            await send_to(writer, framed(outcome))
            if isinstance(request, Connect) and not outcome.problem:
                await self._forward(request.pod, AGENT_PORT, reader, writer)
            elif isinstance(request, Destroy) and not outcome.problem:
                self._is_destroyed.set()

    async def _carry_out(self, request: ForwarderRequest) -> object:
        pods = self._pods
        match request:
            case Provide():
                await pods.provide(request)
                return pods.view()
            case Show(with_logs):
                await asyncio.gather(*(k.fetch_logs() for k in pods.links.values() if with_logs))
                return pods.view()
            case Ask(pod, asked):
                return await pods.link(pod).ask(asked)
            case Forward(pod, port):
                while True:
                    with suppress(OSError):
                        return await self._listen(port or split_address(self._ports.take())[1], pod)
                    port = None
            case Connect(pod):
                if not pods.link(pod).connection:
                    raise SwarmError(f"pod {pod} does not answer")
            case Detach():
                await pods.detach()
                self._owner = None
            case Destroy():
                await pods.destroy()
        return None

    async def _listen(self, port: int, pod: str) -> int:
        def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> Awaitable[None]:
            return self._forward(self._pod_at[port], port, reader, writer)

        if port not in self._pod_at:
            await asyncio.start_server(serve, ports.HOST, port)
        self._pod_at[port] = pod
        return port

    async def _forward(
        self, pod: str, port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        with closing(writer), suppress(SwarmError):
            await splice(self._pods.link(pod).open(port), reader, writer)


def _place(folder: StateFolder) -> Place:
    try:
        return msgspec.json.decode((folder.path / PLACE_FILE).read_bytes(), type=Place)
    except FileNotFoundError:
        return current_place()
    except msgspec.DecodeError as error:
        raise StorageError(f"{folder.path / PLACE_FILE} is damaged ({error})") from None


async def _serve(folder: StateFolder, owner: ProcessId | None) -> None:
    state = folder.load()
    cluster = await Cluster.open(_place(folder), folder.path)
    try:
        forwarder = Forwarder(Pods(cluster, state, folder), state, folder, owner)
        await forwarder.listen()
        with suppress(BrokenPipeError):
            os.write(1, b"\n")
        await forwarder.run()
    finally:
        await cluster.close()
    os._exit(0)  # at once, with the connections of any commands still open


def main() -> None:
    _, name, home, owner = sys.argv[1:]
    capacity.raise_open_file_limit()
    folder = StateFolder(name, Path(home))
    try:
        asyncio.run(_serve(folder, msgspec.json.decode(owner, type=ProcessId | None)))
    except OverlayError as error:
        with suppress(BrokenPipeError):
            os.write(1, f"{' '.join(str(error).splitlines())}\n".encode(errors="replace"))


if __name__ == "__main__":
    main()
