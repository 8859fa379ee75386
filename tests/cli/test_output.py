import json

from hypothesis import given
from hypothesis import strategies as st

from overlay.cli.output.text import escape, print_json, print_table


@given(st.text(st.characters()) | st.binary())
def test_escaped_text_is_printable(text):
    assert escape(text).isprintable()


def test_ordinary_text_is_kept_and_control_sequences_are_shown():
    assert escape("Zürich [bold] 東京") == "Zürich [bold] 東京"
    assert escape("\x1b[2J\r\u202e") == r"\x1b[2J\r\u202e"
    assert escape(b"\xff") == r"\xff"


def test_a_table_aligns_numbers_right_and_escapes_cells(capsys):
    print_table(("name", "n"), [("a\nb", 1), ("c", "10.5")])
    assert capsys.readouterr().out.splitlines() == ["name     n", r"a\nb     1", "c     10.5"]


def test_json_stays_valid_and_plain(capsys):
    print_json({"mean": float("nan"), "key": "\x9b2J"})
    printed = capsys.readouterr().out
    assert printed.isascii()
    assert json.loads(printed) == {"mean": None, "key": "\x9b2J"}
