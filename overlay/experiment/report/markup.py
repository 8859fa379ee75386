"""The frame and the tables of a report. All text is escaped, unless it is `Markup` already."""

from collections.abc import Iterable, Sequence
from html import escape

_STYLE = """
:root { color-scheme: light dark; --page: #f1f4f8; --panel: #fff; --line: #d9dfe8; --text: #17202c;
  --muted: #5a687b; --c0: #0072b2; --c1: #d55e00; --c2: #009e73; --bad: #b34700;
  font: 15px/1.5 system-ui, "Liberation Sans", sans-serif }
@media (prefers-color-scheme: dark) { :root { --page: #0b0f16; --panel: #121823; --line: #273244;
  --text: #e8edf5; --muted: #93a1b5; --c0: #56b4e9; --c1: #ff7a33; --c2: #1fcf9f; --bad: #ff9a62 } }
body { max-width: 1120px; margin: 0 auto; padding: 16px 20px 40px; background: var(--page);
  color: var(--text); font-variant-numeric: tabular-nums }
h1 { margin: 8px 0 0; overflow-wrap: anywhere } h2 { margin: 28px 0 8px; font-size: 18px }
p { margin: 4px 0 16px; color: var(--muted) } a { color: var(--c0) }
.bad { color: var(--bad); font-weight: 600 } .good { color: var(--c2); font-weight: 600 }
.cards { display: grid; gap: 10px; grid-template-columns: repeat(auto-fit, minmax(118px, 1fr)) }
.charts { display: grid; gap: 12px;
  grid-template-columns: repeat(auto-fill, minmax(min(100%, 440px), 1fr)) }
.cards div, figure, .table, pre { margin: 0; padding: 10px 14px; background: var(--panel);
  border: 1px solid var(--line); border-radius: 8px }
.cards div { color: var(--muted) } .cards b { display: block; font-size: 22px; color: var(--text) }
.table, pre { overflow-x: auto } table { width: 100%; border-collapse: collapse }
th, td { padding: 4px 14px 4px 0; text-align: left; vertical-align: top }
th { color: var(--muted); font-weight: 500 } td { border-top: 1px solid var(--line) }
figcaption { text-align: right; font-size: 12px } figcaption a { margin-left: 12px }
svg { width: 100%; height: auto } svg text { fill: var(--text) }
.grid { stroke: var(--line) } .event { stroke: var(--muted) }
path.c0 { stroke: var(--c0) } path.c1 { stroke: var(--c1) } path.c2 { stroke: var(--c2) }
circle { fill: var(--c0) }
"""


class Markup(str):
    """HTML that is safe as it is."""


def tag(name: str, *children: object, **attributes: object) -> Markup:
    """An element with these attributes.

    Write `class_` for class, and an underscore for any hyphen.
    """
    written = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    inner = "".join(each if isinstance(each, Markup) else escape(str(each)) for each in children)
    return Markup(f"<{name}{written}>{inner}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    head = tag("tr", *(tag("th", name) for name in header))
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", head, *body), class_="table")


def verdict(is_good: bool, good: str, bad: str) -> Markup:
    return tag("span", good if is_good else bad, class_="good" if is_good else "bad")


def page(title: str, *body: Markup) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n"
        f"{tag('body', tag('h1', title), *body)}</html>\n"
    )
