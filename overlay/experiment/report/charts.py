"""Charts as inline SVG. They are drawn here because the base install has no matplotlib."""

from collections.abc import Callable, Mapping, Sequence
from math import ceil, floor, log10

from overlay.experiment.report.markup import Markup, tag
from overlay.experiment.sweep import Estimate

Points = Sequence[tuple[float, float | None]]

_WIDTH, _RIGHT = 520, 14
_ROW_HEIGHT = 44
_STROKES = ("━", "╍", "┈")


def time_chart(
    title: str, series: Mapping[str, Points], duration_s: float, events: Sequence[float]
) -> Markup:
    """Up to three lines from zero, with a numbered mark at the time of each event."""
    left, top, bottom = 48, 22, 190
    series = {name: line for name, line in series.items() if any(y is not None for _, y in line)}
    if not series:
        return Markup("")
    levels = _ticks(0, max(y or 0.0 for line in series.values() for _, y in line))
    x, y = _scale(0, duration_s, left, _WIDTH - _RIGHT), _scale(0, levels[-1], bottom, top)
    parts = _grid(levels, left, y)
    for time_s in (each for each in _ticks(0, duration_s) if each <= duration_s):
        parts.append(tag("text", f"{time_s:g} s", x=x(time_s), y=bottom + 18, text_anchor="middle"))
    for number, time_s in enumerate(events, 1):
        at = x(min(time_s, duration_s))
        parts.append(tag("line", x1=at, x2=at, y1=top - 6, y2=bottom, class_="event"))
        parts.append(tag("text", number, x=at, y=top - 10, text_anchor="middle"))
    for number, line in enumerate(series.values()):
        path, is_drawing = "", False
        for time_s, value in line:
            if value is not None:
                path += f"L{x(time_s)},{y(value)}" if is_drawing else f"M{x(time_s)},{y(value)}h0"
            is_drawing = value is not None
        parts.append(tag("path", d=path, class_=f"c{number}"))
    names = [tag("span", f"{_STROKES[n]} {name}", class_=f"c{n}") for n, name in enumerate(series)]
    return _figure(title, names if len(names) > 1 else [], parts, bottom + 26)


def interval_chart(title: str, rows: Sequence[tuple[str, Estimate]], most: float | None) -> Markup:
    """A dot at each row's mean, on a bar over its interval, which is cut off at 0 and `most`."""

    def bounded(value: float) -> float:
        return max(0.0, value if most is None else min(most, value))

    left, bottom = 14, _ROW_HEIGHT * len(rows) + 4
    ends = [bounded(value) for _, estimate in rows for value in estimate if value is not None]
    levels = _ticks(0 if most is None else min(*ends, most - 1), most or max(ends))
    x = _scale(levels[0], levels[-1], left, _WIDTH - 2 * _RIGHT)
    parts = []
    for level in levels:
        parts.append(tag("line", x1=x(level), x2=x(level), y1=4, y2=bottom, class_="grid"))
        parts.append(tag("text", f"{level:,g}", x=x(level), y=bottom + 16, text_anchor="middle"))
    for number, (label, (mean, low, high)) in enumerate(rows):
        y = _ROW_HEIGHT * number + 34
        parts.append(tag("text", label, x=left + 4, y=y - 12))
        if low is not None and high is not None:
            bar = f"M{x(bounded(low))},{y - 4}v8m0,-4H{x(bounded(high))}m0,-4v8"
            parts.append(tag("path", d=bar, class_="c0"))
        parts.append(tag("circle", cx=x(mean), cy=y, r=4, class_="c0"))
    return _figure(title, [], parts, bottom + 24)


def rank_chart(title: str, values: Sequence[float]) -> Markup:
    """A step for each peer, from the one with the most to the one with the least."""
    if not any(values):
        return Markup("")
    left, top, bottom = 60, 12, 190
    ranked, levels = sorted(values, reverse=True), _ticks(0, max(values))
    x, y = _scale(0, len(ranked), left, _WIDTH - _RIGHT), _scale(0, levels[-1], bottom, top)
    parts = _grid(levels, left, y)
    for rank in (each for each in _ticks(0, len(ranked)) if each <= len(ranked) and not each % 1):
        parts.append(tag("text", f"{rank:,g}", x=x(rank), y=bottom + 16, text_anchor="middle"))
    caption = "peers, the busiest first"
    parts.append(tag("text", caption, x=x(len(ranked) / 2), y=bottom + 32, text_anchor="middle"))
    steps = {y(value): x(rank + 1) for rank, value in enumerate(ranked)}
    path = f"M{left},{y(ranked[0])}" + "".join(f"V{level}H{end}" for level, end in steps.items())
    return _figure(title, [], [*parts, tag("path", d=path, class_="c0")], bottom + 40)


def _grid(levels: Sequence[float], left: int, y: Callable[[float], float]) -> list[Markup]:
    parts = []
    for level in levels:
        at = y(level)
        parts.append(tag("line", x1=left, x2=_WIDTH - _RIGHT, y1=at, y2=at, class_="grid"))
        parts.append(tag("text", f"{level:,.12g}", x=left - 6, y=at + 4, text_anchor="end"))
    return parts


def _figure(title: str, legend: Sequence[Markup], parts: Sequence[Markup], height: int) -> Markup:
    svg = tag("svg", *parts, viewBox=f"0 0 {_WIDTH} {height}", role="img", aria_label=title)
    return tag("figure", tag("figcaption", title, *legend), svg)


def _scale(low: float, high: float, start: float, end: float) -> Callable[[float], float]:
    return lambda value: round(start + (value - low) / (high - low) * (end - start), 1)


def _ticks(low: float, high: float) -> list[float]:
    """Round numbers, from at most `low` to at least `high`."""
    high = high if high > low else low + 1
    power = 10.0 ** floor(log10((high - low) / 5))
    step = next(m * power for m in (1, 2, 5, 10) if (high - low) / (m * power) <= 6)
    return [round(n * step, 9) for n in range(floor(low / step), ceil(round(high / step, 9)) + 1)]
