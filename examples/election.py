"""Leader election: whoever holds a lock leads, and the others wait for it in turn.

    python examples/election.py Ada                 # prints the address that it listens on
    python examples/election.py Bob --join ADDRESS

Each side of a long partition can have a leader of its own. If that must do no harm, send the lock's
token with whatever the leader does, and have the receiver refuse all but the greatest so far.
"""

import argparse
import asyncio
import sys
from contextlib import suppress

from overlay import LockLost, OverlayError, Peer

LOCK = "leader"
LEASE_S = 4.0


async def lead(peer: Peer, name: bytes) -> None:
    """Follow until it is this candidate's turn, and then lead until the lock is lost."""
    following = asyncio.create_task(follow(peer))
    try:
        async with peer.lock(LOCK, LEASE_S, value=name):
            following.cancel()
            print("I lead", flush=True)
            try:
                await asyncio.Future()  # a leader's work goes here
            finally:
                print("I no longer lead", flush=True)
    finally:
        following.cancel()


async def follow(peer: Peer) -> None:
    """Say who leads, whenever that is somebody else."""
    with suppress(OverlayError):
        async with peer.watch_lock(LOCK, timeout=86_400) as leaders:
            async for leader in leaders:
                if leader is not None and leader.peer != peer.id:
                    print(f"{leader.value.decode(errors='replace')!r} leads", flush=True)


async def stand(peer: Peer, name: bytes) -> None:
    """Stand for election for ever."""
    while True:
        with suppress(LockLost):
            await lead(peer, name)


async def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("name")
    parser.add_argument("--join", action="append", metavar="ADDRESS", help="any running peer")
    options = parser.parse_args()
    async with Peer(bootstrap=options.join) as peer:
        print(peer.address, flush=True)
        await stand(peer, options.name.encode())


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(main())
    except OverlayError as error:
        sys.exit(str(error))
