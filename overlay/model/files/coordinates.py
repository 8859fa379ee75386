"""Tables of coordinates. The columns are told by an option, a header, the format or the values."""

from dataclasses import dataclass

from overlay.core.errors import InvalidInput
from overlay.model.files.formats import preview, preview_degrees
from overlay.model.files.kappa import with_radii
from overlay.model.files.mercator import refuse_higher_dimensions
from overlay.model.files.parameters import find_parameters
from overlay.model.files.placed import (
    Placed,
    Radial,
    column_role,
    evident_unit,
    place,
    radial_role,
    settle,
)
from overlay.model.files.source import AngleUnit, Source, plain_suffix
from overlay.model.files.table import Row, Table, number_in
from overlay.model.files.trend import trend_with_degree

_LARGEST_LIKELY_RADIUS = 90
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none"}


@dataclass(frozen=True, slots=True)
class _Layout:
    width: int
    name: int | None
    """None when a node's name is its row number, from 0."""
    r: int
    theta: int
    unit: AngleUnit | None = None
    radial: Radial = "radius"
    """What the column `r` holds."""


_EMBEDDER = _Layout(3, name=0, r=1, theta=2, unit="degrees")
_BY_SUFFIX = {
    ".hyp": _Layout(2, name=None, r=0, theta=1, unit="radians"),
    ".inf_coord": _Layout(4, name=0, r=3, theta=2, unit="radians"),
}


def read_coordinates(source: Source, links: Source) -> dict[str, Placed]:
    """The nodes of a table of coordinates, by name and in the file's order.

    The `links` are consulted where the table does not say what its columns are.
    """
    table = Table(source)
    rows = sorted([*table.rows(), *_hashtag_nodes(table, links)])
    refuse_higher_dimensions(source, rows)
    layout, rows = _embedder_table(source, rows) or _general_table(table, rows, links)
    nodes = []
    for number, row in enumerate(rows):
        fields = row.fields + [""] * (layout.width - len(row.fields))
        name = str(number) if layout.name is None else fields[layout.name]
        # In a short row there is no telling which field is the missing one.
        if row.width > layout.width or 1 < len(row.fields) < layout.width:
            raise source.error(
                row.line,
                f"expected {layout.width} fields but found {row.width} in {row.shown}; "
                "correct the line, or name the columns with --columns",
            )
        r, angle = (
            "" if f.lower() in _MISSING else f for f in (fields[layout.r], fields[layout.theta])
        )
        if node := place(source, row.line, name, r, angle, layout.radial):
            nodes.append(node)
    return settle(source, with_radii(source, nodes, layout.radial), layout.unit)


def _hashtag_nodes(table: Table, links: Source) -> list[Row]:
    """The comments that are the rows of nodes named like #tea, since the links name those nodes."""
    found = [row for row in table.hashtag_rows() if _holds_coordinates(row)]
    if not found:
        return []
    named = set(preview(links).graph().names)
    return [row for row in found if row.fields[0] in named]


def _embedder_table(source: Source, rows: list[Row]) -> tuple[_Layout, list[Row]] | None:
    """The layout and rows of hyperbolic-embedder's format, or None for another.

    It has `n R alpha T`, their values, then the nodes.
    """
    for start, row in enumerate(rows[:-1]):
        if [field.lower() for field in row.fields] == ["n", "r", "alpha", "t"]:
            values, nodes = rows[start + 1], rows[start + 2 :]
            if number_in(values.fields[0]) != len(nodes):
                raise source.error(
                    values.line, f"announces {values.fields[0]!r} nodes, but {len(nodes)} follow"
                )
            return _chosen_layout(source) or _EMBEDDER, nodes
        if _holds_coordinates(row):
            break
    return None


def _general_table(table: Table, rows: list[Row], links: Source) -> tuple[_Layout, list[Row]]:
    source = table.source
    chosen = _chosen_layout(source)
    start = next((at for at, row in enumerate(rows) if _holds_coordinates(row)), None)
    if start is None:
        raise source.error(rows[0].line if rows else None, "found no line with two coordinates")
    for at, row in enumerate(rows[:start]):
        if headed := _header_layout(source, row, chosen):
            return headed, [other for other in rows[at + 1 :] if other.fields != row.fields]
    titles, body = rows[:start], rows[start:]
    if titles and not chosen and titles[-1].width == body[0].width:
        raise source.error(
            titles[-1].line,
            f"{titles[-1].shown} is neither a node nor a header that names theta and r or kappa; "
            "name the columns, as in --columns id,r,theta or --columns id,kappa,theta",
        )
    for title in titles:
        source.note(title.line, f"skipped {title.shown} as a title")
    for comment in table.comments_before(body[0].line):
        if comment.width == body[0].width and (headed := _header_layout(source, comment, chosen)):
            return headed, body
    usual = _BY_SUFFIX.get(plain_suffix(source.path))
    if usual and (usual.width, body[0].width) == (4, 3):
        usual = None  # Mercator's table, less one column
    return chosen or usual or _evident_layout(source, body, links), body


def _holds_coordinates(row: Row) -> bool:
    return sum(number_in(field) is not None for field in row.fields) >= 2


def _chosen_layout(source: Source) -> _Layout | None:
    if source.options.columns is None:
        return None
    headings = [heading.strip() for heading in source.options.columns.split(",")]
    named = [heading for heading in headings if heading != "_"]
    role, radial = radial_role(headings)
    if len(set(named)) < len(named) or not (
        {role, "theta"} <= set(named) <= {"id", "r", "kappa", "theta"}
    ):
        raise InvalidInput(
            "--columns lists r, theta and optionally id once each, with _ for any other column "
            "and kappa for hidden degrees in place of r, as in id,_,theta,r; "
            f"not {source.options.columns!r}"
        )
    name = headings.index("id") if "id" in headings else None
    return _Layout(len(headings), name, headings.index(role), headings.index("theta"), None, radial)


def _header_layout(source: Source, row: Row, chosen: _Layout | None) -> _Layout | None:
    """The layout under this row, or None if the row is not a header."""
    found = [column_role(field) for field in row.fields]
    roles = [role for role, _ in found]
    role, radial = radial_role(roles)
    if role not in roles or "theta" not in roles:
        return None
    if chosen:
        return chosen
    if roles.count(role) > 1 or roles.count("theta") > 1:
        raise source.error(row.line, "the header names a coordinate twice; choose with --columns")
    name = next((roles.index(kind) for kind in ("id", "name") if kind in roles), None)
    if name is None and row.width > 2:
        if row.width > 3:
            raise source.error(row.line, "no column is headed id; say which it is with --columns")
        name = roles.index(None) if None in roles else None
    theta = roles.index("theta")
    return _Layout(row.width, name, roles.index(role), theta, found[theta][1], radial)


def _evident_layout(source: Source, rows: list[Row], links: Source) -> _Layout:
    """The layout of a bare table, if only one reading of its last two columns makes sense."""
    first = rows[0]
    width = first.width
    if width not in (2, 3):
        raise source.error(
            first.line, f"{width} columns and no header; name them, as in --columns id,_,theta,r"
        )
    values = {
        column: [
            value
            for row in rows
            if row.width == width and (value := number_in(row.fields[column])) is not None
        ]
        for column in (width - 2, width - 1)
    }
    if width == 2 and any(all(v.is_integer() for v in column) for column in values.values()):
        raise source.error(
            first.line,
            "this looks like a list of links, which goes before the coordinates; "
            "if it does hold coordinates, use --columns r,theta",
        )
    if hidden := _kappa_layout(source, rows, links):
        return hidden
    readings = [
        _Layout(width, 0 if width == 3 else None, r, theta)
        for r, theta in ((width - 2, width - 1), (width - 1, width - 2))
        if max(values[r], default=0) <= _LARGEST_LIKELY_RADIUS and evident_unit(values[theta])
    ]
    if len(readings) != 1:
        prefix = "id," if width == 3 else ""
        raise source.error(
            first.line,
            "cannot tell which column is the radius and which the angle; "
            f"use --columns {prefix}r,theta or --columns {prefix}theta,r, "
            "with kappa in place of r for hidden degrees",
        )
    if readings[0].theta < readings[0].r:
        source.note(first.line, "read the angle before the radius, going by the columns' ranges")
    return readings[0]


def _kappa_layout(source: Source, rows: list[Row], links: Source) -> _Layout | None:
    """The layout of a bare table in which the column beside the angles rises with degree."""
    width = rows[0].width
    name = 0 if width == 3 else None
    names = [str(number) if name is None else row.fields[0] for number, row in enumerate(rows)]
    degree_of = preview_degrees(links, names)
    nodes = {
        node: (one, other)
        for node, row in zip(names, rows, strict=True)
        if row.width == width
        and (one := number_in(row.fields[width - 2])) is not None
        and (other := number_in(row.fields[width - 1])) is not None
    }
    degrees = [degree_of[node] for node in nodes]
    values = {width - 2 + at: [pair[at] for pair in nodes.values()] for at in (0, 1)}
    trends = {column: trend_with_degree(values[column], degrees) for column in values}
    # Where both columns could be angles, it is the one that has less to do with degree.
    theta, kappa = sorted(
        values, key=lambda at: (not evident_unit(values[at]), abs(trends[at].correlation))
    )
    if not (source.options.angles or evident_unit(values[theta])):
        return None
    trend = trends[kappa]
    if trend.rises and find_parameters(source):
        return _Layout(width, name, kappa, theta, None, "kappa")
    if trend.surely_rises:
        columns = ",".join({kappa: "kappa", theta: "theta"}.get(at, "id") for at in range(width))
        raise source.error(
            rows[0].line,
            f"column {kappa + 1} rises with degree (rank correlation {trend.correlation:.2f}), "
            "so it looks like kappa, the hidden degree, and not like a radius; "
            f"use --columns {columns} to convert it, with --mu if you know μ, "
            f"or --columns {columns.replace('kappa', 'r')} if it is the radius",
        )
    return None
