"""Changing the secret of a running network."""

from itertools import permutations

import pytest

from overlay import InvalidInput, Peer, Refused, api_token
from tests.sockets import Visitor, is_one_mesh, neighbor_ids, until

OLD, NEW = "the old secret", "the new secret"
STEPS = [{"secret": OLD}, {"secret": OLD, "secondary_secret": NEW}, {"secret": NEW}]
SWAPPED = {"secret": NEW, "secondary_secret": OLD}


@pytest.mark.parametrize("both", [STEPS[1], SWAPPED], ids=["old first", "new first"])
@pytest.mark.parametrize("other", [*STEPS, SWAPPED], ids=["old", "both", "new", "swapped"])
async def test_peers_that_share_either_secret_walk_and_link_both_ways(both, other):
    for first, second in ((both, other), (other, both)):
        async with Peer(**first) as founder, Peer(bootstrap=founder.address, **second) as peer:
            assert neighbor_ids(peer) == {founder.id}


async def test_a_third_secret_is_refused_both_ways(session):
    for first, second in ((SWAPPED, {"secret": "a guess"}), ({"secret": "a guess"}, SWAPPED)):
        async with Peer(**first) as founder:
            with pytest.raises(Refused, match="secrets differ"):
                await Peer(bootstrap=founder.address, **second).start()
    async with Peer(**SWAPPED) as peer:
        with pytest.raises(Refused, match="secrets differ"):
            await Visitor(session, "a guess").link(peer)


@pytest.mark.parametrize(
    "options", [{"secondary_secret": NEW}, {"secret": OLD, "secondary_secret": ""}]
)
def test_a_secondary_secret_needs_a_first_and_is_not_empty(options):
    with pytest.raises(InvalidInput, match="secondary"):
        Peer(**options)


async def test_a_whole_rotation_keeps_one_network_and_serves_its_clients(session):
    async def status(peer, secret):
        headers = {"Authorization": f"Bearer {api_token(secret)}"}
        async with session.get(f"http://{peer.address}/v1/status", headers=headers) as response:
            return response.status

    peers = []
    try:
        for _ in range(3):
            peers.append(Peer(bootstrap=[each.address for each in peers], **STEPS[0]))
            await peers[-1].start()
        for step, clients_secret in ((STEPS[1], OLD), (STEPS[2], NEW)):
            for _ in range(len(peers)):
                await peers.pop(0).close()
                peers.append(Peer(bootstrap=peers[0].address, **step))
                await peers[-1].start()
                await until(lambda: is_one_mesh(peers))
                for peer, other in permutations(peers, 2):
                    assert (await peer.find_peer(other.id)).hops == 1
                assert [await status(peer, clients_secret) for peer in peers] == [200] * 3
        assert [await status(peer, OLD) for peer in peers] == [401] * 3
        with pytest.raises(Refused, match="secrets differ"):
            await Peer(bootstrap=peers[0].address, secret=OLD).start()
    finally:
        for peer in peers:
            await peer.abort()
