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
        ("words only\n", "holds no numbers"),
    ],
)
def test_a_bad_matrix_is_named_with_its_line(tmp_path, content, cause):
    (file := tmp_path / "matrix").write_text(content)
    with pytest.raises(InvalidInput, match=cause):
        read_latency_matrix(file)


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
