import json
import re
import shutil
from itertools import pairwise
from math import dist

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from overlay.core.geometry import Coordinates
from overlay.core.ring import position_of_id, theta_of
from overlay.dashboard.export import picture
from overlay.model import geodesic
from tests.dashboard.support import Dashboard, Screen, true_links
from tests.swarm.support import closed_port, eventually, running_swarm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.timeout(func_only=True),  # the wait for the lock is not the first test's time
    pytest.mark.usefixtures("address_lock"),
    pytest.mark.xdist_group("browser"),
]
expect.set_options(timeout=60_000)

_LINK_INK = """() => {
    const copy = new OffscreenCanvas(links.width, links.height).getContext("2d");
    copy.drawImage(links, 0, 0);
    const bytes = copy.getImageData(0, 0, links.width, links.height).data;
    return bytes.filter((red, at) => at % 4 == 0 && red < 205 && bytes[at + 3] == 255).length;
}"""


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    program = next(filter(None, map(shutil.which, names)), None)
    if program is None:
        pytest.skip(f"no browser on PATH: none of {', '.join(names)}")
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=program) as it:
        yield it


@pytest.fixture
def page(browser):
    """Fails the test if a script throws, breaks the content policy, or calls another host."""
    faults = []
    with browser.new_context(viewport={"width": 1400, "height": 900}) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda m: "Security Policy" in m.text and faults.append(m.text))
        page.on("request", lambda r: "//127.0.0.1:" in r.url or faults.append(r.url))
        yield page
    assert faults == []


def open_live(page, dashboard, swarm, url=None):
    """The swarm at a moment when it is at rest and the page shows it so."""
    page.goto(url or dashboard.url)

    def shown():
        expect(page.locator("#state")).to_have_text("Live")
        survey = swarm.wait_until_ready()
        totals = f"{len(survey.peers)} peers · {len(true_links(survey))} links"
        return survey if page.inner_text("#totals").startswith(totals) else None

    return eventually(shown)


def table_column(page, number):
    return page.locator(f"#route tbody td:nth-child({number})")


def test_a_lookup_is_drawn_along_its_geodesics_and_listed(page, dashboard, swarm):
    survey = open_live(page, dashboard, swarm)
    screen = Screen(page, dashboard)
    origin = min(survey.peers, key=lambda peer: len(peer.neighbors))
    eventually(lambda: page.evaluate(_LINK_INK) > 1000)

    def is_selected():
        page.press("#disc", "Escape")
        screen.click(screen.peer(origin.id))
        return page.text_content("#announcement").startswith(origin.id[:8])

    eventually(is_selected)
    expect(page.locator("#peer-id")).to_have_text(origin.id)
    neighbours = page.locator("#peer .neighbours button")
    eventually(lambda: neighbours.count() == len(swarm.status().by_id[origin.id].neighbors))

    def look_up_the_farthest_key():
        """The route that the page drew, unless a peer has moved meanwhile."""
        dashboard.await_picture_of(swarm)
        with swarm.access().client(origin.api) as client:
            routes = {key: client.lookup(key) for key in map(str, range(40))}
            key, route = max(routes.items(), key=lambda item: item[1].hops)
            page.fill("#key", key)
            page.click("text=Look up")
            expect(page.locator("#route-hops")).to_be_visible()
            return route if client.lookup(key).trace == route.trace else None

    route = eventually(look_up_the_farthest_key)
    assert route.hops >= 2
    expect(table_column(page, 2)).to_have_text([id[:8] for id in route.path])
    expect(table_column(page, 5)).to_have_text([hop.mode for hop in route.trace])
    expect(page.locator("#route-stretch b")).to_have_text(re.compile(r"^[1-3]\.\d\d$"))
    for a, b in pairwise(route.trace):
        eventually(lambda a=a, b=b: screen.colour(b.mode) in screen.colours_between(a, b))
    expect(page.locator("#chart-success output")).to_have_text("100%")
    assert "#token" not in page.url

    page.press("#disc", "Escape")
    eventually(lambda: not any(screen.colours_between(*route.trace[:2])))


def test_a_topics_tree_is_drawn_and_follows_its_subscribers(page, dashboard, swarm):
    survey, topic = open_live(page, dashboard, swarm), "<b>news"
    screen = Screen(page, dashboard)
    with swarm.access().client(survey.peers[0].api) as client:
        owner = client.lookup(topic).peer.id
    subscriber = max((p for p in survey.peers if p.id != owner), key=lambda peer: peer.r)
    page.fill("#topic", topic)
    page.click("text=Draw tree")
    expect(page.locator("#tree p")).to_have_text(f"Topic {topic} is owned by {owner[:8]}")
    expect(page.locator("#tree-subscribers b")).to_have_text("0")

    with swarm.access().client(subscriber.api) as client, client.subscribe(topic):

        def colours_up_to_the_parent():
            parent = client.place_in_tree(topic).parent  # None while it changes parents
            if parent is None:
                return []
            return screen.colours_between(screen.peer(subscriber.id), screen.peer(parent))

        expect(page.locator("#tree-subscribers b")).to_have_text("1")
        eventually(lambda: screen.colour("tree") in colours_up_to_the_parent())
    expect(page.locator("#tree-peers b")).to_have_text("1")


def test_an_outbound_only_peer_is_counted_and_drawn(page, dashboard, swarm, cli):
    survey = open_live(page, dashboard, swarm)
    entry, screen = survey.peers[0], Screen(page, dashboard)
    options = "--outbound-only", "--bootstrap", entry.address, "--network", entry.network
    peer = cli.start("peer", *options, "--json")
    theta = theta_of(position_of_id(json.loads(peer.stdout.readline())["id"]))
    expect(page.locator("#totals")).to_contain_text("1 outbound-only")
    assert [dot["theta"] for dot in dashboard.view()["disc"]["outbound"]] == [theta]
    eventually(lambda: screen.colour_at(Coordinates(screen.rim(), theta)) is not None)
    peer.kill()
    expect(page.locator("#totals")).not_to_contain_text("outbound-only")


def test_two_clicks_route_on_a_map_with_pressure_told_apart(page, cli, trap_map):
    peers = {peer["name"]: peer for peer in cli.json("swarm", "up", *trap_map)["peers"]}
    at = {name: Coordinates(peer["r"], peer["theta"]) for name, peer in peers.items()}
    dashboard = Dashboard.start(cli)
    page.goto(dashboard.url)
    expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#key")).to_be_disabled()
    screen = Screen(page, dashboard)

    screen.click(at["a"])
    expect(page.locator("#peer .neighbours")).to_contain_text("<b>&twin")
    screen.click(at["z"])

    expect(page.locator("#route p")).to_have_text("From a to z")
    expect(table_column(page, 5).nth(1)).to_have_text("pressure")
    expect(page.locator("#route-shortest b")).to_have_text("4")
    gravity, pressure = screen.colour("gravity"), screen.colour("pressure")
    eventually(lambda: pressure in screen.colours_between(at["d"], at["z"]))
    assert screen.colour("disc") in screen.colours_between(at["a"], at["b"])  # between the dashes

    screen.click(at["c"])
    screen.click(at["z"])
    expect(table_column(page, 5)).to_have_text(["origin", "gravity", "gravity"])
    eventually(lambda: set(screen.colours_between(at["d"], at["z"])) == {gravity})


def test_a_key_that_looks_like_markup_stays_text(page, dashboard, swarm):
    open_live(page, dashboard, swarm)
    key = """<img src=x onerror="document.title='taken'">"""
    page.fill("#key", key)
    page.press("#key", "Enter")
    expect(page.locator("#route p")).to_contain_text(f"Key {key} is owned by")
    expect(page.locator("#route img")).to_have_count(0)

    page.fill("#key", "x" * 2000)
    page.press("#key", "Enter")
    expect(page.locator("#route .error")).to_contain_text("key")


def test_the_keyboard_selects_routes_and_zooms(page, dashboard, swarm):
    survey = open_live(page, dashboard, swarm)
    first, second, *_, last = sorted(survey.peers, key=lambda peer: peer.theta)
    page.keyboard.press("Tab")
    expect(page.locator("#disc")).to_be_focused()
    for key, peer in (("ArrowRight", first), ("ArrowRight", second), ("Enter", second)):
        page.keyboard.press(key)
        expect(page.locator("#peer-id")).to_have_text(peer.id)
    for key in ("ArrowLeft", "ArrowLeft", "Enter"):
        page.keyboard.press(key)
    expect(page.locator("#route p")).to_have_text(f"From {second.id[:8]} to {last.id[:8]}")

    page.keyboard.press("/")
    page.keyboard.type("a/b\n")
    expect(page.locator("#route p")).to_contain_text("Key a/b is owned by")
    page.keyboard.press("Escape")
    expect(page.locator("#route")).to_be_empty()

    screen = Screen(page, dashboard)

    def all_in_place():
        # One spot would not do: a radius may have moved, or a pan put another peer there.
        return all(screen.colour_at(peer) for peer in swarm.status().peers)

    for key, is_in_place in (("+", False), ("0", True), ("Shift+ArrowUp", False), ("0", True)):
        page.keyboard.press(key)
        eventually(lambda wanted=is_in_place: all_in_place() == wanted)


def test_the_controls_are_locked_until_the_token_is_entered(page, dashboard, swarm):
    survey = open_live(page, dashboard, swarm, dashboard.base)
    expect(page.get_by_role("button", name="Kill hubs")).to_be_disabled()
    page.evaluate(
        "import('./api.js').then(api => api.control({action: 'kill_hubs'}))"
        ".catch(error => { window.refusal = error.status })"
    )
    assert page.evaluate("window.refusal") == 401
    assert len(swarm.state().having("running")) == len(survey.peers)

    page.fill("#token", "wrong")
    page.press("#token", "Enter")
    expect(page.locator("#lock-hint")).to_contain_text("token is wrong")
    page.fill("#token", dashboard.token)
    page.press("#token", "Enter")
    expect(page.get_by_role("button", name="Kill hubs")).to_be_enabled()
    expect(page.locator("#lock")).to_be_hidden()


def test_the_page_says_when_it_is_disconnected_and_comes_back(page, cli, swarm):
    via = "--via", swarm.status().peers[0].api
    dashboard = Dashboard.start(cli, *via, listen=f"127.0.0.1:{closed_port()}")
    open_live(page, dashboard, swarm)
    expect(page.locator("#swarm")).to_be_hidden()

    dashboard.process.terminate()
    assert dashboard.process.communicate(timeout=60) == ("", "")
    assert dashboard.process.returncode == 0
    expect(page.locator("#notice")).to_contain_text("Disconnected")

    Dashboard.start(cli, *via, listen=dashboard.base)
    expect(page.locator("#state")).to_have_text("Live")
    expect(page.locator("#notice")).to_be_hidden()


@pytest.mark.parametrize("path", ["style.css", "scene.js", "link-worker.js", "api/token"])
def test_the_page_comes_up_whole_although_a_request_is_dropped(page, dashboard, path):
    """As Chromium drops those that wait for a socket, when an address of the machine changes."""
    page.route(dashboard.base + path, lambda route: route.abort(), times=1)
    with page.expect_event("requestfailed"):
        page.goto(dashboard.url)
    expect(page.locator("body")).to_have_css("display", "grid")
    expect(page.get_by_role("button", name="Kill hubs")).to_be_enabled()
    eventually(lambda: page.evaluate(_LINK_INK) > 1000)
    assert "#token" not in page.url


def test_a_token_stays_in_the_address_until_the_server_has_answered(page, dashboard):
    page.route(dashboard.base + "api/*", lambda route: route.abort())
    page.goto(dashboard.url)
    expect(page.locator("#notice")).to_contain_text("Disconnected")
    page.reload()
    page.unroute_all(behavior="wait")
    expect(page.get_by_role("button", name="Kill hubs")).to_be_enabled()
    assert "#token" not in page.url


def test_a_locked_page_and_an_empty_one_say_why(page, cli):
    dead = f"127.0.0.1:{closed_port()}"
    dashboard = Dashboard.start(cli, "--via", dead, env={"OVERLAY_SECRET": "sesame"})
    page.goto(dashboard.base)
    expect(page.locator("#notice")).to_contain_text("needs its token")
    page.fill("#token", dashboard.token)
    page.press("#token", "Enter")
    expect(page.locator("#notice")).to_contain_text(f"cannot reach {dead}")


def test_the_page_and_the_plot_draw_by_the_same_rules(page, dashboard):
    page.goto(dashboard.url)

    def in_page(function, *arguments):
        call = f"given => import('./geometry.js').then(module => module.{function}(...given))"
        return page.evaluate(call, arguments)

    for ends in [((5, 0.1), (9, 6.2)), ((18, 1), (17, 1.0001)), ((0, 0), (4, 3))]:
        a, b = (Coordinates(*end) for end in ends)
        points = in_page("geodesic", a._asdict(), b._asdict(), 0.5)
        r, theta = geodesic(a, b, len(points))
        drawn = [point["r"] * np.exp(1j * point["theta"]) for point in points]
        assert drawn == pytest.approx(r * np.exp(1j * theta), abs=1e-6)
    for size in (1, 20, 1000):
        assert in_page("dotRadius", 9, size) == pytest.approx(picture.dot_radius(9, size))
        assert in_page("linkOpacity", size) == pytest.approx(picture.link_opacity(size))
        assert in_page("ringStep", size) == picture.ring_step(size)
    screen = Screen(page, dashboard)
    assert {name: screen.colour(name) for name in picture.COLOURS} == picture.COLOURS


def test_a_killed_hub_disappears_and_can_be_restarted(page, dashboard, swarm):
    survey = open_live(page, dashboard, swarm)
    screen = Screen(page, dashboard)
    hub = survey.by_id[swarm.hubs(1)[0]]
    eventually(lambda: screen.colour_at(screen.peer(hub.id)))

    def is_covered():
        places = map(screen.place, swarm.status().peers)
        return any(dist(place, screen.place(hub)) < 12 for place in places)

    page.fill("#count", "1")
    page.click("text=Kill hubs")
    expect(page.locator("#outcome")).to_have_text("Killed 1 peer.")
    assert [member.id for member in swarm.state().having("killed")] == [hub.id]
    eventually(lambda: not screen.colour_at(hub) or is_covered())
    screen.click(hub)
    expect(page.locator("#announcement")).not_to_contain_text(hub.id[:8])
    expect(page.locator("#chart-peers output")).to_have_text(str(len(survey.peers) - 1))

    page.click("text=Restart killed")
    expect(page.locator("#outcome")).to_have_text("Restarted 1 peer.")
    expect(page.locator("#totals")).to_contain_text(f"{len(survey.peers)} peers")
    expect(page.locator("#chart-success output")).to_have_text("100%")


def test_the_page_shows_conditions_and_events_and_can_partition_and_heal(page, cli):
    with running_swarm(cli.home, 5, processes=1) as swarm:
        swarm.shape(delay_s=0.002)
        open_live(page, Dashboard.start(cli), swarm)
        expect(page.locator("#conditions")).to_have_text("delay 2 ms")
        expect(page.get_by_role("button", name="Heal")).to_be_disabled()
        page.fill("#count", "2")
        page.get_by_role("button", name="Cut off").click()
        expect(page.locator("#conditions")).to_contain_text("a partition cuts off 2 peers")
        assert sum(member.side for member in swarm.state().members) == 2
        page.get_by_role("button", name="Heal").click()
        events = [re.compile(text) for text in ("reconnected 2", "cut off 2", "shaped the links")]
        expect(page.locator("#events li")).to_have_text(events)
        assert not any(member.side for member in swarm.state().members)
