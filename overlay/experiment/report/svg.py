"""Draws a chart as SVG that stands alone, since the base install has no matplotlib.

A report's style sheet overrides the colours, by their classes.
"""

from collections.abc import Callable, Iterator
from math import ceil, floor, log10
from textwrap import wrap

from overlay.experiment.folder import CHART_MARK, CHARTS
from overlay.experiment.report.charts import Chart, Point
from overlay.experiment.report.markup import Markup, tag

Scale = Callable[[float], float]

_WIDTH, _RIGHT, _TOP = 520, 24, 40
_PLOT_HEIGHT, _ROW_HEIGHT, _LINE_HEIGHT = 190, 40, 16
_LINE_CHARS = 76
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
"""Okabe and Ito's, which readers who are colour-blind can tell apart."""
_DASHES = "none", "7 4", "2 4", "10 4 2 4", "4 3"
_MOST_SERIES = 12
_MOST_NUMBERED_MARKS = 20


def svg_of(chart: Chart) -> Markup:
    is_intervals = chart.kind == "intervals"
    left = 34 if is_intervals else 70
    bottom = _TOP + (_ROW_HEIGHT * len(chart.series) + 6 if is_intervals else _PLOT_HEIGHT)
    bottom = max(bottom, _TOP + 80)
    parts = [tag("text", _fitted(chart.title, 60), x=8, y=18, font_weight="bold", font_size=14)]
    parts += (_intervals if is_intervals else _curves)(chart, left, bottom)
    middle, upright = (
        (left + _WIDTH - _RIGHT) / 2,
        f"translate(16,{(_TOP + bottom) / 2}) rotate(-90)",
    )
    y_label = _fitted(chart.y_label, (bottom - _TOP + 60) // 6)
    parts.append(tag("text", _fitted(chart.x_label), x=middle, y=bottom + 34, text_anchor="middle"))
    parts.append(tag("text", y_label, transform=upright, text_anchor="middle"))
    y, caption = bottom + 40, chart.caption
    names = list(chart.series) if not is_intervals and len(chart.series) > 1 else []
    for number, name in enumerate(names[:_MOST_SERIES]):
        y += _LINE_HEIGHT
        parts.append(_stroke(f"M{left},{y - 4}h28", number))
        parts.append(tag("text", _fitted(name, 62), x=left + 36, y=y))
    if len(names) > _MOST_SERIES:
        caption += f" The first {_MOST_SERIES} of {len(names)} are drawn; the CSV file has all."
    for line in wrap(caption, _LINE_CHARS + 8):
        y += _LINE_HEIGHT
        parts.append(tag("text", line, x=8, y=y + 2, font_size=11))
    size = {"viewBox": f"0 0 {_WIDTH} {y + 10}", "width": _WIDTH, "height": y + 10}
    style = {"font_family": "Helvetica, Arial, sans-serif", "font_size": 12, "fill": "#17202c"}
    about = {"role": "img", "aria_label": chart.title, "class_": CHART_MARK}
    return tag("svg", *parts, xmlns="http://www.w3.org/2000/svg", **about, **size, **style)


def _curves(chart: Chart, left: int, bottom: int) -> Iterator[Markup]:
    series = list(chart.series.values())[:_MOST_SERIES]
    xs = [point.x for points in series for point in points]
    places, levels = _ticks(0, max([*xs, *chart.marks])), _value_ticks(chart)
    if chart.kind == "steps" and all(x == round(x) for x in xs):
        places = [each for each in places if each == round(each)]
    x = _scale(0, places[-1], left, _WIDTH - _RIGHT)
    y = _scale(levels[0], levels[-1], bottom, _TOP)
    for level in levels:
        yield _rule(left, y(level), _WIDTH - _RIGHT, y(level))
        yield tag("text", _number(level), x=left - 6, y=y(level) + 4, text_anchor="end")
    for place in places:
        yield _rule(x(place), bottom, x(place), bottom + 4)
        yield tag("text", _number(place), x=x(place), y=bottom + 17, text_anchor="middle")
    for number, time_s in enumerate(chart.marks, 1):
        yield _rule(x(time_s), _TOP - 4, x(time_s), bottom, "event")
        if len(chart.marks) <= _MOST_NUMBERED_MARKS:
            yield tag("text", number, x=x(time_s), y=_TOP - 7, text_anchor="middle")
    for number, points in enumerate(series):
        if chart.kind == "steps":
            yield from _steps([*points, points[-1]._replace(x=places[-1])], number, x, y)
        else:
            yield _stroke(_line(points, x, y), number)


def _line(points: list[Point], x: Scale, y: Scale) -> str:
    path, is_drawing = "", False
    for at, value, *_ in points:
        if value is not None:
            path += f"L{x(at)},{y(value)}" if is_drawing else f"M{x(at)},{y(value)}h0"
        is_drawing = value is not None
    return path


def _steps(points: list[Point], number: int, x: Scale, y: Scale) -> Iterator[Markup]:
    start = f"M{x(points[0].x)},{y(0)}"
    if all(point.low is not None for point in points):
        upper = "".join(f"H{x(p.x)}V{y(p.high or 0)}" for p in points)
        lower = "".join(f"V{y(p.low or 0)}H{x(p.x)}" for p in reversed(points))
        colour = _COLOURS[number % len(_COLOURS)]
        yield tag("path", d=f"{start}{upper}{lower}Z", fill=colour, fill_opacity=0.2)
    yield _stroke(start + "".join(f"H{x(p.x)}V{y(p.y or 0)}" for p in points), number)


def _intervals(chart: Chart, left: int, bottom: int) -> Iterator[Markup]:
    levels = _value_ticks(chart)
    x = _scale(levels[0], levels[-1], left, _WIDTH - _RIGHT)
    for level in levels:
        yield _rule(x(level), _TOP - 8, x(level), bottom)
        yield tag("text", _number(level), x=x(level), y=bottom + 16, text_anchor="middle")
    for number, (label, ((_, mean, low, high),)) in enumerate(chart.series.items()):
        y = _TOP + _ROW_HEIGHT * number + 24
        yield tag("text", _fitted(label), x=left + 4, y=y - 12)
        if low is not None and high is not None:
            yield _stroke(f"M{x(low)},{y - 4}v8m0,-4H{x(high)}m0,-4v8", 0)
        yield tag("circle", cx=x(mean or 0), cy=y, r=4, fill=_COLOURS[0], class_="c0")


def _value_ticks(chart: Chart) -> list[float]:
    """From 0, except that shares which are all near their bound are shown close up."""
    points = (point for points in chart.series.values() for point in points)
    values = [value for point in points for value in point[1:] if value is not None]
    if chart.most is not None and chart.kind == "intervals":
        return _ticks(min(*values, chart.most - 1), chart.most)
    return _ticks(min(0.0, *values), chart.most or max(0.0, *values))


def _stroke(path: str, number: int) -> Markup:
    colour, dashes = number % len(_COLOURS), _DASHES[number % len(_DASHES)]
    line = {"stroke": _COLOURS[colour], "stroke_dasharray": dashes, "stroke_width": 2}
    return tag("path", d=path, fill="none", stroke_linecap="round", class_=f"c{colour}", **line)


def _rule(x1: float, y1: float, x2: float, y2: float, kind: str = "grid") -> Markup:
    colour, dashes = ("#d9dfe8", "none") if kind == "grid" else ("#5a687b", "3 3")
    ends = {"x1": x1, "y1": y1, "x2": x2, "y2": y2}
    return tag("line", stroke=colour, stroke_dasharray=dashes, class_=kind, **ends)


def _fitted(text: str, chars: int = _LINE_CHARS) -> str:
    """Text on one line, without the control characters that XML forbids."""
    text = "".join(each if each.isprintable() else " " for each in text)
    return text if len(text) <= chars else f"{text[: chars - 1]}…"


def _number(value: float) -> str:
    return f"{value:,.12g}" if abs(value) < 1e7 else f"{value:.3g}"


def _scale(low: float, high: float, start: float, end: float) -> Scale:
    return lambda value: round(start + (value - low) / (high - low) * (end - start), 1)


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers, from at most `low` to at least `high`."""
    high = high if high > low else low + 1
    power = 10.0 ** floor(log10((high - low) / 5))
    step = next(m * power for m in (1, 2, 5, 10) if (high - low) / (m * power) <= 6)
    first, last = floor(round(low / step, 9)), ceil(round(high / step, 9))
    return [float(f"{n * step:.12g}") for n in range(first, last + 1)]


def figure_of(chart: Chart) -> Markup:
    """The chart for a report, with links to its files."""
    links = (
        tag("a", kind.upper(), href=f"{CHARTS}/{chart.name}.{kind}") for kind in ("svg", "csv")
    )
    return tag("figure", svg_of(chart), tag("figcaption", *links))
