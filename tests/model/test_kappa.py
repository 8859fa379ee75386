"""Tables of hidden degrees are converted or refused, and tables of radii are left alone."""

import gzip
from math import log, pi, tau

import networkx as nx
import numpy as np
import pytest

from overlay.core.errors import InvalidInput
from overlay.model import MapError, Network, growing_network, read_map, static_network, write_map
from tests.model.s1 import SAMPLE, Sample


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(table, parameters=None, links=SAMPLE.links, name="net_coordinates.txt", **options):
        (tmp_path / "links.txt").write_text("".join(f"{u} {v}\n" for u, v in links))
        (tmp_path / name).write_text(table, encoding="utf-8")
        if parameters is not None:
            (tmp_path / "net_parameters.txt").write_text(parameters, encoding="utf-8")
        return read_map(tmp_path / "links.txt", tmp_path / name, notify=notes.append, **options)

    return read


SHAPES = {
    "usual": SAMPLE,
    "kappa beyond any radius": Sample(400, most=300),
    "kappa that passes for degrees of angle": Sample(300, least=15, most=200),
    "kappa that passes for radians": Sample(200, least=1.5, most=6),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("columns", ["id,kappa,theta", "id,theta,kappa", "kappa,theta"])
def test_a_bare_table_is_refused_until_its_parameters_lie_beside_it(read, notes, shape, columns):
    sample = SHAPES[shape]
    table = sample.table(" ".join(f"{{{column}}}" for column in columns.split(",")))
    remedies = f"--columns {columns} .* --columns {columns.replace('kappa', 'r')} "
    with pytest.raises(MapError, match=f"net_coordinates.txt, line 1: .* rises .* {remedies}"):
        read(table, links=sample.links)
    sample.assert_is(read(table, sample.parameters, sample.links))
    assert any("kappa" in note and "net_parameters.txt" in note for note in notes)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id kappa theta\n", "{id} {kappa} {theta}"),
        ("# id kappa theta\n", "{id} {kappa} {theta}"),
        ("θ,κ,node\n", "{theta},{kappa},{id}"),
        ("who;Hidden degree;Angle\n", "{id};{kappa};{theta}"),
    ],
)
def test_a_header_can_name_kappa(read, header, row):
    SAMPLE.assert_is(read(SAMPLE.table(row, header), SAMPLE.parameters))


@pytest.mark.parametrize("last", ["", "Inf.Hyp.Rad."])
@pytest.mark.parametrize("name", ["net.inf_coord", "net.txt"])
def test_a_mercator_file_without_its_radii_brings_its_own_parameters(read, last, name):
    header = (
        f"# Parameters\n#   - nb. vertices:  120\n#   - beta: 2.5\n#   - mu:   {SAMPLE.mu}\n"
        f"#   - kappa_min: {SAMPLE.kappa.min() / 2}\n#  Vertex  Inf.Kappa  Inf.Theta  {last}\n"
    )
    network = read(SAMPLE.table(header=header), name=name)
    assert network.r == pytest.approx(SAMPLE.r + 2 * log(2))


def test_graphml_can_hold_kappa_and_radii_win_over_it(tmp_path, notes):
    graph = nx.empty_graph(120)
    graph.add_edges_from(SAMPLE.links)
    for name, values in (("kappa", SAMPLE.kappa), ("theta", SAMPLE.theta)):
        nx.set_node_attributes(graph, dict(enumerate(values.tolist())), name)
    nx.write_graphml(graph, tmp_path / "net.graphml")
    SAMPLE.assert_is(read_map(tmp_path / "net.graphml", mu=SAMPLE.mu, notify=notes.append))
    nx.set_node_attributes(graph, 7.0, "r")
    nx.set_node_attributes(graph, 1.0, "hidden degree")
    nx.write_graphml(graph, tmp_path / "net.graphml")
    assert set(read_map(tmp_path / "net.graphml").r) == {7}


def test_mu_from_the_caller_wins_over_a_file(read):
    SAMPLE.assert_is(read(SAMPLE.table(), mu=SAMPLE.mu))
    SAMPLE.assert_is(read(SAMPLE.table(), "no parameters at all", mu=SAMPLE.mu))


def test_without_parameters_mu_is_estimated_which_only_shifts_the_radii(read, notes):
    shift = read(SAMPLE.table(), columns="id,kappa,theta").r - SAMPLE.r
    assert np.ptp(shift) < 1e-9
    assert abs(shift[0]) < 1
    (note,) = notes
    assert "estimated" in note and "--mu" in note


@pytest.mark.parametrize(
    "form",
    ["N beta mu\n120 2.5 {mu}", "map,N,beta,mu\nours,120,2.5,{mu}", "μ;N;β\r\n{mu};120;2,5\r\n"],
)
def test_parameters_may_have_a_header(read, form):
    SAMPLE.assert_is(read(SAMPLE.table(), form.format(mu=SAMPLE.mu)))


def test_parameters_are_found_beside_a_compressed_table(read, tmp_path, notes):
    read(SAMPLE.table(), SAMPLE.parameters)
    (tmp_path / "net.coord.gz").write_bytes(gzip.compress(SAMPLE.table().encode()))
    SAMPLE.assert_is(
        read_map(tmp_path / "links.txt", tmp_path / "net.coord.gz", notify=notes.append)
    )


def test_a_hub_that_would_lie_beyond_the_centre_is_put_there(read, notes):
    network = read("id kappa theta\n0 1 1\n1 1 2\n2 50 3\n", links=[(0, 2), (1, 2)], mu=0.1)
    assert network.r == pytest.approx([2 * log(3 / (pi * 0.1))] * 2 + [0])
    assert "centre" in notes[-1]


@pytest.mark.parametrize(
    ("table", "parameters", "options", "message"),
    [
        (SAMPLE.table(), "120 2.5\n", {}, r"net_parameters.txt, line 1: expected N, β and μ.*--mu"),
        (SAMPLE.table(), "2.5 0.07 120\n", {}, "expected N, β and μ"),
        (SAMPLE.table(), "120 2.5 0\n", {}, "expected N, β and μ"),
        (SAMPLE.table(), "120 0.07 2.5\n", {}, "expected N, β and μ"),
        (SAMPLE.table(), "50 2.5 0.07\n", {}, "for 50 nodes, but .* 120"),
        (SAMPLE.table() + "x 0 1\n", SAMPLE.parameters, {}, "line 121: .* must be above 0"),
        (SAMPLE.table() + "x y 1\n", SAMPLE.parameters, {}, "line 121: the kappa of node 'x'"),
        (SAMPLE.table("{id} {r} {theta}"), None, {"mu": 0.1}, "--mu .* --columns"),
        (SAMPLE.table(), None, {"mu": float("nan")}, "mu must be"),
    ],
    ids=range(9),
)
def test_what_cannot_be_converted_is_refused(read, table, parameters, options, message):
    with pytest.raises(InvalidInput, match=message):
        read(table, parameters, **options)


def test_a_user_can_insist_on_the_radius(read, notes):
    assert read(SAMPLE.table(), SAMPLE.parameters, columns="id,r,theta").r == pytest.approx(
        SAMPLE.kappa
    )
    assert notes == []


@pytest.mark.parametrize("file", ["map.edge", "map.graphml"])
def test_a_file_that_calls_it_the_radius_is_believed_with_a_note(tmp_path, notes, file):
    write_map(Network(SAMPLE.kappa, SAMPLE.theta, SAMPLE.links), tmp_path / file)
    assert read_map(tmp_path / file, notify=notes.append).r.tolist() == SAMPLE.kappa.tolist()
    (note,) = notes
    assert "rise with degree" in note


def test_a_map_too_small_to_be_sure_of_is_read_with_a_note(read, notes):
    links = [(u, v) for u in range(10) for v in range(u) if u + v >= 9]
    table = "".join(f"{node} {node + 1.5} {node / 2}\n" for node in range(10))
    assert read(table, links=links).r[0] == 1.5
    assert "rise with degree" in notes[0]
    assert read(table, "10 2 0.05", links).r[0] == pytest.approx(2 * log(10 / (pi * 0.05 * 1.5**2)))


@pytest.mark.parametrize(
    ("header", "row"),
    [("", "{id} {r} {theta}"), ("id kappa theta r\n", "{id} {kappa} {theta} {r}")],
)
def test_radii_stay_radii_whatever_lies_beside_them(read, notes, header, row):
    for parameters in (SAMPLE.parameters, "something else"):
        SAMPLE.assert_is(read(SAMPLE.table(row, header), parameters))
    assert notes == []


@pytest.mark.parametrize("nodes", [2, 3, 5, 10, 20, 40, 300])
def test_radii_that_fall_with_degree_or_ignore_it_are_never_refused(read, nodes):
    rng = np.random.default_rng(nodes)
    for seed in range(min(20, 600 // nodes)):
        graphs = [nx.gnm_random_graph(nodes, 2 * nodes, seed), nx.star_graph(nodes - 1)]
        maps = [(rng.uniform(7, 30, nodes), graph.edges) for graph in graphs]
        maps.append(([9] + [8] * (nodes - 1), graphs[1].edges))
        if nodes == 300:  # smaller discs have radii that could be angles, which needs --columns
            static = static_network(nodes, gamma=2.5, seed=seed)
            grown = growing_network(nodes, alpha=0.75, c=0.01, seed=seed)
            maps += [(network.r, network.links) for network in (static, grown)]
        for r, links in maps:
            table = "".join(f"{node} {r[node]} {rng.random() * tau}\n" for node in range(nodes))
            assert read(table, links=links).r.tolist() == list(r)
