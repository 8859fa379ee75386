"""A user's strategy on a map, offline."""

from itertools import permutations
from math import log1p

import pytest

from overlay import InvalidInput, RoutingError, strategies
from overlay.model import Router, measure_routing, read_map, static_network
from tests.isolation import PROJECT

EXAMPLES = PROJECT / "examples" / "experiments"


@pytest.fixture(scope="module")
def network():
    """It has many local minima."""
    return static_network(90, gamma=3.0, seed=2).largest_component()


def traces(network, *arguments, **options):
    router = Router(network, *arguments, **options)
    return [router.route(*pair) for pair in permutations(range(len(network)), 2)]


def own_ogf(me, neighbors, packet):
    for each in neighbors:
        if each.id == packet.target:
            return each
    best = min(neighbors, key=packet.distance)
    return best if packet.distance(best) < packet.distance(me) else None


def load_aware(me, neighbors, packet):
    nearer = [n for n in neighbors if packet.distance(n) < packet.distance(me)]
    if not nearer:
        return packet.default()
    return min(nearer, key=lambda n: packet.distance(n) + packet.params["weight"] * log1p(n.load))


def test_a_users_ogf_takes_the_built_in_paths(network):
    expected = traces(network, "ogf")
    assert not all(trace.delivered for trace in expected)
    assert traces(network, own_ogf) == expected


@pytest.mark.parametrize("name", ["ogf", "mgf", "gpgf"])
def test_each_algorithm_is_offered_as_a_strategy(network, name):
    def paths(algorithm):
        return [trace.path for trace in traces(network, algorithm)]

    assert paths(getattr(strategies, name)) == paths(name)


@pytest.mark.parametrize("weight", [0, 2, 20])
def test_a_greedy_rule_that_falls_back_on_the_default_always_arrives(network, weight):
    found = traces(network, load_aware, params={"weight": weight})
    assert any(trace.pressure_hops for trace in found)
    assert {trace.outcome for trace in found} == {"delivered"}


def test_the_load_aware_example_halves_the_busiest_share():
    network, file = read_map(EXAMPLES / "static.edge"), EXAMPLES / "load_aware.py"
    plain, aware = (measure_routing(network, each, 2000, seed=1) for each in ("gpgf", file))
    assert aware.success_ratio == plain.success_ratio == 1
    assert aware.busiest_share < plain.busiest_share / 2


def test_what_a_strategy_sees(network):
    seen = []

    def watch(me, neighbors, packet):
        me.state["asked"] = me.state.get("asked", 0) + 1
        before = packet.state.setdefault("path", [])
        seen.append((me.id, packet.previous, packet.hops, before[:], me.state["asked"], me.load))
        assert (me.degree, neighbors[0].round_trip_s) == (len(neighbors), None)
        before.append(me.id)
        return packet.default()

    pair = next(t.path[::2] for t in traces(network) if t.hops == 2 and not t.pressure_hops)
    router = Router(network, watch)
    first, second, _ = (network.names[node] for node in router.route(*pair).path)
    router.route(*pair)
    assert seen == [
        (first, None, 0, [], 1, 0),
        (second, first, 1, [first], 1, 0),
        (first, None, 0, [], 2, 0),
        (second, first, 1, [first], 2, 1),
    ]


def test_a_random_strategy_follows_its_seed(network):
    def walk(seed):
        router = Router(network, lambda me, neighbors, p: p.rng.choice(neighbors), seed=seed)
        return router.route(0, len(network) - 1).path

    assert walk(1) == walk(1) != walk(2)


@pytest.mark.parametrize(
    ("strategy", "outcome"),
    [
        (lambda me, neighbors, packet: packet.discard(), "discarded"),
        (lambda me, neighbors, packet: None, "dropped"),
        (lambda me, neighbors, packet: max(neighbors, key=packet.distance), "hop limit"),
    ],
)
def test_a_packet_that_does_not_arrive_says_why(network, strategy, outcome):
    hub = int(network.degrees.argmax())
    assert Router(network, strategy).route(int(network.neighbors(hub)[0]), hub).outcome == outcome


def keeping(value):
    return lambda me, neighbors, packet: packet.state.update(x=value) or packet.default()


@pytest.mark.parametrize(
    ("strategy", "problem"),
    [
        (lambda me, neighbors, packet: packet.params["weight"], "KeyError: 'weight'"),
        (lambda me, neighbors, packet: neighbors[0].id, "not one of `neighbors`"),
        (lambda me, neighbors, packet: me, "not one of `neighbors`"),
        (keeping(bytes(16_385)), "the limit is 16384"),
        (keeping(object()), "only what MessagePack can"),
    ],
)
def test_a_failure_is_reported_with_its_node(network, strategy, problem):
    with pytest.raises(RoutingError, match=f"at node {network.names[3]}: .*{problem}"):
        Router(network, strategy).route(3, 4)


@pytest.mark.parametrize(
    ("source", "problem"),
    [
        ("def next_hop(me): ...", "must define `def next_hop"),
        ("async def next_hop(me, neighbors, packet): ...", "must define `def next_hop"),
        ("def next_hop(", "failed to import: SyntaxError"),
    ],
)
def test_a_file_without_a_strategy_is_refused(network, tmp_path, source, problem):
    (file := tmp_path / "rule.py").write_text(source)
    with pytest.raises(InvalidInput, match=problem):
        Router(network, file)
