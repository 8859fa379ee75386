"""Reading a map in any supported format."""

import os
import re
import shlex
import warnings
from collections.abc import Callable
from itertools import product
from math import inf
from pathlib import Path

from overlay.core.errors import InvalidInput
from overlay.model.files.coordinates import read_coordinates
from overlay.model.files.formats import listing_of
from overlay.model.files.link_list.reading import plain_listing
from overlay.model.files.listing import Listing
from overlay.model.files.parameters import parameters_beside
from overlay.model.files.placed import assemble
from overlay.model.files.source import (
    AngleUnit,
    MapError,
    MapWarning,
    ReadOptions,
    Source,
    uncompressed,
)
from overlay.model.files.trend import trend_with_degree
from overlay.model.network import Graph, Network

FilePath = str | os.PathLike[str]

_NAME_BOTH = "name the file of links first and then the file of coordinates"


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

    `path` is a graph file or a list of links. If it has no coordinates of its own, it needs a table
    of `coordinates`: by default the one beside it that ends in .coord, .inf_coord or .hyp, or
    x-coordinates.txt for x-links.txt.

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
    listing = listing_of(source)
    if listing and listing.has_coordinates:
        if coordinates is not None or columns is not None:
            raise source.error(None, "names its own coordinates; give no table or --columns")
        return _noting_rising_radii(source, listing.network(source))
    if coordinates is None:
        coordinates = _table_beside(source, is_plain=listing is None)
    table = Source(Path(coordinates), options)
    nodes = read_coordinates(table, source)
    network = assemble(source, nodes, (listing or plain_listing(source, nodes)).links)
    return network if columns else _noting_rising_radii(table, network)


def read_graph(
    path: FilePath,
    *,
    encoding: str | None = None,
    notify: Callable[[str], None] = _warn,
    note_dropped: bool = False,
) -> Graph:
    """Read the links alone, from a file in any format. Raises `MapError` as `read_map` does.

    Direction, weights, repeats and self-loops are dropped. `note_dropped` tells `notify` of that.
    """
    source = Source(Path(path), ReadOptions(notify, encoding=encoding))
    listing = listing_of(source) or plain_listing(source)
    if not listing.links and not listing.has_coordinates:
        raise source.error(None, "holds no links")
    graph = listing.graph()
    if note_dropped:
        _note_dropped(source, listing, graph)
    return graph


def files_read_with(path: Path) -> list[Path]:
    """The files beside a map that `read_map` may read: its coordinates, and their parameters."""
    try:
        table = _table_beside(Source(path, ReadOptions(lambda _: None)), is_plain=True)
    except MapError:
        return []
    return [table, *filter(None, [parameters_beside(table)])]


def _note_dropped(source: Source, listing: Listing, graph: Graph) -> None:
    loops = sum(link.one == link.other for link in listing.links)
    repeats = len(listing.links) - loops - len(graph.links)
    if listing.directed:
        source.note(None, "the links are directed, and each is taken to work both ways")
    if listing.weighted:
        source.note(None, "the links have weights or other values, which are ignored")
    if repeats:
        source.note(None, f"merged links that repeat or reverse another: {repeats:,} in all")
    if loops:
        source.note(None, f"left out links from a node to itself: {loops:,} in all")


def _noting_rising_radii(source: Source, network: Network) -> Network:
    """The network, with a note if its radii rise with degree.

    It is for a file that calls them radii, or is too small to be refused.
    """
    trend = trend_with_degree(network.r, network.degrees)
    if trend.probably_rises:
        source.note(
            None,
            f"the radii rise with degree (rank correlation {trend.correlation:.2f}), though hubs "
            "belong near the centre; if they are hidden degrees, name them kappa",
        )
    return network


def _table_beside(source: Source, *, is_plain: bool) -> Path:
    plain = uncompressed(source.path)
    kinds = [[plain.with_suffix(suffix).name for suffix in (".coord", ".inf_coord", ".hyp")]]
    if named := re.fullmatch(r"(.*?)(links|edges|edge[_-]?list)", plain.stem, re.IGNORECASE):
        kinds.append([f"{named[1]}{word}{plain.suffix}" for word in ("coordinates", "coords")])
    packings = ("", ".gz") if plain == source.path else (source.path.suffix, "")
    for names, packing in product(kinds, packings):
        tables = (plain.with_name(name + packing) for name in names)
        found = [table for table in tables if table.is_file() and table != source.path]
        if len(found) > 1:
            beside = " or ".join(table.name for table in found)
            raise source.error(None, f"{_NAME_BOTH} ({beside})")
        if found:
            return found[0]
    remedy = f"overlay embed {shlex.quote(str(source.path))} -o map.graphml"
    if is_plain:
        raise source.error(None, f"{_NAME_BOTH}; if you have only links, run: {remedy}")
    raise source.error(None, f"has no hyperbolic coordinates; to find some, run: {remedy}")
