import bz2
import gzip
import lzma
import unicodedata
from math import degrees

import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from overlay.core.errors import InvalidInput
from overlay.model import MapError, MapWarning, Network, read_graph, read_map, write_map

NODES = [("Zürich", 12.5, 0.25), ("b", 3.5, 6.0), ("c", 20.75, 3.5)]
LINKS = "Zürich b\nb c\n"


def table(row, header=""):
    return header + "".join(
        row.format(id=name, r=r, theta=theta, deg=degrees(theta)) + "\n" for name, r, theta in NODES
    )


PLAIN = table("{id} {r} {theta}")
CONF = table("{id}: _ radius={r} angle={theta}", "[nodes]\n") + "[links]\nZürich:b delay=1ms\nb:c\n"
HALF_PLACED = (
    "<graphml><key id='r'/><key id='theta'/>\n<graph>\n<node id='a'/>"
    "<node id='b'><data key='r'>1</data><data key='theta'>1</data></node></graph></graphml>"
)


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(links, coordinates=None, name="map.coord", **options):
        paths = []
        for file, content in (("map.edge", links), (name, coordinates)):
            if content is not None:
                paths.append(tmp_path / file)
                paths[-1].write_bytes(content.encode() if isinstance(content, str) else content)
        return read_map(*paths, notify=notes.append, **options)

    return read


def assert_is_the_sample(network, names=("Zürich", "b", "c")):
    assert network.names == names
    assert network.r.tolist() == [12.5, 3.5, 20.75]
    assert network.theta.tolist() == pytest.approx([0.25, 6.0, 3.5])
    assert network.links.tolist() == [[0, 1], [1, 2]]


COORDINATES = {
    "plain": PLAIN,
    "HyperMap": table("{id} {theta} {r}"),
    "Mercator": table(
        "  {id}  9.8  {theta}  {r} ",
        "# Parameters\n#  Vertex  Inf.Kappa  Inf.Theta  Inf.Hyp.Rad. \n",
    )
    + "# SEED 1637\n",
    "embedder": table("{id}\t{r}\t{deg}", "n\tR\talpha\tT\n3\t21.5\t0.75\t0.1\n"),
    "CSV": table("{theta},{id},x,{r}", "Angle,Name,note,Radius\n"),
    "CSV in degrees": table("{id},{r},{deg}", "id,r,angle (°)\n"),
    "bare degrees": table("{id} {r} {deg}"),
    "pandas": table("7,{id},{r},{theta}", ",id,r,theta\n"),
    "quoted": table('"{id}","{r}","{theta}"', '"id","r","theta"\n'),
    "semicolons": table("{id};{r};{theta}", "sep=;\nid;r;theta\n").replace(".", ","),
    "decimal commas": PLAIN.replace(".", ","),
    "title and header": table("{id},{r},{theta},", "Our map, 2024,,,\n,,,\nid,r,theta,\n"),
    "title": "A map of 2024\n" + PLAIN,
    "aligned tabs": "Zürich\t12.5\t0.25\nb\t\t3.5\t6.0\nc\t\t20.75\t3.5\n",
    "blank lines and comments": table("\n{id} {r} {theta}  # a, b; c"),
    "Markdown fence": f"```text\n{PLAIN}```\n",
    "repeated rows": PLAIN + PLAIN,
    "decomposed accents": unicodedata.normalize("NFD", PLAIN),
}


@pytest.mark.parametrize("kind", COORDINATES)
def test_tables_of_coordinates(read, kind):
    assert_is_the_sample(read(LINKS, COORDINATES[kind]))


@pytest.mark.parametrize(
    "links",
    [
        "# links\nZürich b 0.5\nb Zürich 1\nc c\n\nc b\n",
        "# as-rel\nZürich|b|-1\nb|c|0|bgp\n",
        "Export of today\nId,Target,Source\n1,Zürich,b\n2,c,b\n",
        "Links of our map\nZürich\tb\nb\tc\n",
        "Zürich b {'a': 1, 'b': 2}\nb c {'a': 1, 'b': 2}\n",
        "3 2\n\n" + LINKS,
    ],
)
def test_lists_of_links(read, links):
    assert_is_the_sample(read(links, PLAIN))


def test_minindn_with_quotes_comments_and_other_sections(read):
    text = CONF.replace("angle=6.0", 'angle="6.0" ; west').replace(
        "[links]", "[switches]\ns1: _\n[links]"
    )
    assert_is_the_sample(read(text))


def test_minindn_with_whole_values_in_quotes(read):
    assert_is_the_sample(read(CONF.replace(":b delay=1ms", ':"b delay=1ms"')))


def test_girgs(read):
    network = read("3 2\n\n0 1\n1 2\n", table("{r} {theta}"), "map.hyp")
    assert_is_the_sample(network, ("0", "1", "2"))


def test_a_first_link_that_resembles_counts_is_kept(read):
    network = read("3 1\n1 2\n", "1 12.5 1\n2 12.5 2\n3 12.5 3\n")
    assert network.links.tolist() == [[0, 1], [0, 2]]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode(),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: gzip.compress(text.encode("utf-16")),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
    ],
)
def test_ways_of_saving(read, save):
    assert_is_the_sample(read(save(CONF)))
    assert_is_the_sample(read(save(LINKS), save(PLAIN)))


SMALL = "Zürich 1.5 0.25\nb 3.5 6.0\nc 2.75 3.5\n"


@pytest.mark.parametrize(
    ("links", "coordinates", "message"),
    [
        (LINKS, SMALL, r"map.coord, line 1: cannot tell .* --columns id,r,theta"),
        (LINKS, table("{id} 1 {r} {theta}"), r"line 1: 4 columns and no header.* --columns"),
        (LINKS, "id x y\n" + PLAIN, r"line 1: 'id x y' is neither .* --columns"),
        (LINKS, "id r theta\n" + PLAIN + "d 9 45\n", r"line 5: the angle 45 .* --angles degrees"),
        (LINKS + "c d\n", PLAIN, r"map.edge, line 3: node 'd' has no coord.* --drop-unplaced"),
        ("x y\n" + LINKS, PLAIN, r"line 1: node 'x' has no coordinates"),
        (LINKS, "id,r,theta\nb,3,1\nc,,\n", r"line 3: node 'c' has no coord.* --drop-unplaced"),
        (LINKS, PLAIN + "d 4.5\n", r"line 4: expected 3 fields but found 2"),
        (LINKS, "id,r,theta\nb,3,5,1,2\n", r"line 2: expected 3 fields but found 5"),
        (LINKS, PLAIN + "d 4.5 east\n", r"line 4: the angle of node 'd' is 'east'"),
        (LINKS, PLAIN + "d -1 1\n", r"line 4: node 'd' has the radius -1"),
        (LINKS, PLAIN + "b 9 1\n", r"line 4: node 'b' has other coordinates on line 2"),
        (LINKS, "n R alpha T\n4 9 1 0\n" + PLAIN, r"line 2: announces '4' nodes, but 3 follow"),
        ("3 5\n\n" + LINKS, PLAIN, r"line 1: announces 5 links, but 2 follow"),
        (LINKS + "c\n", PLAIN, r"line 3: a link needs two nodes"),
        (LINKS, ("#\n" + PLAIN).encode("cp1252"), r"line 2: this is not utf-8 .* --encoding"),
        (LINKS, gzip.compress(PLAIN.encode(), mtime=0)[:-9], "compressed data is damaged"),
        (LINKS, b"PK\x03\x04", "workbook"),
        ("", PLAIN, "map.edge: is empty"),
        (LINKS, "id,r,theta\n", "no line with two coordinates"),
        (LINKS, "id r theta\n" + PLAIN + "Total 80 170\n", "line 5: the angle 170 is beyond 2π"),
        (PLAIN, "1 2\n2 3\n", "looks like a list of links"),
        (LINKS, None, "then the file of coordinates"),
        (CONF, PLAIN, "names its own coordinates"),
        ("[nodes]\na: _ cpu=1\nb: _ radius=1 angle=1", None, r"line 2: node 'a' has no coord"),
        ("[nodes]\na: _ cpu=1\n", None, r"no hyperbolic coordinates.* overlay embed"),
        ("[nodes]\na: _ radius=1 angle=1,2\n", None, r"line 2: .* several angles"),
        (CONF + "b c\n", None, r"line 8: expected a link"),
        (HALF_PLACED, None, r"line 3: node 'a' has no coord.* --drop-unplaced"),
        ("<graphml><graph><node id='a'/></graph></graphml>", None, r"no hyp.* overlay embed"),
        ("<graphml>\n<graph>", None, r"line 2: the XML is damaged"),
        ("<!DOCTYPE x [<!ENTITY a 'b'>]><graphml/>", None, "entities are not supported"),
    ],
)
def test_what_cannot_be_told_is_refused_with_file_line_and_remedy(
    read, links, coordinates, message
):
    with pytest.raises(MapError, match=message):
        read(links, coordinates)


def test_options_settle_what_a_file_leaves_open(read):
    assert read(LINKS, SMALL, columns="id,theta,r").r.tolist() == [0.25, 6.0, 3.5]
    assert_is_the_sample(read(LINKS, table("{id} 1 {r} {theta}"), columns="id,_,r,theta"))
    assert_is_the_sample(read(LINKS, table("{id} {r} {theta}", "id x y\n"), columns="id,r,theta"))
    assert_is_the_sample(read(LINKS.encode("cp1252"), PLAIN.encode("cp1252"), encoding="cp1252"))
    assert degrees(read(LINKS, PLAIN, angles="degrees").theta[1]) == pytest.approx(6)
    with pytest.raises(InvalidInput, match="--columns lists r, theta"):
        read(LINKS, PLAIN, columns="id,r")


def test_whatever_is_inferred_or_left_out_is_told(read, notes, tmp_path):
    read(LINKS, PLAIN)
    assert notes == []
    coordinates = "A title\n" + table("{id} {deg} {r}") + "d\n"
    assert_is_the_sample(read(LINKS + "c d\nd b\n", coordinates, drop_unplaced=True))
    told = ["as a title", "angle before the radius", "left out node 'd'", "as degrees", "2 in all"]
    assert all(part in note for part, note in zip(told, notes, strict=True))
    with pytest.warns(MapWarning):
        read_map(tmp_path / "map.edge", drop_unplaced=True)


def test_links_alone(tmp_path):
    (tmp_path / "as-rel.txt").write_text("# serial 1\n7|3356|-1\n3356|174|0\n")
    graph = read_graph(tmp_path / "as-rel.txt")
    assert (graph.names, graph.degrees.tolist()) == (("7", "3356", "174"), [1, 2, 1])


names = st.text(
    st.characters(exclude_categories=["Cc", "Cs", "Cf", "Cn", "M"])
    | st.sampled_from(' "#%,;|\t<&'),
    min_size=1,
)


@pytest.mark.parametrize("file", ["map.edge", "map.txt.gz", "map.graphml"])
@given(
    names=st.lists(
        names.map(lambda n: unicodedata.normalize("NFC", n)), min_size=3, max_size=3, unique=True
    )
)
def test_a_written_map_reads_back_exactly(tmp_path_factory, file, names):
    path = tmp_path_factory.getbasetemp() / file
    network = Network([0.1, 1 / 3, 2], [1e-300, 2, 6.2], [(0, 1)], names)
    write_map(network, path)
    back = read_map(path)
    assert (back.names, back.links.tolist()) == (network.names, [[0, 1]])
    assert (back.r.tolist(), back.theta.tolist()) == (network.r.tolist(), network.theta.tolist())


def test_graphml_passes_to_and_from_networkx(read, tmp_path):
    write_map(read(CONF), tmp_path / "ours.graphml")
    graph = nx.read_graphml(tmp_path / "ours.graphml")
    assert graph.nodes["Zürich"] == {"r": 12.5, "theta": 0.25}
    graph.nodes["b"]["theta"] = 6
    nx.write_graphml(graph, tmp_path / "theirs.graphml", encoding="iso-8859-1")
    assert_is_the_sample(read_map(tmp_path / "theirs.graphml"))


def test_a_failed_write_leaves_the_old_files(tmp_path):
    (tmp_path / "map.edge").write_text("old")
    with pytest.raises(MapError, match=r"map\.coord: cannot be written"):
        write_map(Network([1], [1], []), tmp_path / "map.edge", tmp_path / "absent" / "map.coord")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
