"""Reading a map in any supported format."""

import os
import warnings
from collections.abc import Callable
from math import inf
from pathlib import Path

from overlay.core.errors import InvalidInput
from overlay.model.files.coordinates import read_coordinates
from overlay.model.files.graphml import graphml_links, is_graphml, read_graphml
from overlay.model.files.links import read_links
from overlay.model.files.minindn import is_minindn, read_minindn
from overlay.model.files.placed import assemble
from overlay.model.files.source import AngleUnit, MapWarning, ReadOptions, Source, uncompressed
from overlay.model.files.trend import trend_with_degree
from overlay.model.network import Graph, Network

FilePath = str | os.PathLike[str]


def _warn(message: str) -> None:
    warnings.warn(message, MapWarning, stacklevel=2)


def read_map(
    path: FilePath,
    coordinates: FilePath | None = None,
    *,
    columns: str | None = None,
    angles: AngleUnit | None = None,
    encoding: str | None = None,
    drop_unplaced: bool = False,
    mu: float | None = None,
    notify: Callable[[str], None] = _warn,
) -> Network:
    """Read a network. Nodes are numbered in the order in which their coordinates are listed.

    `path` is a GraphML or Mini-NDN file, or a list of links. A list of links needs a table of
    `coordinates`: by default the one beside it that ends in .coord, .inf_coord or .hyp.

    `columns` (such as "id,theta,r"), `angles` and `encoding` settle what a file leaves open.
    `drop_unplaced` leaves out nodes that have no coordinates. Whatever is inferred or left out is
    told to `notify`, by default as a `MapWarning`.

    Hidden degrees (kappa) in place of radii are converted. `mu` is the S1 model's μ for that; by
    default it comes from the table's comments or a file of parameters beside it, or is estimated.

    Raises `MapError` for a file that is unreadable, malformed or ambiguous.
    """
    if angles not in (None, "radians", "degrees"):
        raise InvalidInput(f"angles must be radians or degrees, not {angles!r}")
    if mu is not None and not 0 < mu < inf:
        raise InvalidInput(f"mu must be a number above 0, not {mu!r}")
    options = ReadOptions(notify, columns, angles, encoding, drop_unplaced, mu)
    source = Source(Path(path), options)
    for matches, read in ((is_graphml, read_graphml), (is_minindn, read_minindn)):
        if matches(source):
            if coordinates is not None or columns is not None:
                raise source.error(None, "names its own coordinates; give no table or --columns")
            return _noting_rising_radii(source, read(source))
    table = Source(_table_beside(source) if coordinates is None else Path(coordinates), options)
    nodes = read_coordinates(table, source)
    network = assemble(source, nodes, read_links(source, nodes))
    return network if columns else _noting_rising_radii(table, network)


def read_graph(
    path: FilePath, *, encoding: str | None = None, notify: Callable[[str], None] = _warn
) -> Graph:
    """Read the links alone, as of a CAIDA as-rel file. Raises `MapError` as `read_map` does."""
    source = Source(Path(path), ReadOptions(notify, encoding=encoding))
    if is_minindn(source):
        return read_minindn(source)
    names, links = graphml_links(source) if is_graphml(source) else ([], list(read_links(source)))
    if not links:
        raise source.error(None, "holds no links")
    ends = [name for link in links for name in (link.one, link.other)]
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names + ends))}
    return Graph(numbers, [(numbers[link.one], numbers[link.other]) for link in links])


def _noting_rising_radii(source: Source, network: Network) -> Network:
    """For a file that calls them radii, or is too small to be refused."""
    trend = trend_with_degree(network.r, network.degrees)
    if trend.probably_rises:
        source.note(
            None,
            f"the radii rise with degree (rank correlation {trend.correlation:.2f}), though hubs "
            "belong near the centre; if they are hidden degrees, name them kappa",
        )
    return network


def _table_beside(source: Source) -> Path:
    stem = uncompressed(source.path)
    found: list[Path] = []
    for packed in ("", ".gz") if stem == source.path else (source.path.suffix, ""):
        tables = (stem.with_suffix(suffix + packed) for suffix in (".coord", ".inf_coord", ".hyp"))
        found = found or [table for table in tables if table.is_file() and table != source.path]
    if len(found) != 1:
        beside = f" ({' or '.join(table.name for table in found)})" if found else ""
        raise source.error(
            None, f"name the file of links first and then the file of coordinates{beside}"
        )
    return found[0]
