"""The parameters of the S1 model that come with a table of hidden degrees."""

import re
from itertools import product
from math import inf
from pathlib import Path
from typing import NamedTuple

from overlay.model.files.source import Source, uncompressed
from overlay.model.files.table import Table, heading_words, number_in

_MERCATOR_LINE = re.compile(
    r"^[ \t]*#[ \t]*-[ \t]*(nb\. vertices|mu|kappa_min):[ \t]*(\S+)", re.MULTILINE
)
_HEADINGS = ({"n", "nodes"}, {"beta", "β"}, {"mu", "μ", "µ"})


class Parameters(NamedTuple):
    origin: str
    """Where they were found, for a message."""
    mu: float
    nodes: float | None = None
    least_kappa: float | None = None


def find_parameters(table: Source) -> Parameters | None:
    """The model's parameters.

    They come from the caller, else from Mercator's comments in the table, else from a file beside
    it.
    """
    commented = _commented(table)
    if (mu := table.options.mu) is not None:
        return (commented or Parameters("", mu))._replace(origin="--mu", mu=mu)
    if commented:
        return commented
    beside = parameters_beside(table.path)
    return _listed(Source(beside, table.options)) if beside else None


def _commented(table: Source) -> Parameters | None:
    numbers = {name: number_in(text) for name, text in _MERCATOR_LINE.findall(table.text)}
    found = {name: value for name, value in numbers.items() if value and 0 < value < inf}
    if "mu" not in found:
        return None
    return Parameters(
        "the file's comments", found["mu"], found.get("nb. vertices"), found.get("kappa_min")
    )


def parameters_beside(table: Path) -> Path | None:
    """The file of parameters beside a table, if there is one.

    NAME_parameters.txt goes with NAME_coordinates.txt and with NAME.coord.
    """
    plain = uncompressed(table)
    stem = re.sub(r"[_.-]?coord(inate)?s?$", "", plain.stem, flags=re.IGNORECASE)
    prefixes = (f"{stem}_", f"{stem}-") if stem else ("",)
    names = product(prefixes, (".txt", plain.suffix), ("", table.name.removeprefix(plain.name)))
    files = (table.with_name(f"{a}parameters{suffix}{packing}") for a, suffix, packing in names)
    return next(filter(Path.is_file, files), None)


def _listed(source: Source) -> Parameters:
    """One row of N, β and μ: in that order, or in the order of a header."""
    rows = list(Table(source).rows())
    order, width = [0, 1, 2], 3
    for header in rows[:-1]:
        headings = ["".join(heading_words(field)) for field in header.fields]
        found = [at for names in _HEADINGS for at, name in enumerate(headings) if name in names]
        if len(found) == 3:
            order, width = found, header.width
    numeric = [row for row in rows if row.width == width and number_in(row.fields[order[0]])]
    if len(numeric) == 1:
        nodes, beta, mu = (number_in(numeric[0].fields[at]) or 0.0 for at in order)
        # μ is below 1 / (2⟨k⟩), so a row with μ above β is in another order.
        if nodes >= 1 and nodes.is_integer() and 0 < mu < beta < inf:
            return Parameters(source.path.name, mu, nodes)
    raise source.error(
        rows[-1].line if rows else None,
        "expected N, β and μ on one line, as in 118 1.9 0.074; correct the file, or use --mu",
    )
