from math import atan2, hypot, tau
from xml.etree import ElementTree

import networkx
import pytest
from matplotlib.colors import to_hex
from matplotlib.image import imread

from overlay.dashboard.export.picture import SIDE
from overlay.model import read_map
from tests.swarm.support import own_network

pytestmark = pytest.mark.slow

SVG = "{http://www.w3.org/2000/svg}"
TRAP_LINKS = "a:b a:<b>&twin b:c <b>&twin:c c:d d:z"


def test_an_export_reads_back_as_the_network(cli):
    options = "--processes", 1, "--topology", "paper", "--network", own_network()
    peers = cli.json("swarm", "up", 3, *options)["peers"]
    links = {frozenset((peer["id"], other)) for peer in peers for other in peer["neighbors"]}
    files = cli.json("swarm", "export", "live.edge")["files"]
    assert files == ["live.edge", "live.coord"]
    network = read_map(*(cli.home / file for file in files))
    assert {name: network.coordinates(network.index(name)) for name in network.names} == {
        peer["id"]: (peer["r"], peer["theta"]) for peer in peers
    }
    report = cli.json("route", *files, "--algorithm", "gpgf", "--pairs", "all")
    assert (report["nodes"], report["links"], report["success_ratio"]) == (3, len(links), 1)

    cli("swarm", "export", "live.graphml", "--via", peers[0]["address"])
    assert set(map(frozenset, networkx.read_graphml(cli.home / "live.graphml").edges)) == links


def test_svg_and_png_show_each_peer_at_its_place_and_names_stay_text(cli, trap_map):
    peers = {peer["name"]: peer for peer in cli.json("swarm", "up", *trap_map)["peers"]}
    assert cli("swarm", "plot", "disc.svg") == "wrote 6 peers and 6 links to disc.svg\n"
    cli("swarm", "plot", "disc.PNG")
    svg, png = ElementTree.parse(cli.home / "disc.svg"), imread(cli.home / "disc.PNG")

    dots = {dot.findtext(f"{SVG}title"): dot for dot in svg.iter(f"{SVG}circle") if len(dot)}
    assert dots.keys() == peers.keys()
    places = {name: (float(dot.get("cx")), float(dot.get("cy"))) for name, dot in dots.items()}
    for name, (x, y) in places.items():
        angle = atan2(SIDE / 2 - y, x - SIDE / 2) % tau
        assert angle == pytest.approx(peers[name]["theta"], abs=1e-3)
        assert hypot(x - SIDE / 2, y - SIDE / 2) == pytest.approx(places["z"][0] - SIDE / 2, abs=1)
        assert to_hex(png[round(2 * y), round(2 * x)]) == dots[name].get("fill")

    curves = [line.get("points").split() for line in svg.iter(f"{SVG}polyline")]
    ends = [{tuple(map(float, curve[at].split(","))) for at in (0, -1)} for curve in curves]
    wanted = [{places[name] for name in link.split(":")} for link in TRAP_LINKS.split()]
    assert sorted(map(sorted, ends)) == sorted(map(sorted, wanted))

    assert "cannot be written" in cli.error("swarm", "plot", "missing/disc.svg")
    cli("swarm", "kill", "--random", "100%")
    assert "nothing to write" in cli.error("swarm", "plot", "disc.svg")


def test_a_wrong_name_fails_before_any_peer_is_asked(cli):
    assert "must end in .svg or .png" in cli.error("swarm", "plot", "disc.jpg")
    assert "only compression" in cli.error("swarm", "export", "live.edge.xz")
