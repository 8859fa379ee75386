import asyncio
import time
from contextlib import asynccontextmanager, suppress

import msgspec
import pytest

from overlay import Peer, make_certificates
from overlay.dashboard.crawler import MOST_PER_S, STEP_S, Crawler
from overlay.dashboard.disc import disc_of
from overlay.dashboard.monitor import LINGER_S, Monitor
from overlay.dashboard.sources import Roster
from overlay.security.identity import Identity
from overlay.swarm.survey import Access
from tests.dashboard.support import Dashboard
from tests.swarm.support import eventually, own_network

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("dashboard-watch")]


async def until(condition):
    async with asyncio.timeout(60):
        while not (result := await condition()):
            await asyncio.sleep(0.02)
    return result


@asynccontextmanager
async def watching(address, access=None, probes_per_s=0):
    monitor = Monitor(Roster(access or Access(), [address]), probes_per_s)
    task = asyncio.create_task(monitor.run())
    try:
        yield monitor
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


@asynccontextmanager
async def counting_server():
    """Stands where a peer would, and notes when each request came."""
    times = []

    async def serve(reader, writer):
        times.append(time.monotonic())
        await reader.readuntil(b"\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", times


async def test_nobody_is_asked_without_a_page_and_many_pages_ask_no_more_than_one():
    async with (
        counting_server() as (address, times),
        watching(address) as monitor,
        # One that is looked at all the while shows when the first would have asked.
        counting_server() as (other, ticks),
        watching(other) as clock,
    ):

        async def pass_time(seconds):
            end = time.monotonic() + seconds

            async def has_ticked():
                await clock.view()
                return ticks and ticks[-1] > end

            await until(has_ticked)

        await pass_time(STEP_S)
        assert times == []

        async def was_asked_thrice():
            await asyncio.gather(*(monitor.view() for _ in range(50)))
            return len(times) >= 3

        began = time.monotonic()
        await until(was_asked_thrice)
        assert len(times) <= 1 + time.monotonic() - began

        await pass_time(LINGER_S + 2 * STEP_S)
        asked = len(times)
        await pass_time(1 + 2 * STEP_S)
        assert len(times) == asked


async def test_a_step_starts_a_bounded_number_of_requests():
    async with counting_server() as (address, times):
        crawler = Crawler()
        # Spellings of one address, each of which the crawler takes for a peer.
        crawler.follow(Roster(Access(), [address + " " * n for n in range(200)]))
        crawler.step()
        crawler.step()

        async def is_idle():
            return not any(sighting.in_flight for sighting in crawler.sightings)

        await until(is_idle)
        await crawler.close()
        assert len(times) == MOST_PER_S * STEP_S


async def test_peers_are_followed_at_their_own_addresses_even_when_those_change():
    network, identity = own_network(), Identity.from_seed(bytes(32))
    async with (
        Peer(network=network) as first,
        watching(first.address.replace("127.0.0.1", "localhost")) as monitor,
    ):
        for _ in range(2):
            async with Peer(bootstrap=first.address, network=network, identity=identity) as peer:

                async def is_seen(peer=peer):
                    view = await monitor.view()
                    addresses = {seen.api for seen in monitor.survey.peers}
                    return addresses == {first.address, peer.address} and len(view.disc.peers) == 2

                await until(is_seen)


async def test_the_secret_and_the_ca_reach_the_peers(cli):
    (tls,) = make_certificates(cli.home / "certificates")
    guarded = {"tls": tls, "secret": "sesame", "network": own_network()}
    async with Peer(**guarded) as first, Peer(bootstrap=first.address, **guarded) as second:
        options = "--via", first.address, "--tls-ca", tls.ca, "--network", guarded["network"]

        def look():
            right = Dashboard.start(cli, *options, env={"OVERLAY_SECRET": "sesame"})
            wrong = Dashboard.start(cli, *options, env={"OVERLAY_SECRET": "barley"})
            right.await_running([first.id, second.id])
            assert right.call("view", token=None)[0] == 401
            assert "token is wrong" in eventually(lambda: wrong.view()["problem"])

        await asyncio.to_thread(look)


def test_where_the_ends_of_a_link_disagree_the_later_answer_counts(swarm):
    a = swarm.wait_until_ready().peers[0]
    b = swarm.status().by_id[a.neighbors[0]]
    parted = msgspec.structs.replace(b, neighbors=[])
    assert disc_of([a, parted]).links == []
    assert disc_of([parted, a]).links == [(0, 1)]
    assert disc_of([a, parted], {b.id: "silent"}).links == [(0, 1)]


def test_one_address_yields_the_network_which_outlives_that_peer(cli, swarm):
    survey = swarm.wait_until_ready()
    entry = survey.peers[0]
    dashboard = Dashboard.start(cli, "--via", entry.api)
    dashboard.await_picture_of(swarm)

    swarm.kill([entry.id])
    swarm.add(2)
    survey = swarm.wait_until_ready()
    dashboard.await_running(survey.by_id)
    dashboard.await_picture_of(swarm)
    eventually(lambda: [sample["success"] for sample in dashboard.view()["history"][-1:]] == [1])


def test_the_charts_show_lookups_that_fail(cli, trap_map):
    cli("swarm", "up", *trap_map, "--forwarding", "ogf")
    dashboard = Dashboard.start(cli, "--probes", 50)
    eventually(lambda: any(0 < (s["success"] or 0) < 1 for s in dashboard.view()["history"]))
    cli("swarm", "down")
    eventually(lambda: "no swarm named default is up" in (dashboard.view()["problem"] or ""))
    assert dashboard.conditions() == {}
