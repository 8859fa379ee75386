"""Leader election: whoever creates a key leads, for as long as it renews the key in time.

    python examples/election.py Ada                 # prints the address that it listens on
    python examples/election.py Bob --join ADDRESS

Each side of a long partition can have a leader of its own. If that must do no harm, send the key's
version with whatever the leader does, and have the receiver refuse all but the greatest so far.
"""

import argparse
import asyncio
import sys
from contextlib import suppress

from overlay import Conflict, OverlayError, Peer

KEY = "leader"
LEASE_S = 4.0


async def lead(peer: Peer, name: bytes) -> None:
    """Raises `Conflict` when another has won, and any other error of a renewal."""
    entry = await peer.compare_and_set(KEY, name, None, LEASE_S, timeout=LEASE_S / 3)
    print("I lead", flush=True)
    try:
        while True:  # a pause and two calls at their slowest still fit into one lease
            await asyncio.sleep(LEASE_S / 4)
            entry = await peer.compare_and_set(
                KEY, name, entry.version, LEASE_S, timeout=LEASE_S / 3
            )
    finally:
        print("I no longer lead", flush=True)


async def follow(peer: Peer) -> None:
    """Returns when there is no leader."""
    leader = None
    async with peer.watch(KEY) as changes:
        async for entry in changes:
            if entry is None:
                return
            if entry.value != leader:
                leader = entry.value
                print(f"{leader.decode(errors='replace')!r} leads", flush=True)


async def stand(peer: Peer, name: bytes) -> None:
    """Follows and leads by turns, for ever. While the key cannot be reached, it keeps trying."""
    while True:
        try:
            await follow(peer)
            await lead(peer, name)
        except Conflict:
            pass  # follow the winner at once
        except OverlayError:
            await asyncio.sleep(LEASE_S / 4)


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
