"""Reading a list of links: two names a line, after any title, header or counts."""

import re
from collections.abc import Collection, Iterator
from itertools import dropwhile, islice

from overlay.model.files.link_list import columns, strays
from overlay.model.files.link_list.counts import check_lone_counts, is_count_line, lone_counts
from overlay.model.files.link_list.data_frames import counts_rows
from overlay.model.files.link_list.hashtags import hashtag_links
from overlay.model.files.link_list.opening import Opening, extra_fields, heads_ends, opening_of
from overlay.model.files.listing import Listing, link_in
from overlay.model.files.placed import Link
from overlay.model.files.source import Source
from overlay.model.files.table import Row, Table, is_number, link_separator

_OPENING_ROWS = 20
"""How far down a header can be."""
_SAMPLE_ROWS = 1000
_SAYS_DIRECTED = re.compile(r"^[#%].*\b(directed|asym)\b", re.IGNORECASE | re.MULTILINE)
_SAYS_BIPARTITE = re.compile(r"\s*%[ \t]*bip\b")


def plain_listing(source: Source, names: Collection[str] = ()) -> Listing:
    """The listing of a list of links.

    `names` are the nodes that have coordinates, which settle what the file leaves open.

    Only a comment can say that the links are directed, as SNAP's and KONECT's do.
    """
    table = Table(source, link_separator)
    first_rows = list(islice(table.rows(), _OPENING_ROWS))
    columns.check_no_arrows(table, first_rows)
    opening = opening_of(table, first_rows, names)
    opening, links, lengths = _below_counts(table, opening, names)
    sample = list(islice(_body(table, opening), _SAMPLE_ROWS))
    if opening.columns == (0, 1):
        links = _with_hashtags(table, opening, sample, links, names)
    if sample:
        _prove(table, opening, sample, links, names, is_ragged=len(lengths) > 1)
    if _SAYS_BIPARTITE.match(source.text):
        links = _with_sides_apart(source, links)
    used = 2 + (0 not in opening.columns and counts_rows(sample))
    return Listing(
        links=links,
        directed=_SAYS_DIRECTED.search(source.text, 0, 1000) is not None,
        weighted=any(row.width > used and row.fields[used] != "{}" for row in sample),
    )


def _body(table: Table, opening: Opening) -> Iterator[Row]:
    """The rows of links. Files that were joined together repeat their header."""
    rows = dropwhile(lambda row: row.line <= opening.last_line, table.rows())
    header = opening.header
    return (row for row in rows if row.fields != header.fields) if header else rows


def _below_counts(
    table: Table, opening: Opening, names: Collection[str]
) -> tuple[Opening, list[Link], set[int]]:
    """The opening with any lines of counts, the links below it, and the lengths of their rows.

    A weight and networkx's attributes add nothing to a length.
    """
    first_rows = [] if opening.header else list(islice(_body(table, opening), _SAMPLE_ROWS))
    if counts := lone_counts(first_rows):
        opening = opening._replace(last_line=counts[-1].line)
    source, (one, other) = table.source, opening.columns
    links, lengths = [], set()
    for row in _body(table, opening):
        links.append(link_in(source, row, one, other))
        rest = row.fields[2:]
        is_bare = not rest or rest[0][:1] == "{" or (len(rest) == 1 and is_number(rest[0]))
        lengths.add(2 if is_bare else row.width)
    if counts:
        check_lone_counts(table, counts, links)
    elif first_rows:
        first, *below = first_rows
        stands_out = all(row.width != first.width for row in below)
        if is_count_line(table, first, links[1:], names, stands_out=stands_out):
            return opening._replace(last_line=first.line), links[1:], lengths
    return opening, links, lengths


def _with_hashtags(
    table: Table, opening: Opening, sample: list[Row], links: list[Link], names: Collection[str]
) -> list[Link]:
    shapes = {len(extra_fields(row)) for row in sample}
    rows = [
        row
        for row in table.hashtag_rows()
        if row.line > opening.last_line
        and row.width > 1
        and row.fields[1]
        and (len(extra_fields(row)) in shapes or not sample)
    ]
    if not rows:
        return links
    return sorted(links + hashtag_links(table, rows, links, names, is_headed=bool(opening.header)))


def _prove(
    table: Table,
    opening: Opening,
    sample: list[Row],
    links: list[Link],
    names: Collection[str],
    *,
    is_ragged: bool,
) -> None:
    """Check that the table is a list of links.

    Evidence of another kind of table refuses the file. Mere doubt gives a note.

    A header settles what the columns are, and known `names` settle what is a node.
    """
    source = table.source
    if not opening.header:
        columns.check_not_a_matrix(source, sample)
        columns.check_no_degrees(source, sample)
        if not _SAYS_BIPARTITE.match(source.text):
            columns.check_no_row_numbers(table, sample)
        if is_ragged:
            columns.check_lengths(source, _body(table, opening), links)
    elif opening.columns == (1, 2) and not heads_ends(opening.header):
        columns.check_not_a_matrix(source, [Row(line, fields[1:]) for line, fields in sample])
    if names:
        return
    ones, others = {link.one for link in links}, {link.other for link in links}
    nodes = ones | others
    if not opening.header:
        columns.check_ends_meet(source, sample, ones, others)
        strays.check_no_node_section(table, links)
        strays.check_separators(source, links, nodes)
    strays.check_no_headings(source, links, nodes)
    strays.note_odd_names(source, links, nodes)


def _with_sides_apart(source: Source, links: list[Link]) -> list[Link]:
    """The links, with other names for the two sides if they share any.

    KONECT numbers both sides of a bipartite graph from 1.
    """
    if {link.one for link in links}.isdisjoint(link.other for link in links):
        return links
    source.note(None, "the graph is bipartite, so its two sides are named r1… and c1…")
    return [Link(line, f"r{one}", f"c{other}") for line, one, other in links]
