"""Dumps 10,000 and 100,000 keys from three peers, and restores them into six. It needs Linux.

Exits 1 unless each key comes back, and neither command needs more memory for the larger store.
"""

import argparse
import asyncio
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import uvloop

from benchmarks.targets import Targets
from overlay import Peer

AT_ONCE = 250
NOISE = 1.02
"""The peak memory of one command differs by about this much from run to run."""

# The kernel's own count for a child starts at its parent's size, so the command reports its own.
MEASURED = """
import atexit, re, runpy
status = lambda: open("/proc/self/status").read()
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", status())[1]))
runpy.run_module("overlay", run_name="__main__")
"""


def key_of(number: int) -> bytes:
    return b"key/%08d" % number


def value_of(number: int) -> bytes:
    return b"%0100d" % number


@asynccontextmanager
async def network(size: int) -> AsyncIterator[Peer]:
    async with AsyncExitStack() as stack:
        first = await stack.enter_async_context(Peer())
        for _ in range(size - 1):
            await stack.enter_async_context(Peer(bootstrap=first.address))
        yield first


async def run(targets: Targets, *arguments: str) -> float:
    """Run a command, and return its peak memory in MiB."""
    began = time.monotonic()
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-c", MEASURED, *arguments, stdout=asyncio.subprocess.PIPE
    )
    output, _ = await process.communicate()
    if process.returncode:
        sys.exit(f"overlay {arguments[0]} has failed")
    targets.row(f"{arguments[0]}, s", time.monotonic() - began)
    targets.row(f"{arguments[0]}, MiB", peak_mib := int(output.split()[-1]) / 1024)
    return peak_mib


async def measure(targets: Targets, keys: int, file: Path) -> tuple[float, float]:
    targets.heading(f"{keys:,} keys with values of 100 bytes")
    async with network(3) as peer:
        for first in range(0, keys, AT_ONCE):
            numbers = range(first, min(keys, first + AT_ONCE))
            await asyncio.gather(*(peer.put(key_of(n), value_of(n)) for n in numbers))
        dump_mib = await run(targets, "dump", str(file), "--via", peer.address)
    async with network(6) as peer:
        restore_mib = await run(targets, "restore", str(file), "--via", peer.address)
        missing = 0
        for first in range(0, keys, AT_ONCE):
            numbers = range(first, min(keys, first + AT_ONCE))
            values = await asyncio.gather(*(peer.get(key_of(n)) for n in numbers))
            missing += sum(value != value_of(n) for n, value in zip(numbers, values, strict=True))
        targets.row("keys that a get finds missing or changed", missing, 0)
    return dump_mib, restore_mib


async def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, nargs=2, default=(10_000, 100_000), metavar="N")
    arguments, targets = parser.parse_args(), Targets()
    with tempfile.TemporaryDirectory() as folder:
        few, many = [await measure(targets, n, Path(folder, "dump")) for n in arguments.keys]
    targets.heading("memory for the larger store, over that for the smaller")
    for name, less, more in zip(("dump", "restore"), few, many, strict=True):
        targets.row(name, more / less, NOISE)
    targets.exit()


if __name__ == "__main__":
    uvloop.run(main())
