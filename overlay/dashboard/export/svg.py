"""A picture as SVG."""

from collections.abc import Iterable, Iterator, Sequence
from xml.sax.saxutils import escape

from overlay.dashboard.export.picture import COLOURS, SIDE, Mark, Picture


def svg_of(picture: Picture) -> bytes:
    return "\n".join(_lines(picture)).encode() + b"\n"


def _lines(picture: Picture) -> Iterator[str]:
    yield (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{SIDE}" height="{SIDE}" '
        f'viewBox="0 0 {SIDE} {SIDE}" font-family="sans-serif">'
    )
    yield f"<title>{_text(picture.title)}</title>"
    yield f'<rect width="{SIDE}" height="{SIDE}" fill="{COLOURS["page"]}"/>'
    yield from map(_mark, picture.face)
    yield f'<g fill="none" stroke="{COLOURS["link"]}" stroke-opacity="{picture.link_opacity:.3f}">'
    yield from (f'<polyline points="{_points(link.tolist())}"/>' for link in picture.links)
    yield "</g>"
    yield from map(_mark, picture.marks)
    for stroke in picture.strokes:
        dashes = ' stroke-dasharray="5 4"' * stroke.dashed
        yield (
            f'<polyline points="{_points(stroke.points.tolist())}" fill="none" '
            f'stroke="{stroke.colour}" stroke-width="{stroke.width}"{dashes}/>'
        )
    for label in picture.labels:
        yield (
            f'<text x="{label.x:.1f}" y="{label.y:.1f}" font-size="{label.size}" '
            f'fill="{label.colour}">{_text(label.text)}</text>'
        )
    yield "</svg>"


def _mark(mark: Mark) -> str:
    if mark.diamond:
        tag, shape = "polygon", f'points="{_points(mark.corners)}"'
    else:
        tag, shape = "circle", f'cx="{mark.x:.1f}" cy="{mark.y:.1f}" r="{mark.radius:.1f}"'
    title = mark.title and f"<title>{_text(mark.title)}</title>"
    return f'<{tag} {shape} fill="{mark.fill}" stroke="{mark.outline}">{title}</{tag}>'


def _points(points: Iterable[Sequence[float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _text(text: str) -> str:
    """Escape text for XML, which has no way to hold a control character."""
    return escape("".join(c if c.isprintable() else "\N{REPLACEMENT CHARACTER}" for c in text))
