"""A churn trace is read as people save it, or refused with its line."""

from math import inf

import pytest

from overlay.model import MapError
from overlay.model.files.churn_trace import read_churn_trace

SESSIONS = [("a", 0, 12.5), ("b c", 3, inf), ("a", 20, 1200)]
PLAIN = "peer,joins_s,leaves_s\na,0,12.5\nb c,3,\na,20,1200\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        notes, file = [], tmp_path / "sessions.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return [each[:3] for each in read_churn_trace(file, notes.append)], notes

    return read


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        PLAIN.replace("\n", "\r").rstrip(),
        PLAIN.replace(",", " , ") + "\n\n,,\n",
        "# " + PLAIN.replace("3,", "3,inf"),
        "sep=;\nPeer;Joins (s);Leaves (s)\na;0;12,5\nb c;3;\na;20;1200\n",
        ",leaves_s,peer,joins_s,city\n0,1200.0,a,20.0,Rome\n1,,b c,3.0,\n2,12.5,a,0.0,Oslo\n",
        '"","peer","joins_s","leaves_s"\n"1","a",0,12.5\n"2","b c",3,NA\n"3","a",20,1.2e+03\n',
        "# From a crawl.\n" + PLAIN.replace("3,", "3"),
        "Sessions of May,,\nExported 2026-05-31,,\n\n" + PLAIN,
        ",Times,\n" + PLAIN,
        PLAIN.replace("12.5", "12.5 s").replace("1200", '"1,200.00"'),
        "peer;joins_s;leaves_s\na;0s;12,5s\nb c;3s;\na;20s;1.200,0\n",
        "peer;joins_s;leaves_s\na;0;12,5\nb c;3;\na;20;1.200\n",
        "peer;joins_s;leaves_s\na;0.000;12.500\nb c;3.000;\na;20.000;1 200\n",
    ],
)
def test_the_ways_to_save_it(read, content):
    assert read(content) == (SESSIONS, [])


def test_columns_without_headings_are_noted(read):
    sessions, (note,) = read(PLAIN.partition("\n")[2])
    assert sessions == SESSIONS and "line 1: there are no headings" in note


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        ("peer,start,end\na,0,1\n", "line 1: expected the headings peer, joins_s, leaves_s"),
        ("peer,joins_s,leaves_s\n", "has no sessions"),
        (PLAIN + "d,soon,9\n", "line 5: joins_s must be a number"),
        (PLAIN + "d,,9\n", "line 5: joins_s must be a number"),
        (PLAIN + "d,-1,9\n", "line 5: joins_s must be a number"),
        (PLAIN + "d,9,8\n", "line 5: it leaves at 8 s, before it joins"),
        (PLAIN + ",1,9\n", "line 5: names no peer"),
        (PLAIN + "d,1,5,9,5\n", "line 5: has 5 fields"),
        (PLAIN + 'd,1,"1,200"\n', "line 5: the comma in '1,200' may mark thousands"),
        (PLAIN + "Total,23,1212.5\n", "line 5: 'Total' looks like a row of totals"),
        ("d,1,2\n" + PLAIN, "line 1: this looks like a session, but the headings are on line 2"),
        (PLAIN + "d,1 min,9\n", "line 5: joins_s must be a number"),
        (PLAIN + "a,10,15\n", "line 5: 'a' joins while its session of line 2 lasts"),
    ],
)
def test_a_mistake_is_named_with_its_line(read, content, problem):
    with pytest.raises(MapError, match=problem):
        read(content)
