"""Finding a graph file's format from its content."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace

from overlay.model.files.adjacency_list import adjacency_list_listing
from overlay.model.files.adjacency_matrix import adjacency_matrix_listing
from overlay.model.files.dimacs import dimacs_listing, is_dimacs
from overlay.model.files.gdf import gdf_listing, is_gdf
from overlay.model.files.generators import (
    brite_listing,
    gt_itm_listing,
    inet_listing,
    is_brite,
    is_gt_itm,
)
from overlay.model.files.gexf import gexf_listing, is_gexf
from overlay.model.files.gml import gml_listing, is_gml
from overlay.model.files.graphml import graphml_listing
from overlay.model.files.lgl import lgl_listing
from overlay.model.files.link_list.reading import plain_listing
from overlay.model.files.listing import Listing
from overlay.model.files.matrix_market import is_matrix_market, matrix_market_listing
from overlay.model.files.metis import metis_listing
from overlay.model.files.minindn import is_minindn, minindn_listing
from overlay.model.files.node_link import is_json, json_listing
from overlay.model.files.pajek import is_pajek, pajek_listing
from overlay.model.files.rocketfuel import cch_listing, is_cch
from overlay.model.files.source import MapError, Source
from overlay.model.files.table import Table, link_separator
from overlay.model.files.tgf import tgf_listing
from overlay.model.files.unsupported import refuse_unsupported
from overlay.model.files.xml_document import is_xml
from overlay.model.network import Graph

_WITH_SIGNATURE = (
    (is_gexf, gexf_listing),
    (is_xml, graphml_listing),
    (is_minindn, minindn_listing),
    (is_json, json_listing),
    (is_gml, gml_listing),
    (is_pajek, pajek_listing),
    (is_matrix_market, matrix_market_listing),
    (is_gdf, gdf_listing),
    (is_dimacs, dimacs_listing),
    (is_brite, brite_listing),
    (is_gt_itm, gt_itm_listing),
    (is_cch, cch_listing),
)


def listing_of(source: Source) -> Listing | None:
    """The file's listing, or None if it is in none of these formats.

    It must then prove to be a list of links.
    """
    for matches, read in _WITH_SIGNATURE:
        if matches(source):
            return read(source)
    refuse_unsupported(source)
    table = Table(source, link_separator)
    return (
        tgf_listing(source)
        or lgl_listing(source)
        or adjacency_matrix_listing(table)
        or inet_listing(table)
        or adjacency_list_listing(table)
        or metis_listing(source)
    )


def preview(source: Source, names: Collection[str] = ()) -> Listing:
    """The file's listing. Notes and errors are left to the reading that follows."""
    quiet = copy(source)
    quiet.options = replace(source.options, notify=lambda _: None)
    try:
        return listing_of(quiet) or plain_listing(quiet, names)
    except MapError:
        return Listing()


def preview_degrees(source: Source, names: Collection[str]) -> dict[str, int]:
    """The degree of each named node."""
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    pairs = [
        (numbers[one], numbers[other])
        for _, one, other in preview(source, numbers).links
        if one in numbers and other in numbers
    ]
    return dict(zip(numbers, Graph(numbers, pairs).degrees.tolist(), strict=True))
