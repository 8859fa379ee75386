"""Text split into rows of fields, with the separator found from the text itself."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from overlay.model.files.source import Source

MARKS = "\t;|,"
"""What may separate fields beside white space, with the least likely to occur in a field first."""
FRACTION = re.compile(r"-?\d++[.,]\d++(?:e[-+]?\d++)?")

_NUMBER = re.compile(r"[-+−]?(\d++[.,]?\d*+|[.,]\d++)([eE][-+]?\d++)?", re.ASCII)
_QUOTED = r'"(?:[^"]|"")*"'
_WORD = re.compile(rf"{_QUOTED}(?!\S)|\S+")
_NOT_STRUCTURE = re.compile(rf"(^\S++\s++#[^\s#,;|]*+(?<!#))|{_QUOTED}|\s#.*|\s\{{.*")
"""Quoted text, a closing comment, and the attributes that networkx writes after a link.

The group keeps a second field that is a hashtag.
"""
_NOT_A_ROW = re.compile(r"[#%]|```|//(?:\s|$)|(?=.*(?:--|==|:-|\|-\|))[-=|+:\s]++$")
"""A comment, a Markdown fence, or the rule under a header."""
_HASHTAG_LINE = re.compile(r"\s*+[#%][^\s#%]")
_OPENS_QUOTE = re.compile(rf'(?:(?:{_QUOTED}|[^"{MARKS}]*+)[{MARKS}] ?)*+"(?:[^"]|"")*+')
_CLOSES_QUOTE = re.compile(rf'(?:[^"]|"")*+"(?:[{MARKS}]|$)')
_LINES_IN_CELL = 100
_SAMPLE_LINES = 200
_SAMPLE_ROWS = 1000
_ROCKETFUEL_LINK = re.compile(r"(?=.*\w,\+\w)\s*+\S++\s++\S++(?:\s++[\d.]++)?\s*+$")
"""As in `Sydney,+Australia4208 Perth,+Australia1772 21`."""


class Row(NamedTuple):
    line: int
    fields: list[str]

    @property
    def width(self) -> int:
        """The number of fields, up to the last that is filled."""
        width = len(self.fields)
        while width and not self.fields[width - 1]:
            width -= 1
        return width

    @property
    def filled(self) -> list[str]:
        return [field for field in self.fields if field]

    @property
    def shown(self) -> str:
        """The row's start, quoted for a message."""
        return repr(" ".join(self.fields).strip()[:60])


def usual_separator(sample: list[str]) -> str | None:
    """The mark that most lines have, or None for white space."""
    for mark in MARKS:
        lines = [line for line in sample if mark in line]
        if 2 * len(lines) > len(sample):
            in_words = mark == "," and 2 * sum(map(_has_commas_in_words, lines)) > len(lines)
            return None if in_words else mark
    return None


def link_separator(sample: list[str]) -> str | None:
    """The separator of a list of links, whose names may hold commas or bars of their own.

    It is the usual one, unless no node is then in both columns and with another many are.
    """
    if len(sample) == 2 and ", " in sample[0] and "," in sample[1]:
        sample = sample[1:]  # the comma of a title would outweigh the only link
    usual = usual_separator(sample)
    if usual in (None, "\t"):
        return usual
    if 2 * sum(map(bool, map(_ROCKETFUEL_LINK.match, sample))) > len(sample):
        return None
    if shared_share(_split_lines(sample, usual)):
        return usual
    for other in (*MARKS, None):
        rows = _split_lines(sample, other)
        is_even = len({len(row) for row in rows[len(rows) // 4 :]}) == 1  # below any titles
        if is_even and shared_share(rows) >= 0.5:
            return other
    return usual


def shared_share(rows: list[list[str]], one: int = 0, other: int = 1) -> float:
    """The share of names that two columns have in common, out of the column with fewer."""
    ones, others = ({row[at] for row in rows if len(row) > at} - {""} for at in (one, other))
    return len(ones & others) / max(1, min(len(ones), len(others)))


def _split_lines(sample: list[str], separator: str | None) -> list[list[str]]:
    return [[field.strip() for field in line.split(separator)] for line in sample]


class Table:
    """The rows of a file. Blank lines, comments, rules and Markdown fences are not rows.

    `choose` finds the separator from the first lines.
    """

    def __init__(
        self, source: Source, choose: Callable[[list[str]], str | None] = usual_separator
    ) -> None:
        self.source = source
        self.lines = source.text.split("\n")
        opening = list(islice(self._content(), _SAMPLE_LINES))
        opening = opening or list(islice(self._hashtag_lines(), _SAMPLE_LINES))
        sample = [_NOT_STRUCTURE.sub(_blanked, line) for _, line in opening]
        self.separator = choose(sample)
        # Tabs that line columns up come in runs; tabs from a spreadsheet mark empty cells.
        tabs = {line.count("\t") for line in sample if "\t" in line}
        self._aligned = self.separator == "\t" and len(tabs) > 1
        barred = [line.strip() for line in sample if "|" in line]
        self._framed = self.separator == "|" and all(line[0] == "|" for line in barred)

    def rows(self, *, keep_empty: bool = False) -> Iterator[Row]:
        """The file's rows.

        `keep_empty` takes every tab for a separator, even where tabs seem to align columns.
        """
        drop_empty = self._aligned and not keep_empty
        for number, line in self._content():
            fields = self._split(number, line, drop_empty)
            if any(fields):
                yield Row(number, fields)

    def rows_below(self, row: Row) -> list[Row]:
        """A sample of the rows that follow one near the top."""
        return [later for later in islice(self.rows(), _SAMPLE_ROWS) if later.line > row.line]

    def hashtag_rows(self) -> Iterator[Row]:
        """The comments that may be rows whose first field starts with # or %."""
        for number, line in self._hashtag_lines():
            yield Row(number, self._split(number, line.lstrip(), self._aligned))

    def comments_before(self, line: int) -> Iterator[Row]:
        """The comments above a line, nearest first, split as rows are."""
        for number in range(line - 1, 0, -1):
            if _NOT_A_ROW.match(text := self.lines[number - 1].strip()):
                yield Row(number, self._split(number, text.lstrip("#% \t"), self._aligned))

    def _content(self) -> Iterator[tuple[int, str]]:
        lines = enumerate(self.lines, 1)
        for number, line in lines:
            text = line.lstrip()
            if not text or (text[0] in "#%`/-=|+:" and _NOT_A_ROW.match(text)):
                continue
            if '"' in line and line.count('"') % 2 and _OPENS_QUOTE.fullmatch(line):
                rest = islice(lines, self._lines_in_quote(number))
                yield number, "\n".join([line, *(later for _, later in rest)])
            elif number > 1 or not line.startswith("sep="):
                yield number, line

    def _lines_in_quote(self, number: int) -> int:
        """How many further lines a cell takes that this line leaves open, as CSV allows."""
        for count, line in enumerate(self.lines[number : number + _LINES_IN_CELL], 1):
            if line.count('"') % 2:
                return count if _CLOSES_QUOTE.match(line) else 0
        return 0

    def _hashtag_lines(self) -> Iterator[tuple[int, str]]:
        if re.search(r"[#%][^\s#%]", self.source.text):
            yield from (each for each in enumerate(self.lines, 1) if _HASHTAG_LINE.match(each[1]))

    def _split(self, number: int, line: str, drop_empty: bool) -> list[str]:
        separator = self.separator
        if separator is None or (separator == "\t" and "\t" not in line):
            return _words(line)
        if self._framed:
            line = line.strip().removeprefix("|").removesuffix("|")
        if '"' not in line:
            cells = line.partition(" # ")[0].split(separator)
        else:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error as error:
                raise self.source.error(number, f"cannot be split into fields: {error}") from None
        fields = [cell.strip() for cell in cells]
        return [field for field in fields if field] if drop_empty else fields


def word_rows(source: Source) -> Iterator[Row]:
    """The rows of a format whose fields are always parted by white space."""
    return Table(source, lambda _: None).rows()


def number_in(field: str) -> float | None:
    """The value of a field, with a decimal point or comma, or None if it is not a number."""
    if _NUMBER.fullmatch(field) is None:
        return None
    return float(field.replace(",", ".").replace("−", "-"))


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def count_in(field: str) -> int | None:
    """The value of a field of digits, or None if it is something else or absurdly long."""
    return int(field) if field.isdecimal() and len(field) <= 18 else None


def heading_words(field: str) -> list[str]:
    """The lower-case words of a column's name: "Angle (°)" gives ["angle", "°"]."""
    return re.findall(r"[^\W_]+|°", field.lower())


def _blanked(match: re.Match[str]) -> str:
    return match[1] or ("x" if match[0].startswith('"') else "")


def _has_commas_in_words(line: str) -> bool:
    """Whether all commas are decimal ones, or are inside a name that numbers follow."""
    words = line.split()
    if any(word[0] == "," or word[-1] == "," for word in words):
        return False
    if len(words) > 2 and all(map(is_number, words[1:])):
        return words[0].count(",") < 2
    return len(words) > 1 and all(is_number(word) for word in words if "," in word)


def _words(line: str) -> list[str]:
    """The words of a line.

    A closing comment is left out, but either of the first two words may be a hashtag.
    """
    if '"' not in line and "#" not in line:
        return line.split()
    words: list[str] = []
    for word in _WORD.findall(line):
        if word.startswith("#") and (len(words) > 1 or not _HASHTAG_LINE.match(word)):
            break
        words.append(word[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, word) else word)
    return words
