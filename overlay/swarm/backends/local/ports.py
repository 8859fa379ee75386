"""Listening ports for a swarm's peers.

Peers keep dialling the addresses of lost neighbours. If a peer of another swarm took such a port,
the two swarms would merge. So ports come from below the range that the system hands out by itself,
and none that any swarm has used is given out again while that swarm is up.
"""

import random
import socket
import threading
from collections.abc import Iterable

from overlay.swarm.state import SwarmError

HOST = "127.0.0.1"
_PORTS = range(10_000, 32_768)


class Ports:
    """Safe to share between threads."""

    def __init__(self, used_addresses: Iterable[str]) -> None:
        used = {int(address.rpartition(":")[2]) for address in used_addresses if address}
        self._left = [port for port in _PORTS if port not in used]
        random.SystemRandom().shuffle(self._left)
        self._lock = threading.Lock()

    def take(self) -> str:
        """An address that was free a moment ago."""
        with self._lock:
            while self._left:
                address = f"{HOST}:{self._left.pop()}"
                if is_free(address):
                    return address
        raise SwarmError(f"no port from {_PORTS[0]} to {_PORTS[-1]} is free")


def is_free(address: str) -> bool:
    try:
        socket.create_server((HOST, int(address.rpartition(":")[2]))).close()
    except OSError:
        return False
    return True
