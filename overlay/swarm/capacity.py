"""Whether this machine can hold a swarm, and in how many processes."""

import os
import sys
from contextlib import suppress
from math import ceil, isqrt, log2
from pathlib import Path

from overlay.node.routing.topologies.declarations import abilities
from overlay.swarm.state import Settings, SwarmError

MOST_UNPACKED_PEERS = 100
PACKED_PROCESSES = max(4, os.cpu_count() or 1)
_WANTED_OPEN_FILES = 1 << 20
_ARP_LIMIT = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")


def raise_open_file_limit() -> int:
    """Raise this process's soft limit as far as is allowed, and return it."""
    if sys.platform == "win32":
        return _WANTED_OPEN_FILES
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY:
        return _WANTED_OPEN_FILES
    wanted = _WANTED_OPEN_FILES if hard == resource.RLIM_INFINITY else hard
    while wanted > soft:  # macOS calls its hard limit infinite, and refuses large values
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
            return wanted
        wanted //= 2
    return soft


def open_files_needed(settings: Settings, size: int, peers_in_process: int) -> int:
    """Estimate generously the open files of the process that has a swarm's biggest hub."""
    if settings.nodes:
        degrees = [len(node.neighbors) for node in settings.nodes]
        mean_links, most_links = sum(degrees) / size, max(degrees)
    else:
        mean_links = min(size - 1, 3 * log2(size))
        is_bounded = abilities(settings.topology).follows_link_rule
        most_links = min(size - 1, 10 * isqrt(size) if is_bounded else size)
    return 48 + most_links + ceil(peers_in_process * (mean_links + 8))


def processes_for(
    settings: Settings, size: int, count: int, limit: int, packed: int = PACKED_PROCESSES
) -> int:
    """How many processes should run `count` peers of a swarm of `size`, each within `limit` files.

    Many peers get `packed` processes, if those are enough. Raises `SwarmError` if the number in
    `settings`, or every number, is too small.
    """

    def needed(processes: int) -> int:
        return open_files_needed(settings, size, ceil(count / processes))

    wanted = settings.processes or (count if count <= MOST_UNPACKED_PEERS else packed)
    wanted = min(wanted, count)
    enough = next((n for n in range(wanted, count + 1) if needed(n) <= limit), None)
    if enough is not None and (enough == wanted or settings.processes is None):
        return enough
    raise SwarmError(
        f"a process of this swarm needs about {needed(wanted)} open files and the limit is "
        f"{limit}: raise it (ulimit -Hn {needed(wanted)}, as root)"
        + (f", or use --processes {enough}" if enough else "")
    )


def arp_limit() -> int | None:
    """The size of the ARP table that all containers on this kernel share, if it can be read."""
    try:
        return int(_ARP_LIMIT.read_text())
    except (OSError, ValueError):
        return None


def arp_warning(containers: int, limit: int | None) -> str | None:
    """A warning if the ARP table is too small for so many containers.

    Each container may hold an entry for each other one and for the host, and the host too.
    """
    needed = containers * (containers + 1)
    if needed <= (limit or 1024):
        return None
    return (
        f"{containers} containers can need {needed} ARP entries and the Docker host allows "
        f"{limit or 'probably 1024'}, beyond which packets vanish; raise it there: "
        f"sysctl -w net.ipv4.neigh.default.gc_thresh3={2 * needed}"
    )
