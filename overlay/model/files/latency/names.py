"""Matching the names of a table's rows with those of its columns."""

import re

from overlay.model.files.table import heading_words


def matching_rows(columns: list[str], rows: list[str]) -> list[int | None]:
    """For each column, the number of the row of the same site, if there is just one.

    Case and punctuation may differ, and one side may say more: `EU (Paris) eu-west-3`.
    """
    for spell in (str, _key):
        places = _unique_places([[spell(name)] for name in rows])
        found = [places.get(spell(name)) for name in columns]
        if _is_complete(found):
            return found
    places = _unique_places([_parts(name) for name in rows])
    by_parts = [
        next((places[part] for part in _parts(name) if part in places), None) for name in columns
    ]
    if _is_complete(by_parts):
        return by_parts
    return found if len(set(map(_key, columns))) == len(columns) else [None] * len(columns)


def columns_among(words: list[str], rows: list[str]) -> list[str]:
    """The names of rows with which a header ends, where spaces part both names and their words."""
    names = {tuple(name.split()) for name in rows}
    lengths = sorted({len(name) for name in names}, reverse=True)
    columns, end = [], len(words)
    while size := next((n for n in lengths if tuple(words[max(0, end - n) : end]) in names), 0):
        columns.append(" ".join(words[max(0, end - size) : end]))
        end = max(0, end - size)
    return columns[: len(rows)][::-1]


def _key(name: str) -> str:
    return "".join(heading_words(name))


def _parts(name: str) -> list[str]:
    """The whole name, then what brackets set apart, and then each word."""
    return list(map(_key, [name, *re.split(r"[()]", name), *name.split()]))


def _unique_places(spellings: list[list[str]]) -> dict[str, int]:
    places: dict[str, set[int]] = {}
    for place, each in enumerate(spellings):
        for spelling in filter(None, each):
            places.setdefault(spelling, set()).add(place)
    return {spelling: min(found) for spelling, found in places.items() if len(found) == 1}


def _is_complete(found: list[int | None]) -> bool:
    return None not in found and len(set(found)) == len(found)
