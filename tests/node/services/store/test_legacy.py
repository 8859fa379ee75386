"""What earlier releases leave on disk, and what they send to an owner that keeps views."""

import pytest

from overlay import Timeout, Unavailable
from overlay.core.coordination import HAS_WON, ConditionalWrite, Proposal
from overlay.core.entries import Entry, Put, Stamp
from overlay.core.messages import encode
from overlay.core.ring import position_of_key
from overlay.core.versions import NO_VERSION, split_version, successor
from tests.stories import everyone_reads, outcomes, swarm

KEYS = [f"key {number}" for number in range(30)]


def stop_with_old_directories(simulation):
    peers = simulation.live
    outcomes(simulation, [peers[0].node.put(key, b"old", None, 5) for key in KEYS])
    simulation.run_for(10)
    simulation.crash(peers)
    for disk in (peer.disk for peer in peers):
        disk._views = None
        disk.rows = {k: row._replace(epoch=b"", recent=b"") for k, row in disk.rows.items()}
    return peers


def call_owner(simulation, service, message):
    async def call():
        router = simulation.live[0].node._router
        return await router.call(position_of_key(b"k"), service, encode(message), 5)

    return simulation.run(call())


def old_compare_and_set(simulation, base, nonce, value):
    """The version that release 0.2.0 would propose, and whether it has won."""
    proposal = Proposal(successor(base, 1.8e9, nonce), value, None)
    reply = call_owner(simulation, "compare-and-set", ConditionalWrite(b"k", base, proposal))
    return proposal.version, HAS_WON.decode(reply)


def test_an_old_caller_that_loses_on_a_busy_key_is_told_so():
    with swarm(3) as simulation:
        base = NO_VERSION
        for nonce in range(1, 80, 2):
            version, has_won = old_compare_and_set(simulation, base, nonce, b"won")
            assert has_won is True
            assert old_compare_and_set(simulation, base, nonce + 1, b"lost")[1] is False
            base = version


@pytest.mark.parametrize("nonce", [1, 9])
def test_the_winner_of_a_former_arbiter_is_refused_once_another_write_has_won(nonce):
    with swarm(3) as simulation:
        assert old_compare_and_set(simulation, NO_VERSION, 5, b"agreed")[1]
        stamp = Stamp(*split_version(successor(NO_VERSION, 1.8e9, nonce)), False, None)
        with pytest.raises(Unavailable):
            call_owner(simulation, "put", Put(Entry(b"k", stamp, b"late"), True))
        assert everyone_reads(simulation, "k") == {b"agreed"}


@pytest.mark.parametrize(("on_partition", "gap_s"), [("continue", 0.2), ("wait", 25)])
def test_directories_from_before_views_wait_for_their_ring(on_partition, gap_s):
    with swarm(9, persistent=True, on_partition=on_partition) as simulation:
        peers = stop_with_old_directories(simulation)
        first = simulation.restart(peers[0])
        for peer in peers[1:]:
            simulation.run_for(gap_s)
            if on_partition == "wait":
                found = outcomes(simulation, [first.node.get(key, 1) for key in KEYS])
                assert set(found) <= {b"old", Timeout, Unavailable}
            simulation.restart(peer)
        simulation.run_for(30)
        assert set(outcomes(simulation, [first.node.get(key, 5) for key in KEYS])) == {b"old"}
        assert not any(peer.node.stats.partitions for peer in simulation.live)


def test_directories_from_before_views_open_at_new_addresses():
    with swarm(12, persistent=True, on_partition="wait") as simulation:
        first, *others = stop_with_old_directories(simulation)
        first = simulation.restart(first, same_address=False)
        for peer in others:
            simulation.restart(peer, same_address=False, bootstrap=[first.address])
        simulation.run_for(90)
        assert set(outcomes(simulation, [first.node.get(key, 5) for key in KEYS])) == {b"old"}
