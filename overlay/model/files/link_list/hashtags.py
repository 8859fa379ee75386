"""Links whose first node's name starts with # or %, and which therefore look like comments."""

from collections.abc import Collection

from overlay.model.files.link_list.opening import heads_ends
from overlay.model.files.placed import Link
from overlay.model.files.table import Row, Table, is_number


def hashtag_links(
    table: Table, rows: list[Row], links: list[Link], names: Collection[str], *, is_headed: bool
) -> list[Link]:
    """Those of these comments that are links. Each is shaped like the `links` of other lines.

    They are links if the file shows elsewhere that it has such names, or if many stand below a
    header and are no links that were commented out.
    """
    candidates = [Link(row.line, *row.fields[:2]) for row in rows]
    if names:
        return [link for link in candidates if link.one in names]
    if not links:
        if any(link.other[0] in "#%" for link in candidates):
            return candidates
        others = {link.other for link in candidates}
        if is_headed and any(one[1:] in others or is_number(one[1:]) for _, one, _ in candidates):
            raise table.source.error(
                rows[0].line,
                "every link is commented out; remove the marks, or, if they belong to names, put "
                "those in double quotes",
            )
        if is_headed:
            _note_names(table, candidates[0])
        return candidates if is_headed else []
    nodes = {link.one for link in links} | {link.other for link in links}
    nodes |= {link.one for link in candidates} & {link.other for link in candidates}
    marks = {node[0] for node in nodes}
    # Above the links, `#source target` is a header in a file of hashtags too.
    amid = [
        link
        for link in candidates
        if is_headed or link.line > links[0].line or not nodes.isdisjoint(link.ends)
    ]
    doubtful = [
        link
        for link in amid
        if link.one[0] not in marks and not (link.one[1:] in nodes or is_number(link.one[1:]))
    ]
    if is_headed and len(doubtful) > 1 and 4 * len(doubtful) >= len(links):
        _note_names(table, doubtful[0])
        return [link for link in candidates if link.one[1:] not in nodes]
    doubtful += (link for link in sorted({*candidates} - {*amid}) if link.one[0] in marks)
    if doubtful := [link for link in doubtful if not heads_ends(Row(link.line, [*link.ends]))]:
        table.source.note(
            doubtful[0].line,
            f"skipped comments that are shaped like links: {len(doubtful):,} in all; "
            f"if {doubtful[0].one[:60]!r} is a node, put such names in double quotes",
        )
    return [link for link in amid if link.one[0] in marks]


def _note_names(table: Table, link: Link) -> None:
    table.source.note(link.line, f"read names such as {link.one[:60]!r} as nodes, not as comments")
