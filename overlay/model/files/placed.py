"""What every format must settle: each node's coordinates, the unit of angles, and loose links."""

from collections.abc import Iterable, Sequence
from math import isfinite, radians, tau
from typing import Literal, NamedTuple

from overlay.core.geometry import MAX_RADIUS
from overlay.model.files.source import AngleUnit, Source
from overlay.model.files.table import heading_words, number_in
from overlay.model.network import Network

Radial = Literal["radius", "kappa"]
"""What a file gives beside the angle."""

_FULL_TURN = tau + 0.02  # 2π, as printed with few digits

_ROLES = {
    "r": {"r", "radius", "radial", "radialcoordinate", "rho", "hyprad", "infhyprad"},
    "kappa": {"kappa", "kappas", "κ", "ϰ", "infkappa", "hiddendegree", "expecteddegree"},
    "theta": {"theta", "θ", "phi", "φ", "angle", "angular", "angularcoordinate", "inftheta"},
    "id": {"id", "nodeid", "node", "vertex", "vertexid", "asn", "as"},
    "name": {"name", "nodename", "label"},
}
_UNITS: dict[str, AngleUnit] = {
    **dict.fromkeys(("deg", "degree", "degrees", "°"), "degrees"),
    **dict.fromkeys(("rad", "radian", "radians"), "radians"),
}


class Placed(NamedTuple):
    """A node as a file gives it. The angle is still in the file's unit, and `r` may be kappa."""

    line: int
    name: str
    r: float
    angle: float


class Link(NamedTuple):
    line: int
    one: str
    other: str

    @property
    def ends(self) -> tuple[str, str]:
        return self.one, self.other


def column_role(heading: str) -> tuple[str | None, AngleUnit | None]:
    """What a column or attribute holds, going by its name, and any unit that the name states."""
    words = heading_words(heading)
    for role, names in _ROLES.items():
        if "".join(words) in names:
            return role, None
    if (
        words
        and words[-1] in _UNITS
        and "".join(w for w in words[:-1] if w != "in") in _ROLES["theta"]
    ):
        return "theta", _UNITS[words[-1]]
    return None, None


def radial_role(roles: Sequence[str | None]) -> tuple[str, Radial]:
    """The role that holds the radial coordinate, and its kind.

    Kappa counts only in a file that has no radii.
    """
    return ("r", "radius") if "r" in roles else ("kappa", "kappa")


def place(
    source: Source, line: int, name: str, r: str, angle: str, radial: Radial = "radius"
) -> Placed | None:
    """A node from the text of its coordinates, or None if it has none and may be left out."""
    if not name:
        raise source.error(line, "the node has no name")
    if not (r and angle):
        if not source.options.drop_unplaced:
            raise source.error(
                line, f"node {name!r} has no coordinates; add them, or use --drop-unplaced"
            )
        source.note(line, f"left out node {name!r}, which has no coordinates")
        return None
    values = []
    for what, text in ((radial, r), ("angle", angle)):
        value = number_in(text)
        if value is None or not isfinite(value):
            raise source.error(line, f"the {what} of node {name!r} is {text[:40]!r}, not a number")
        values.append(value)
    return Placed(line, name, *values)


def evident_unit(angles: Sequence[float]) -> AngleUnit | None:
    """The unit that the values show. One stray value, or a row of totals, does not make degrees."""
    beyond = [abs(angle) for angle in angles if abs(angle) > _FULL_TURN]
    if not beyond:
        return "radians"
    return "degrees" if 2 * len(beyond) > len(angles) and 90 < max(beyond) <= 360 else None


def settle(source: Source, nodes: list[Placed], unit: AngleUnit | None) -> dict[str, Placed]:
    """The nodes by name, in the file's order, checked and with their angles in radians."""
    if not nodes:
        raise source.error(None, "holds no node with coordinates")
    unit = source.options.angles or unit or _inferred_unit(source, nodes)
    settled: dict[str, Placed] = {}
    for node in nodes:
        if not 0 <= node.r <= MAX_RADIUS:
            raise source.error(
                node.line,
                f"node {node.name!r} has the radius {node.r:g}, outside 0 to {MAX_RADIUS:g}; "
                "if that column is kappa or something else, say so with --columns",
            )
        if unit == "degrees":
            node = node._replace(angle=radians(node.angle))
        first = settled.setdefault(node.name, node)
        if (first.r, first.angle) != (node.r, node.angle):
            raise source.error(
                node.line, f"node {node.name!r} has other coordinates on line {first.line}"
            )
    return settled


def assemble(source: Source, nodes: dict[str, Placed], links: Iterable[Link]) -> Network:
    """The network of these nodes and of the links that `source` lists."""
    numbers = {name: number for number, name in enumerate(nodes)}
    pairs, loose = [], []
    for link in links:
        if link.one in numbers and link.other in numbers:
            pairs.append((numbers[link.one], numbers[link.other]))
        elif source.options.drop_unplaced:
            loose.append(link.line)
        else:
            name = link.other if link.one in numbers else link.one
            raise source.error(
                link.line,
                f"node {name[:60]!r} has no coordinates; add them, "
                "or use --drop-unplaced to leave out its links",
            )
    if loose:
        source.note(loose[0], f"left out links to nodes without coordinates: {len(loose)} in all")
    placed = nodes.values()
    return Network([node.r for node in placed], [node.angle for node in placed], pairs, nodes)


def _inferred_unit(source: Source, nodes: list[Placed]) -> AngleUnit:
    unit = evident_unit([node.angle for node in nodes])
    widest = max(nodes, key=lambda node: abs(node.angle))
    if unit is None:
        raise source.error(
            widest.line,
            f"the angle {widest.angle:g} is beyond 2π, but the angles do not look like degrees "
            "either; correct the line, or use --angles degrees or --angles radians",
        )
    if unit == "degrees":
        source.note(widest.line, f"read the angles as degrees, since one is {widest.angle:g}")
    return unit
