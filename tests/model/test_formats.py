"""Graph files as other programs write them, and the limits on every file."""

import gzip
import lzma
import tracemalloc

import networkx as nx
import pytest

from overlay.model import MapError, read_graph, read_map
from overlay.model.files.unpacking import MAX_BYTES, MAX_LINE_BYTES, MAX_LINES

PATH = {("1", "2"), ("2", "3"), ("3", "4")}
TABLE = "id r theta\n1 5 0.1\n2 3 1.1\n3 3 2.1\n4 5 3.1\n"
MARKET = "%%MatrixMarket matrix coordinate "
GML = 'graph [ node [ id 1 label "x" ] node [ id 2 label "x" ] node [ id 3 ] node [ id 4 ]\n'
GEXF = (
    '<?xml version="1.0"?><!-- made by hand -->\n<gexf xmlns="{}"><graph><nodes>'
    + "".join(f'<node id="{node}"/>' for node in "1234")
    + "</nodes><edges>"
    + "".join(f'<edge source="{u}" target="{v}"/>' for u, v in sorted(PATH))
    + "</edges></graph></gexf>"
)


def links_of(graph):
    return {(graph.names[u], graph.names[v]) for u, v in graph.links.tolist()}


FILES = {
    "GML with parallel links and labels that repeat": '# saved\nCreator "x"\n'
    + GML
    + "".join(f"edge [ source {u} target {v} ]\n" for u, v in [*PATH, *PATH])
    + "]",
    "GEXF 1.1": GEXF.format("http://www.gexf.net/1.1draft"),
    "GEXF 1.3": GEXF.format("http://gexf.net/1.3"),
    "Pajek without labels": "% a path\n*Network path\n*Vertices 4\n*Edges\n1 2\n2 3\n3 4\n",
    "Pajek lists": "*vertices 4\n*Arcs\n*Edgeslist\n2 1 3\n3 4\n",
    "Pajek matrix": "*Vertices 4\n*Matrix\n0 1 0 0\n1 0 1 0\n0 1 0 1\n0 0 1 0\n",
    "Pajek project": "*Vertices 4\n*Edges\n1 2\n2 3\n3 4\n*Partition p\n*Vertices 4\n1\n1\n2\n2\n",
    "Matrix Market": MARKET + "pattern symmetric\n% a path\n4 4 3\n2 1\n3 2\n4 3\n",
    "Matrix Market with a zero": MARKET + "real general\n4 4 4\n1 2 .5\n2 3 1e3\n3 4 -1\n1 4 0\n",
    "Matrix Market, dense": "%MatrixMarket matrix array integer symmetric\n4 4\n"
    + "\n".join("0100010010"),
    "METIS": "% a path\n4 3\n2\n1 3\n% between\n2 4\n3\n",
    "METIS with weights": "4 3 011 2\n7 7 2 9\n7 7 1 9 3 8\n7 7 2 8 4 1\n7 7 3 1",
}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_each_format_gives_its_links_and_takes_a_table(saved, text):
    path = saved(gzip.compress(text.replace("\n", "\r\n").encode()))
    assert links_of(read_graph(path)) == PATH
    assert links_of(read_map(path, saved(TABLE, "table"))) == PATH
    with pytest.raises(MapError, match=r"no hyperbolic coordinates.* overlay embed "):
        read_map(path)


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_gexf, nx.write_pajek, nx.write_graphml])
def test_what_networkx_writes_keeps_its_names_and_is_noted(tmp_path, write):
    graph = nx.DiGraph()
    graph.add_weighted_edges_from([("São Paulo", "b", 2), ("b", "São Paulo", 3), ("b", "b", 1)])
    graph.add_node("alone")
    write(graph, tmp_path / "graph")
    notes = []
    read = read_graph(tmp_path / "graph", notify=notes.append, note_dropped=True)
    assert (read.names, links_of(read)) == (("São Paulo", "b", "alone"), {("São Paulo", "b")})
    for word, note in zip(["directed", "weights", "repeat", "itself"], notes, strict=True):
        assert word in note


@pytest.mark.parametrize("write", [nx.write_gml, nx.write_gexf])
def test_coordinates_are_read_from_attributes(tmp_path, write):
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, {0: {"r": 0.0, "theta": 1.5}, 1: {"r": 4.0, "theta": 0.0}})
    write(graph, tmp_path / "graph")
    network = read_map(tmp_path / "graph")
    assert (network.r.tolist(), network.theta.tolist()) == ([0, 4], [1.5, 0])


def test_matrices_with_two_kinds_of_node(saved):
    market = read_graph(saved(MARKET + "pattern general\n1 2 2\n1 1\n1 2\n"))
    assert links_of(market) == {("r1", "c1"), ("r1", "c2")}
    assert links_of(read_graph(saved("*Vertices 3 1\n*Matrix\n0 1\n"))) == {("1", "3")}


def test_a_blank_line_in_metis_is_a_node(saved):
    graph = read_graph(saved("4 1\n\n3\n2\n"))
    assert (graph.names, links_of(graph)) == (("1", "2", "3", "4"), {("2", "3")})


@pytest.mark.parametrize("name", ["links.txt", "links.graph"])
def test_a_list_of_links_is_not_taken_for_metis(saved, name):
    assert links_of(read_graph(saved("1 2\n2 3\n3 4\n", name))) == PATH
    assert len(read_graph(saved("2 1\n1 3\n2 3\n", name)).links) == 3


@pytest.mark.parametrize("first", [("41", "node_b"), ("node_b", "41"), ("hub", "node_b")])
def test_the_first_link_may_have_names_where_others_have_numbers(saved, first):
    assert first in links_of(read_graph(saved("{} {}\n41 42\n42 node_b\n".format(*first))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("left right\n1 2\n", "line 1: 'left right' is not a link"),
        (GML + "edge [ source 1 target 9 ] ]", "cannot be read as GML: .*undefined target 9"),
        (GML, "cannot be read as GML"),
        (GEXF[:-20], "cannot be read as GEXF: .*line 2"),
        ("<!DOCTYPE gexf [<!ENTITY a 'b'>]><gexf/>", "entities are not supported"),
        ("*Vertices 2\n*Edges\n1 3\n", "line 3: expected a node from 1 to 2, not '3'"),
        ("*Vertices 2\n*Edges\n1\n", "line 3: a link needs two nodes"),
        ("*Vertices 2\n*Matrix\n0 1\n", "line 2: the matrix has 2 entries, not 2 × 2"),
        ("*Vertices 99999999999\n", "line 1: announces 99999999999 nodes, and the limit"),
        (MARKET + "pattern general\n4 4 3\n1 2\n", "line 2: announces 3 entries, but 1 follow"),
        (MARKET + "pattern general\n4 4 1\n0 2\n", "line 3: expected a node from 1 to 4"),
        (MARKET + "pattern general\n", "expected the size of the matrix"),
        ("%%MatrixMarket matrix array real general\n2 2\n1\n", "1 entries do not fill"),
        ("4 3\n2\n1 3\n2 4\n", "line 4: as METIS, nodes 3 and 4 must each list the other"),
        ("4 5\n2\n1 3\n2 4\n3\n", "line 1: as METIS, it announces 5 links, but has 3"),
    ],
)
def test_a_damaged_file_is_refused_as_what_it_is(saved, text, message):
    with pytest.raises(MapError, match=message):
        read_graph(saved(text, "damaged.graph"))


@pytest.mark.parametrize(
    ("links", "table"),
    [("x-links.txt", "x-coordinates.txt"), ("x_edgelist.csv.gz", "x_coordinates.csv")],
)
def test_a_table_is_found_by_its_name(saved, links, table):
    saved(TABLE, table)
    assert links_of(read_map(saved("1 2\n2 3\n3 4\n", links))) == PATH


@pytest.mark.parametrize("columns", [None, "id,_,r,theta,_,_"])
@pytest.mark.parametrize(
    "header", ["", "# Vertex Inf.Kappa Inf.Hyp.Rad Inf.Pos.1 Inf.Pos.2 Inf.Pos.3\n"]
)
def test_a_sphere_is_refused(saved, header, columns):
    table = saved(header + "1 2 9 3 4 0\n2 2 9 0 -5 0\n3 2 9 -4 0 3\n", "x.inf_coord")
    with pytest.raises(MapError, match="D-Mercator embedding in 2 dimensions"):
        read_map(saved("1 2\n2 3\n"), table, columns=columns)


@pytest.mark.parametrize(
    "text",
    [
        "# by Boguñá\r% café\r1 2 #é\r2 3\r3 4 # é\r",
        "1,2 # é\n2,3\n3,4\n",
        "; é\n[nodes]\n1: _ cpu=1 ; é\n[links]\n1:2\n2:3\n3:4\n",
        GEXF.replace("by hand", "by\nBoguñá"),
    ],
)
def test_legacy_bytes_in_a_comment_do_no_harm(saved, text):
    assert links_of(read_graph(saved(text.encode("cp1252")))) == PATH


@pytest.mark.parametrize("line", ["é 2", '"a # é" 2', "a,b #é"])
def test_legacy_bytes_in_a_name_are_not_guessed_at(saved, line):
    with pytest.raises(MapError, match=r"line 2: this is not utf-8"):
        read_graph(saved(f"# é\n{line}\n".encode("cp1252")))


def test_a_long_name_that_starts_like_a_number(saved):
    name = "9" * 10**6 + "x"
    assert read_graph(saved(f"{name} b\n")).names == (name, "b")


def test_quoted_values_in_mini_ndn(saved):
    node = """a: _ note="x # y" radius=" 12.5" angle=“1.5” arguments='-v radius=3' # a comment"""
    network = read_map(saved(f"[nodes]\n{node}\n"))
    assert (network.r.tolist(), network.theta.tolist()) == ([12.5], [1.5])


@pytest.mark.parametrize(
    ("compress", "piece", "size", "message"),
    [
        (gzip.compress, b"a", 3 * 2**30, "a line of more than 64 MiB"),
        (lzma.compress, b"<", 2 * MAX_LINE_BYTES, "a line of more than 64 MiB"),
        (gzip.compress, b"\n", 2 * MAX_LINES, "more than 100,000,000 lines"),
        pytest.param(
            gzip.compress, b"a" * 1023 + b"\n", 3 * 2**30, "than 2 GiB", marks=pytest.mark.slow
        ),
    ],
    ids=["line", "tag", "lines", "bytes"],
)
def test_a_small_file_that_unpacks_beyond_a_limit_takes_little_memory(
    saved, compress, piece, size, message
):
    path = saved(compress(piece * (2**22 // len(piece))) * (size >> 22))
    tracemalloc.start()
    try:
        with pytest.raises(MapError, match=message):
            read_graph(path)
        assert tracemalloc.get_traced_memory()[1] < 2**25
    finally:
        tracemalloc.stop()


def test_a_file_beyond_the_limit_is_not_read(tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(MapError, match="more than 2 GiB"):
        read_graph(tmp_path / "sparse")
