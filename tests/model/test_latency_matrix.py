import re

import pytest

from overlay import Conditions, InvalidInput
from overlay.model import read_map
from overlay.model.files.latency_matrix import read_latency_matrix
from overlay.swarm.maps import conditions_of_links, nodes_of


@pytest.mark.parametrize(
    "content",
    [
        b"0 12.5\n13 0\n",
        b"0\t12.5\t\r\n13\t0\t\r\n",
        b"0,12.5\n13,0",
        b",0,1\n0,0,12.5\n1,13,0\n",
        b"0;12,5\n13;0\n",
        b"0 12,5\n13 0\n",
        b"# round trips\nRound trips, ms\n\nsite,New York,Oslo\nNew York,0,12.5\nOslo,13,0\n",
        '"0","12.5"\n"13","0"\n'.encode("utf-16"),
    ],
)
def test_a_matrix_as_programs_save_it(tmp_path, content):
    (file := tmp_path / "matrix").write_bytes(content)
    assert read_latency_matrix(file) == {0: (0, 12.5), 1: (13, 0)}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0 1\n1\n", "line 2: .* this row has 1"),
        ("0 1 2\n1 0 3\n", "line 1: a matrix of 2 rows"),
        ("0 1\n-1 0\n", "line 2: '-1' is not a round trip"),
        ("0 1\n1 n/a\n", "line 2: 'n/a' is not a round trip"),
        (",a,b,c\na,0,1,\nb,1,0,3\nc,,3,0\n", "line 2: .* no round trip between 'a' and 'c'"),
        (",a,b,c\na,0,1,2\nb,1,0,3\n", "line 1: each site needs a row and a column.*'c'"),
        (",a,b,c\na,0,1,2\nb,1,0,3\nc,2,3", "line 4: .* this row has 2"),
        ("a 0 1 2\nb 1 0 3\n", "line 1: .* this row has 3"),
        (",a,b\na,<1,20\nb,20,<1\n", "line 2: '<1' is not a round trip"),
        ("DC 1 DC 2\nDC 1 60\nDC 2 60\n", "line 1: cannot tell where these names end"),
        (",a,b\na,0,1\nb,1,0\n,c,d\nc,0,5\nd,5,0\n", "line 4: .* keep one table"),
        ("a,b,soon\nb,c,2\na,c,3\n", "line 1: 'soon' is not a round trip"),
        ("a,b,1\nb,c,2\na,c,3\na,b,4\n", "line 4: gives a second round trip"),
        ('{"a": {"b": 3}}', "is JSON"),
        ("words only\n", "holds no numbers"),
    ],
)
def test_a_bad_matrix_is_named_with_its_line(tmp_path, content, cause):
    (file := tmp_path / "matrix").write_text(content)
    with pytest.raises(InvalidInput, match=cause):
        read_latency_matrix(file)


THREE = {0: (0, 10, 20), 1: (11, 0, 30), 2: (21, 31, 0)}
SYMMETRIC = {0: (0, 10, 20), 1: (10, 0, 30), 2: (20, 30, 0)}
PUBLISHED = {
    "Azure": "Source,East US,East US 2,West US 2\n"
    "East US,,10,20\nEast US 2,11,,30\nWest US 2,21,31,\n",
    "tabs, the last one trimmed": "\ta\tb\tc\na\t\t10\t20\nb\t11\t\t30\nc\t21\t31\n",
    "Markdown": "## Latency\n| ms | DC 1 | DC 2 | DC 3 |\n|---|:-:|:-:|:-:|\n"
    "| **DC 1** | - | 10 | 20 |\n| **DC 2** | 11 | - | 30 |\n| **DC 3** | 21 | 31 | - |\n",
    "spaces": "from East US East US 2 UK\nEast US 0 10 20\nEast US 2 11 0 30\nUK 21 31 0\n",
    "units": "N/A 10 ms 20ms\n0.011 s N/A 30 ms\n21000 µs 31 ms N/A\n",
    "a region named NA": ",NA,EU,AS\nNA,0,10,20\nEU,11,0,30\nAS,21,31,0\n",
    "abbreviated columns": ",NY,OSL,ROM\nNew York,0,10,20\nOslo,11,0,30\nRome,21,31,0\n",
    "numbered columns": "0,1,2\n0,10,20\n11,0,30\n21,31,0\n",
    "pairs": "from,to,ms\na,b,10\na,c,20\nb,a,11\nb,c,30\nc,a,21\nc,b,31\n",
    "R": '"","V1","V2","V3"\n"1",0,10,20\n"2",11,0,30\n"3",21,31,0\n',
    "pairs with an index": ",from,to,ms\n0,EU,NA,10\n1,EU,AS,20\n2,NA,EU,11\n3,NA,AS,30\n"
    "4,AS,EU,21\n5,AS,NA,31\n",
    "pairs with NA": "EU,NA,10\nEU,AS,20\nNA,EU,11\nNA,AS,30\nAS,EU,21\nAS,NA,31\n",
    "numbered pairs": "3 1 21\n3 2 31\n1 2 10\n1 3 20\n2 1 11\n2 3 30\n",
}


@pytest.mark.parametrize("text", PUBLISHED.values(), ids=PUBLISHED)
def test_a_table_as_it_is_published(saved, text):
    notes = []
    assert (read_latency_matrix(saved(text), notes.append), notes) == (THREE, [])


@pytest.mark.parametrize(
    ("text", "matrix", "note"),
    [
        (",a,b,c\nB,11,0,30\nA,0,10,20\nC,21,31,0\n", THREE, "line 1: put the rows in the order"),
        (
            "\tDestination\nSource\taf-1\tap-1\teu-1\nEU (Paris) eu-1\t21\t31\t0\n"
            "Africa af-1\t0\t10\t20\nAsia Pacific ap-1\t11\t0\t30\n",
            THREE,
            "line 2: put the rows in the order",
        ),
        (",a,b,c\na,,10,20\nb,,,30\nc,,,\n", SYMMETRIC, "line 3: took .* direction: 3 in all"),
        ("Latency 2024\n0 10 20\n11 0 30\n21 31 0\nSource: ping\n", THREE, "line 5: skipped"),
        ("# RTT in seconds\n0 .01 .02\n.011 0 .03\n.021 .031 0\n", THREE, "converted .* to ms"),
        ("0 0.02\n0.03 0\n", {0: (0, 0.02), 1: (0.03, 0)}, "of 0.025 suggests seconds"),
        ("0 52000\n52000 0\n", {0: (0, 52000), 1: (52000, 0)}, "suggests microseconds"),
        ("0\t1,200\n900\t0\n", {0: (0, 1.2), 1: (900, 0)}, "line 1: read '1,200' with a decimal"),
        ("Round trips, March, 2024 survey\nNA,3\n", {0: (3,)}, "line 1: skipped"),
        ("5 0\n0 5\n", {0: (5, 0), 1: (0, 5)}, "rows may be in another order"),
    ],
)
def test_what_is_inferred_is_noted_with_the_file(saved, text, matrix, note):
    notes = []
    assert read_latency_matrix(path := saved(text), notes.append) == matrix
    assert all(each.startswith(str(path)) for each in notes)
    assert re.search(note, "\n".join(notes))


def test_a_stated_unit_and_decimal_points_leave_no_doubt(saved):
    notes = []
    assert read_latency_matrix(saved("# in ms\n0 0.2\n0.3 0\n"), notes.append)[0] == (0, 0.2)
    assert read_latency_matrix(saved('0,"1,200"\n9.5,0\n'), notes.append)[0] == (0, 1200)
    assert notes == []


def test_a_few_sites_without_measurements_are_left_out(saved):
    lines = [",".join(["Source", *(f"R {site}" for site in range(21))])]
    for one in (*range(7), *range(8, 22)):
        cells = ("" if one == other or 5 in (one, other) else one + other for other in range(21))
        lines.append(",".join([f"R {one}", *map(str, cells)]))
    notes = []
    matrix = read_latency_matrix(saved("\n".join(lines)), notes.append)
    kept = [site for site in range(21) if site not in (5, 7)]
    assert list(matrix.values()) == [tuple((a + b) * (a != b) for b in kept) for a in kept]
    assert [note.rpartition(": ")[2] for note in notes] == ["'R 7', 'R 21'", "'R 5'"]


def test_a_mini_ndn_map_gives_its_links_conditions_in_mininets_units(tmp_path):
    nodes = "".join(f"{name}: _ radius=5 angle={n}\n" for n, name in enumerate("abc"))
    file = tmp_path / "map.conf"
    file.write_text(f"[nodes]\n{nodes}[links]\na:b delay=14ms bw=10 loss=1\nb:c\n")
    expected = Conditions(delay_s=0.014, bandwidth_bps=1e7, loss=0.01)
    assert conditions_of_links(file, nodes_of(read_map(file))) == {
        0: {1: expected},
        1: {0: expected},
    }
    file.write_text(f"[nodes]\n{nodes}[links]\na:b delay=soon\n")
    with pytest.raises(InvalidInput, match="line 6: 'soon' is not a duration"):
        conditions_of_links(file, nodes_of(read_map(file)))


@pytest.mark.parametrize(
    "text",
    [
        "0,1,104\n0,2,170\n1,2,123\n",
        "0,1,2\n1,2,104\n1,3,170\n2,3,123\n",
        ",0,1,2\n0,0,1,104\n1,0,2,170\n2,1,2,123\n",
        "0,1,2\n1,2,283\n2,1,283\n",
        "0,0,0,0\n1,0,1,200\n2,1,0,200\n3,1,1,0\n",
    ],
)
def test_pairs_that_happen_to_form_a_square_are_refused(saved, text):
    with pytest.raises(InvalidInput, match=r"may be a pair of sites.* from, to"):
        read_latency_matrix(saved(text))


def test_a_square_whose_sites_are_nearest_to_themselves_is_no_list_of_pairs(saved):
    assert read_latency_matrix(saved("0,10,10\n11,0,11\n10,11,0\n"))[2] == (10, 11, 0)


def test_numbered_sites_above_an_empty_diagonal_are_no_round_trips(saved):
    assert read_latency_matrix(saved("1,,10,20\n2,11,,30\n3,21,31,\n")) == THREE
    text = ",70,20,90\n70,,10.0,20.0\n20,11.0,,30.0\n90,21.0,31.0,\n"
    assert read_latency_matrix(saved(text)) == THREE
