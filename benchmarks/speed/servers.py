"""Each contender's servers, as processes on loopback with their shipped defaults."""

import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.rivals.delay import LOOPBACK

MEMBERS = 5
_START_TIMEOUT_S = 30


def _free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [f"{LOOPBACK}:{probe.getsockname()[1]}" for probe in probes]


def _await_port(address: str) -> None:
    deadline = time.monotonic() + _START_TIMEOUT_S
    while True:
        with socket.socket() as probe:
            if not probe.connect_ex((LOOPBACK, int(address.rpartition(":")[2]))):
                return
        if time.monotonic() > deadline:
            raise TimeoutError(f"nothing listens on {address}")
        time.sleep(0.05)


class _Servers(ExitStack):
    def __init__(self) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))

    def start(self, *command: object) -> "subprocess.Popen[bytes]":
        words = list(map(str, command))
        process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        self.enter_context(process)
        self.callback(process.kill)
        return process


@contextmanager
def overlay_peers() -> Iterator[list[str]]:
    with _Servers() as servers:
        addresses = _free_addresses(MEMBERS)
        for number, address in enumerate(addresses):
            options = ["--listen", address, "--data-dir", servers.folder / str(number)]
            options += ["--bootstrap", addresses[0]] if number else []
            peer = servers.start(sys.executable, "-m", "overlay", "peer", *options)
            if not (peer.stdout and peer.stdout.readline()):
                raise RuntimeError(f"the peer at {address} has not joined")
        yield addresses


@contextmanager
def etcd_members() -> Iterator[list[str]]:
    with _Servers() as servers:
        addresses = _free_addresses(2 * MEMBERS)
        clients, peers = addresses[:MEMBERS], addresses[MEMBERS:]
        cluster = ",".join(f"m{number}=http://{peer}" for number, peer in enumerate(peers))
        for number, (client, peer) in enumerate(zip(clients, peers, strict=True)):
            servers.start(
                "etcd",
                f"--name=m{number}",
                f"--data-dir={servers.folder / str(number)}",
                f"--initial-cluster={cluster}",
                f"--listen-client-urls=http://{client}",
                f"--advertise-client-urls=http://{client}",
                f"--listen-peer-urls=http://{peer}",
                f"--initial-advertise-peer-urls=http://{peer}",
            )
        for client in clients:
            _await_port(client)
        yield clients


@contextmanager
def nats_server() -> Iterator[list[str]]:
    with _Servers() as servers:
        (address,) = _free_addresses(1)
        servers.start("nats-server", "--addr", LOOPBACK, "--port", address.rpartition(":")[2])
        _await_port(address)
        yield [address]
