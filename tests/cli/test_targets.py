"""How a command finds its network and its peers."""

import asyncio
import json

import pytest

from overlay import ApiClient, Peer
from tests.swarm.support import Cli, running_swarm

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def two_networks(tmp_path_factory):
    """The swarm `scratch`, and an environment that points to another network."""
    cli = Cli(tmp_path_factory.mktemp("home"))
    with (
        running_swarm(cli.home, 2, "scratch", processes=1) as scratch,
        running_swarm(cli.home, 2, "live", processes=1) as live,
    ):
        cli.environment["OVERLAY_VIA"] = live.state().members[0].api
        yield cli, scratch.state().members, live.state().members
    cli.close()


def test_a_typed_option_beats_the_variables_of_its_rivals(two_networks):
    cli, scratch, live = two_networks
    rivals = {"OVERLAY_FILE": __file__, "OVERLAY_IF_VERSION": "1", "OVERLAY_TLS_CA": __file__}
    cli("put", "mode", "test", "--name", "scratch", "--if-absent", env=rivals)
    for members, value in ((scratch, b"test"), (live, None)):
        with ApiClient(members[0].api) as client:
            assert client.get("mode") == value
    cli("swarm", "shape", "--name", "scratch", "--loss", "1%", env={"OVERLAY_DELAY": "9ms"})
    env = {"OVERLAY_DELAY": "9ms", "OVERLAY_SHAPEABLE": "true"}
    assert cli("swarm", "shape", "--name", "scratch", env=env) == "loss 1%\n"
    cli("swarm", "shape", "--name", "scratch", "--reset")
    assert "no swarm named none" in cli.error(
        "swarm", "down", "--name", "none", env={"OVERLAY_ALL": "1"}
    )


def test_a_typed_key_of_a_scenario_beats_the_environment(cli):
    (cli.home / "a.toml").write_text("peers = 1\nduration = 1")
    env = {"OVERLAY_SEED": "5", "OVERLAY_BACKEND": "docker", "OVERLAY_SWEEP": "peers=1,2"}
    typed = "--set", "seed=3", "--set", "backend=sim", "--set", "peers=3"
    summary = cli.json("run", "a.toml", *typed, env=env)
    assert (summary["seed"], summary["backend"], summary["peers"]) == (3, "sim", 3)


def test_short_ids_name_the_peers_that_status_shows(two_networks):
    cli, scratch, live = two_networks
    for (first, second), options in ((scratch, ["--name", "scratch"]), (live, [])):
        route = cli.json("lookup", "--via", second.id[:8], "--peer", first.id[:8], *options)
        assert route["path"] == [second.id, first.id]
    assert "fits no peer" in cli.error("get", "key", "--via", scratch[0].id[:8])


async def test_a_check_waits_for_the_expected_peers_and_starts_again_when_one_joins(cli):
    async with Peer() as first:
        options = "swarm", "check", "--via", first.address, "--lookups"
        line = await asyncio.to_thread(cli.error, *options, 1, "--expect", 2, "--patience", 0)
        assert "peers: 1, not the expected 2" in line
        expecting = cli.start(*options, 1, "--expect", 2, "--json")
        began, measuring = first.stats.originated, cli.start(*options, 400, "--json")
        while first.stats.originated < began + 10:
            assert measuring.poll() is None
            await asyncio.sleep(0.005)
        async with Peer(bootstrap=first.address):
            for process in (expecting, measuring):
                report = json.loads((await asyncio.to_thread(process.communicate))[0])
                assert (report["ok"], report["peers"]) == (True, 2)
