"""The separator of a list of links, whose names may hold commas or bars of their own."""

import re

from overlay.model.files.table import MARKS, usual_separator

_ROCKETFUEL_LINK = re.compile(r"(?=.*\w,\+\w)\s*+\S++\s++\S++(?:\s++[\d.]++)?\s*+$")
"""As in `Sydney,+Australia4208 Perth,+Australia1772 21`."""


def link_separator(sample: list[str]) -> str | None:
    """The usual one, unless no node is then in both columns and with another many are."""
    if len(sample) == 2 and ", " in sample[0] and "," in sample[1]:
        sample = sample[1:]  # the comma of a title would outweigh the only link
    usual = usual_separator(sample)
    if usual in (None, "\t"):
        return usual
    if 2 * sum(map(bool, map(_ROCKETFUEL_LINK.match, sample))) > len(sample):
        return None
    if shared_share(_split(sample, usual)):
        return usual
    for other in (*MARKS, None):
        rows = _split(sample, other)
        is_even = len({len(row) for row in rows[len(rows) // 4 :]}) == 1  # below any titles
        if is_even and shared_share(rows) >= 0.5:
            return other
    return usual


def shared_share(rows: list[list[str]], one: int = 0, other: int = 1) -> float:
    """The share of names that two columns have in common, out of the column with fewer."""
    ones, others = ({row[at] for row in rows if len(row) > at} - {""} for at in (one, other))
    return len(ones & others) / max(1, min(len(ones), len(others)))


def _split(sample: list[str], separator: str | None) -> list[list[str]]:
    return [[field.strip() for field in line.split(separator)] for line in sample]
