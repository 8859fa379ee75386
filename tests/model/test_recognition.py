"""A graph file is read as what it is, or refused by name, and never taken for a list of links."""

import gzip
import io
import json
import random
import re
import tarfile

import networkx as nx
import numpy as np
import pytest

from overlay.model import MapError, read_graph, read_map

KITE = [(1, 2), (1, 3), (2, 3), (3, 4), (4, 5)]


def lines(form, links=KITE):
    return "".join(form.format(*link) + "\n" for link in links)


def numbered(form, start):
    return lines(form, [(number, *link) for number, link in enumerate(KITE, start)])


def each(form):
    return "".join(form.format(node) + "\n" for node in range(1, 6))


def matrix(separator, *, named=False, zero="0"):
    entries = {*KITE, *(link[::-1] for link in KITE)}
    rows = [
        [str(one)] * named + ["1" if (one, other) in entries else zero for other in range(1, 6)]
        for one in range(1, 6)
    ]
    return "".join(separator.join(row) + "\n" for row in rows)


def pairs(links):
    return {frozenset(map(str, link)) for link in links}


@pytest.fixture
def read(saved):
    """The links by name, and the notes. Every node must have a link."""

    def read(text, name="graph"):
        notes = []
        graph = read_graph(saved(text, name), notify=notes.append)
        assert graph.degrees.all()
        return pairs((graph.names[u], graph.names[v]) for u, v in graph.links.tolist()), notes

    return read


GEXF = '<gexf xmlns="http://{}"><graph {}>{}<nodes>{}</nodes><edges>{}</edges></graph></gexf>'
FILES = {
    "BRITE": "Topology: ( 5 Nodes, 5 Edges )\nModel (1 - RTWaxman): 5 100\n\nNodes: ( 5 )\n"
    + each("{}\t20\t90\t2\t2\t-1\tRT_NODE")
    + "\nEdges: ( 5 ):\n"
    + lines("9\t{}\t{}\t7.1\t0.02\t10.0\t-1\t-1\tE_RT\tU"),
    "GT-ITM": "GRAPH (#nodes #edges id uu vv):\n5 10 geo(0,{5,10})\n\nVERTICES (index name u v):\n"
    + each("{} T:0.1 40 50")
    + "\nEDGES (from-node to-node length a b):\n"
    + lines("{} {} 17 0"),
    "Inet": "5 5\n" + each("{}\t5625\t2473") + lines("{}\t{}\t1973"),
    "Rocketfuel map": "1 @Oslo,+NO + bb\t(2) &1 -> <2> <3> {-7} =a.example r0\n"
    "2 @? (1) -> <3> =b r1\n3 @T (1) -> <4> =c! r0\n4 @T (1) -> <5> =d r0\n-7 =e.example r1\n",
    "DIMACS": "c a kite\np edge 5 5\nn 1 7\n" + lines("e {} {}"),
    "DIMACS arcs": "p sp 5 10\n" + lines("a {0} {1} 3\na {1} {0} 3"),
    "PACE": "p tw 5 5\n" + lines("{} {}"),
    "TGF": each("{} a router") + "#\n" + lines("{} {} a cable"),
    "GDF": "nodedef>name VARCHAR,label VARCHAR\n"
    + each("n{0},'{0}'")
    + "edgedef>node1 VARCHAR,node2 VARCHAR,label VARCHAR\n"
    + lines("n{},n{},'a, b'"),
    "LGL": "# 1\n2 0.5\n3 0.5\n# 2\n3 1.5\n# 3\n4 2.5\n# 4\n5 1.0\n",
    "adjacency list": "1 2 3\n2 1 3\n3 1 2 4\n4 3 5\n5 4\n",
    "adjacency list, one way": "1,2,3\n2,3\n3,4\n4,5\n5\n",
    "adjacency list with colons": "1: [2, 3]\n2: [3]\n4: [3, 5]\n",
    "pandas matrix": ",1,2,3,4,5\n" + matrix(",", named=True),
    "matrix with empty cells": "A kite\nid\t1\t2\t3\t4\t5\n" + matrix("\t", named=True, zero=""),
    "matrix with named columns": "1;2;3;4;5\n" + matrix(";"),
    "matrix with named rows": matrix(" ", named=True),
    "d3, by place": json.dumps(
        {
            "nodes": [{"name": str(node)} for node in range(1, 6)],
            "links": [{"source": u - 1, "target": v - 1} for u, v in KITE],
        }
    ),
    "Cytoscape.js": json.dumps(
        {"elements": [{"data": {"id": "e", "source": u, "target": v}} for u, v in KITE]}
    ),
    "JSON Graph Format": json.dumps(
        {
            "graph": {
                "nodes": {node: {} for node in range(1, 6)},
                "edges": [{"source": str(u), "target": str(v)} for u, v in KITE],
            }
        }
    ),
    "GEXF 1.0 with mixed links": GEXF.format(
        "www.gephi.org/gexf",
        'defaultedgetype="directed"',
        '<attributes class="node"><attribute id="0" title="a" type="string"/></attributes>',
        each('<node id="{}"><attvalues><attvalue id="0" value="x"/></attvalues></node>'),
        lines('<edge source="{}" target="{}" type="undirected"/>'),
    ),
    "GEXF 1.3 with times": GEXF.format(
        "gexf.net/1.3",
        'mode="dynamic" timeformat="dateTime"',
        '<attributes class="node"><attribute id="0" title="a" type="short"/></attributes>',
        each('<node id="n{0}" label="{0}" start="2020-01-01T00:00:00"/>'),
        lines('<edge source="n{}" target="n{}"/>'),
    ),
    "Pajek with a title": "A kite of 5 nodes\n*Vertices 5\n*Edges\n" + lines("{} {}"),
    "n n m": "5 5 5\n" + lines("{} {}"),
    "n and m on two lines": "5\n5\n" + lines("{} {} 0.5"),
    "Markdown": "| source | target |\n|---|---|\n" + lines("| {} | {} |"),
    "comma and space": "// a kite\n" + lines("{}, {}"),
    "R": '"from" "to"\n' + numbered('"{}" {} {}', 1),
    "R, unquoted": "from\tto\n" + numbered("{}\t{}\t{}", 1),
    "R's CSV": '"","V1","V2"\n' + numbered('"{}",{},{}', 1),
    "R's CSV without row names": '"V1","V2"\n' + lines("{},{}"),
    "R's table without names": '"V1" "V2" "V3"\n' + numbered('"{}" {} {} 0.5', 1),
    "pandas": ",0,1\n" + numbered("{},{},{}", 0),
    "pandas, between spaces": " source target\n" + numbered("{} {} {}", 0),
    "pandas, other headings": ",who,whom\n" + numbered("{},{},{}", 0),
    "a cell of two lines": "source,target,note\n" + lines('{},{},"a,b\n\n# c,d"'),
    "SNAP's CSV": "numeric_id_1,numeric_id_2\n" + lines("{},{}"),
}


@pytest.mark.parametrize("text", FILES.values(), ids=FILES)
def test_each_format_gives_its_links_and_takes_a_table(read, saved, text):
    assert read(text.replace("\n", "\r\n"))[0] == pairs(KITE)
    table = saved("id r theta\n" + each("{0} 9 0.{0}"), "table")
    network = read_map(saved(text), table, notify=lambda _: None)
    assert (network.links + 1).tolist() == list(map(list, KITE))


def as_json(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph)))


@pytest.mark.parametrize(
    "write",
    [
        nx.write_adjlist,
        nx.write_edgelist,
        lambda graph, path: nx.write_edgelist(graph, path, delimiter=","),
        lambda graph, path: np.savetxt(path, nx.to_numpy_array(graph)),
        as_json(nx.node_link_data),
        as_json(nx.adjacency_data),
        as_json(nx.cytoscape_data),
    ],
)
@pytest.mark.parametrize("graph", [nx.karate_club_graph(), nx.path_graph(3), nx.cycle_graph(4)])
def test_what_networkx_writes(read, tmp_path, write, graph):
    write(graph, tmp_path / "written")
    assert read((tmp_path / "written").read_text())[0] == pairs(graph.edges)


@pytest.mark.parametrize(
    "text",
    [
        '{"nodes": [{"id": "a", "r": 0, "theta": 1.5}, {"id": "b", "r": 4, "theta": 0}], '
        '"links": [{"source": "a", "target": "b"}]}',
        "nodedef>name,r DOUBLE,theta DOUBLE\na,0,1.5\nb,4,0\nedgedef>node1,node2\na,b\n",
    ],
)
def test_coordinates_are_read_from_json_and_gdf(saved, text):
    network = read_map(saved(text))
    assert (network.r.tolist(), network.theta.tolist()) == ([0, 4], [1.5, 0])


@pytest.mark.parametrize(
    ("name", "form"),
    [
        ("Town,+Land{}", "{} {} 2.5"),
        ("Town{},CA", "{} {}"),
        ("gi|{}", "{} {}"),
        ("n{}", "{},{},a;b"),
        ("#tag{}", "{},{}"),
        ("#tag{}", "{}\t{}"),
        ("%{}", "{} {} 1"),
        ("node{}", "{} {}"),
    ],
)
def test_names_may_hold_marks(read, saved, name, form):
    links = [tuple(map(name.format, link)) for link in KITE]
    assert read("# a comment\n" + lines(form, links))[0] == pairs(links)
    if not re.search("[|;]", name + form):
        table = saved(each(name + " 12.5 0.25"), "table")
        assert len(read_map(saved(lines(form, links)), table).links) == len(KITE)


@pytest.mark.parametrize(
    ("text", "links", "note"),
    [
        ("Source,Target\na,#b\n#b,#c\n#c,a\n", "a #b,#b #c,#c a", None),
        ("#source,target\na,#b\n#b,c\n", "a #b,#b c", None),
        ("a,b\n#b,c\nb,c\nc,a\n", "a b,b c,c a", None),
        ("source,target\n#a,c\n#b,c\nd,c\n", "#a c,#b c,d c", "line 2: read names such as '#a'"),
        ("a b\n#c b\nb d\n", "a b,b d", "line 2: skipped comments .* in double quotes"),
        ("u v 2\nu x 1\nx v 3\nx y 1\n", "u v,u x,x v,x y", None),
        ("s u\nu v\nv t\n", "s u,u v,v t", None),
        ("u v\nv w\n", "u v,v w", "line 1: read 'u v' as a link"),
        ("u v\na b\n", "a b", None),
        ("Flights from Oslo to Rome\na b\nb c\n", "a b,b c", "line 1: skipped .* as a title"),
        ("who,whom,times\na,b,3\nb,c,4\n", "a b,b c", "line 1: skipped .* as a header"),
        ("who whom\na b\nb c\nc a\n", "who whom,a b,b c,c a", "line 1: .* start it with #"),
        ("Karate club\nann bob\nbob cy\n", "ann bob,bob cy", "line 1: skipped .* as a title"),
        ("Road Network\nOslo Rome\nRome Bern\n", "Oslo Rome,Rome Bern", "line 1: skipped"),
        ("Long Roads\nOslo\tRome\nRome\tBern\n", "Oslo Rome,Rome Bern", "line 1: skipped"),
        ("gene_a,gene_b\nTP53,MDM2\n", "TP53 MDM2", "line 1: skipped .* or a header"),
        ("Oslo roads\nOslo Rome\n", "Oslo roads,Oslo Rome", "line 1: read .* as a link"),
        ("root 1\n1 2\n2 3\n", "root 1,1 2,2 3", "line 1: read .* as a link"),
        ("Oslo Rome\nBern Graz\nGraz Linz\n", "Oslo Rome,Bern Graz,Graz Linz", "as a link"),
        ("a b\nc d\n", "a b,c d", None),
        ("Roads of Oslo, 2024\na;b;2,5\n", "a b", "line 1: skipped"),
        ("node1,node2\nnode1,node3\nnode2,node3\n", "node1 node3,node2 node3", "as a header"),
        ("node1,node2\nnode2,node3\n", "node1 node2,node2 node3", "line 1: read .* as a link"),
        ("node1,node2\nnode1,node2\nnode1,node3\n", "node1 node2,node1 node3", None),
        ("source,target\n#a,c\n#b,c\n", "#a c,#b c", "line 2: read names such as '#a'"),
        ("0,1\na,b\n", "a b", "line 1: skipped '0 1' as a header"),
        ("0,1\n1,2\n1,3\n", "0 1,1 2,1 3", "line 1: read '0 1' as a link"),
        ("V1,V2\nV1,V3\n", "V1 V2,V1 V3", None),
        (",0,1\n0,0,1\n1,1,2\n", "0 1,1 2", "line 1: skipped the first column"),
        ("from to\n1 0 5\n2 0 3\n", "1 0,2 0", "line 1: if the first column numbers the rows"),
        ("0 1 2\n1 2\n", "0 1,1 2", "line 1: .* extension .adjlist"),
        ("4 3\n0 1\n1 2\n2 3\n", "0 1,1 2,2 3", "line 1: skipped '4 3' as the counts"),
        ("5 2\n\n1 2\n2 3\n", "1 2,2 3", "line 1: skipped '5 2' as the counts"),
        ("5 2\n\n1 2\n\n2 3\n", "5 2,1 2,2 3", "line 1: read '5 2' as a link"),
        ("3 9\n" + "0 1\n1 2\n2 0\n" * 3, "0 1,1 2,2 0", "line 1: skipped '3 9' as the counts"),
        ("3 2\na b\nb c\n", "a b,b c", "line 1: skipped '3 2' as the counts"),
        ("4 3\n3 2\n2 1\n1 0\n", "4 3,3 2,2 1,1 0", "line 1: read '4 3' as a link, though"),
        ("3 9\n0 1\n1 2\n", "3 9,0 1,1 2", "line 1: .* of which 2 follow"),
        ("0 1 2\n1 2 3\n2 3 4\n", "0 1,1 2,2 3", None),
        ("0 1 5\n2 0 3\n1 2 0\n", "0 1,2 0,1 2", "line 1: .* though it is square"),
        ("0 1 2\n1 3 4\n2 5 6\n", "0 1,1 3,2 5", "line 1: .* extension .adjlist"),
        ("1 2 road\n2 3\n1 3\n", "1 2,2 3,1 3", "line 2: .* only the first two fields"),
        ("1 a\n2 b\n3 c\n1 2\n", "1 a,2 b,3 c,1 2", "line 4: .* a section of 3 nodes"),
        ("source,target\n1,2.0\n2,3\n", "1 2.0,2 3", "line 2: read '2.0' as a node of its own"),
        ("900 1 2\n901 2 3\n902 3 1\n", "900 1,901 2,902 3", "columns 2 and 3 have names in"),
        ("% bip unweighted\n1 1\n1 2\n2 1\n", "r1 c1,r1 c2,r2 c1", "bipartite"),
        ("% bip unweighted\n1 3\n1 4\n2 3\n", "1 3,1 4,2 3", None),
    ],
)
def test_where_two_readings_fit_a_note_says_which_was_taken(read, text, links, note):
    found, notes = read(text)
    assert found == pairs(link.split() for link in links.split(","))
    assert re.search(note, notes[0]) if note else notes == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('/* a */ strict digraph "g"\n{\na -> b\n}', "is Graphviz DOT, .* gv2gml"),
        ("#header\nLEDA.GRAPH\nstring\nint\n", "is a LEDA graph"),
        ("DL n=5\nformat = edgelist1\ndata:\n1 2\n", "is UCINET DL"),
        (">>graph6<<DhC\n", "is graph6"),
        ("* GraphBase graph (util_types ZZZ,5V,10A)\n", "sgb2alt"),
        ("T\t1\t2\nD\t3356\t174\t0\n", "CAIDA's AS links"),
        ("# a\n0 2\n1 {}\n2 {}\n1 0\n", "multiline adjacency list"),
        ("<graph><node/></graph>", "this XML is <graph>"),
        ('{"a": ["b"]}', "is JSON, but not one graph"),
        ('{"links": [\n{"source": 1,}]}', "line 2: the JSON is damaged"),
        ("[" * 100_000, "nested too deeply"),
        ('{"nodes": ["a"], "links": [["a", "b"]]}', "it links 'b', which is not a node"),
        (FILES["BRITE"].rpartition("9\t4")[0], "line 11: as BRITE, it announces '5', but 4 follow"),
        (FILES["Inet"].rpartition("4\t5\t")[0], "as Inet, it announces 5 links, but 4 follow"),
        ("p edge 3 5\ne 1 2\n", "line 1: as DIMACS, it announces 5 links, but 1 follow"),
        ("p edge 3 1\ne 1 4\n", "line 2: expected a node from 1 to 3"),
        ("1 @a (1) -> <2> =a r0\n2 3\n", "line 2: expected a router"),
        ("9\n" + lines("{} {}", [("a", "b")]), "line 1: .* as a count, it does not match"),
        (matrix(",").partition("\n")[2], "line 1: this looks like a matrix"),
        (FILES["pandas matrix"].replace("3,1,1", "3,1,y"), "line 4: expected a name and 5 numbers"),
        ("0 1 2 3\n1 4\n2 5 6\n", "line 2: .* extension .adjlist"),
        ("0 1 2\n1 3\n", "line 1: .* extension .adjlist"),
        ("source,target\n#a,b\n#b,c\n", "line 2: every link is commented out"),
        ("Long Roads\n\nOslo Rome\nRome Bern\n", "line 1: .* may be a title or a link"),
        ("hub pp a\n", "is Cytoscape SIF"),
        ("hub binds a\nhub binds b\n", "line 1: column 2 may hold the type"),
        (numbered("{},{},{}", 1), "line 1: the first column may only number the rows"),
        (",name,age\n0,ann,33\n1,bob,44\n", "line 1: 'name age' heads neither"),
        (",a,b,c\na,0,1,1\nb,1,0,0\n", "line 1: 'a b c' heads neither a square matrix"),
        (",V1,V2\n,a,b\n2,b,c\n3,a,c\n", "line 1: 'V1 V2' heads neither"),
        ("1,1,0,a\n0,0,1,b\n0,0,1,c\n", "line 1: this looks like a matrix"),
        ("0 2 1 2\n1 1 0\n2 1 0\n", "degree in the second column"),
        ("New York Boston\nBoston Chicago\n", "line 2: .* in double quotes"),
        (lines("{} -> {}"), "line 1: .* has an arrow"),
        (lines("({}, {})"), "line 1: .* has brackets"),
        (lines("{},{} 0.5"), "line 1: .* several kinds of separator"),
        ("1 2\n2 3\n3, 4\n", "line 3: .* a second kind of separator"),
        (lines("n{} binds n{}") + "n5 blocks n1\n", "columns 1 and 3 have names in common"),
        (each("v {} 0") + lines("e {} {} 0"), "the type of a record"),
        (each("{0} 1{0}.5 0.25"), "looks like a node and its values"),
        ("# nodes\n" + each("{0} n{0}") + "# edges\n" + lines("{} {}"), "line 8: .* a section"),
        ("source,target\n" + lines("{},{}") + "Total,5\n", "line 7: .* a heading or a total"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_not_read_is_refused_by_name(saved, text, message):
    with pytest.raises(MapError, match=message):
        read_graph(saved(text), notify=lambda _: None)


def test_row_numbers_are_not_weights(saved):
    notes = []
    read_graph(saved(",source,target\n0,a,b\n1,b,c\n"), notify=notes.append, note_dropped=True)
    assert notes == []


def test_an_extension_settles_what_the_content_cannot(read):
    assert read("0 1 2\n1 3\n", "a.adjlist") == (pairs([(0, 1), (0, 2), (1, 3)]), [])
    assert read("1 7\n2 8\n#\n1 2\n", "a.tgf") == (pairs([(7, 8)]), [])
    assert read("# a\nb 1\nc 2\n", "a.lgl") == (pairs(["ab", "ac"]), [])


def test_binary_files_are_named(saved, tmp_path):
    np.save(tmp_path / "a.npy", np.eye(3))
    with pytest.raises(MapError, match="is a NumPy array"):
        read_graph(tmp_path / "a.npy")
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w") as tar:
        tar.add(saved("1 2\n"), "out.network")
    with pytest.raises(MapError, match="is a tar archive"):
        read_graph(saved(gzip.compress(archive.getvalue())))


def test_a_small_list_is_not_taken_for_a_matrix_or_for_counts(read):
    rng = random.Random(1)
    for _ in range(500):
        first, size = rng.randrange(2), rng.randint(3, 6)
        graph = nx.gnm_random_graph(size, rng.randint(2, size + 1), seed=rng)
        links = [rng.sample([u + first, v + first], 2) for u, v in graph.edges]
        rng.shuffle(links)
        weights, separator = rng.randrange(3), rng.choice(" \t,;")
        rows = [link + [rng.randint(1, 9) for _ in range(weights)] for link in links]
        text = "".join(separator.join(map(str, row)) + "\n" for row in rows)
        assert read(text)[0] == pairs(links), text


TENS = [(10 * one, 10 * other) for one, other in KITE]
TOWNS = [("New York", "San Jose"), ("New York", "Le Mans")]


@pytest.mark.parametrize(
    ("text", "links"),
    [
        ("0,1\n" + lines("{},{}", TENS), TENS),
        ("0,1,2\n" + lines("{},{},0.5"), KITE),
        ("0;1;2\n0;2;1,0\n2;3;0,5\n3;1;2,5\n", [(0, 2), (2, 3), (3, 1)]),
        (" who whom\n" + numbered("{} {} {}", 0), KITE),
        ("70,20,90\n0,1,0\n1,0,1\n0,1,0\n", [(70, 20), (20, 90)]),
        ("0.0,2.5\n2.5,0.0\n", [(0, 1)]),
        ("a,b\n0.0,1.0\n1.0,0.0\n", ["ab"]),
        ("a,0.0,1.0\nb,1.0,0.0\n", ["ab"]),
    ],
)
def test_what_pandas_writes_around_the_links_is_no_link(read, text, links):
    assert read(text)[0] == pairs(links)


@pytest.mark.parametrize(
    ("text", "is_noted"),
    [
        ("0,1\n1,2\n2,3\n", True),
        ("0,1\n2,3\n3,4\n", True),
        ("0,1,2\n1,2,0.5\n", True),
        ("0,1\n0,2\n1,2\n", False),
        ("0,1\n" + "10,20\n" * 1000 + "0,10\n", False),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_first_link_from_0_to_1_is_noted_if_it_may_be_a_header(read, text, is_noted):
    found, notes = read(text)
    assert found == pairs(line.split(",")[:2] for line in text.split())
    assert any("read '0 1" in note for note in notes) == is_noted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,a,b\n", "may only number the rows"),
        ("0,a,b\n1,b,c\n", "may only number the rows"),
        ("0,0,1\n", "may only number the rows"),
        (lines("{},{},{}", [(at, at**3 + 3, (at + 1) ** 3 + 3) for at in range(9)]), "only number"),
        ("0,70,20\n1,20,90\n", "may only number the rows"),
        ("a b c\nb d e\nc f g\n", "extension .adjlist"),
        ("700 200 900\n200 300 400\n900 500 600\n", "extension .adjlist"),
        ("New York\t1\nSan Jose\t{}\nSan Jose\t0\n", "multiline adjacency list"),
    ],
)
def test_a_short_table_whose_third_column_holds_nodes_is_refused(read, text, message):
    with pytest.raises(MapError, match=message):
        read(text)


@pytest.mark.parametrize("text", ["3 5\n0 6\n2 7\n1 7\n", "0 1 2\n1 2 0.5\n2 3 1.5\n1 3 2.5\n"])
def test_a_first_link_that_fits_among_the_others_is_kept(read, text):
    assert read(text)[0] == pairs(line.split()[:2] for line in text.splitlines())


def test_a_single_line_that_may_list_neighbours_is_noted(read):
    found, notes = read("7 12 40\n")
    assert found == pairs([(7, 12)])
    assert "extension .adjlist" in notes[0]


@pytest.mark.parametrize("name", ["graph", "graph.adjlist"])
@pytest.mark.parametrize("delimiter", ",\t")
def test_the_leaves_of_an_adjacency_list_do_not_hide_its_separator(read, tmp_path, delimiter, name):
    nx.write_adjlist(nx.Graph(TOWNS), tmp_path / "written", delimiter=delimiter)
    assert read((tmp_path / "written").read_text(), name) == (pairs(TOWNS), [])
