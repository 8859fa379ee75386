"""Mini-NDN topologies: `name: _ radius=… angle=…` under [nodes], and `a:b …` under [links]."""

import re
from collections.abc import Iterator

from overlay.core.conditions import Conditions
from overlay.core.errors import InvalidInput
from overlay.core.units import parse_bandwidth, parse_delay, parse_share
from overlay.model.files.listing import Listing, Node
from overlay.model.files.placed import Link
from overlay.model.files.source import Source

_SECTION = re.compile(r"\[\s*(\w+)\s*\]")
_LINK = re.compile(r"([^\s:]+)\s*:\s*([^\s:=]+)(\s.*)?")
_QUOTED = r"""'[^']*'|"[^"]*"|“[^”]*”"""
_SETTING = re.compile(rf"(?<![\w-])([\w-]+)\s*=\s*({_QUOTED}|\S+)")
_QUOTED_VALUE = re.compile(rf"^([^\s:]+\s*:\s*)({_QUOTED})$")
_VALUE_OR_COMMENT = re.compile(rf"(=\s*(?:{_QUOTED}))|(?:^|\s)[#;].*")


def is_minindn(source: Source) -> bool:
    return (
        re.search(r"^[^\S\n]*\[ *nodes *\]", source.text, re.MULTILINE | re.IGNORECASE) is not None
    )


def minindn_listing(source: Source) -> Listing:
    listing = Listing(headings={"radius": 0, "angle": 0})
    for section, number, line in _lines(source):
        if section == "nodes":
            listing.nodes.append(_node(source, number, line))
        elif section == "links":
            if not (link := _LINK.fullmatch(line)):
                raise source.error(number, f"expected a link such as a:b, not {line[:60]!r}")
            listing.links.append(Link(number, link[1], link[2]))
    return listing


def link_conditions(source: Source) -> dict[tuple[str, str], Conditions]:
    """The conditions of each link with a `delay`, `jitter`, `loss` or `bw`, by its ends' names."""
    found = {}
    for section, number, line in _lines(source):
        if section == "links" and (link := _LINK.fullmatch(line)):
            given = _settings(link[3] or "")
            try:
                # Mininet takes bw in Mbit/s and loss in per cent, and both as bare numbers.
                conditions = Conditions(
                    delay_s=parse_delay(given.get("delay", 0)),
                    jitter_s=parse_delay(given.get("jitter", 0)),
                    loss=parse_share(given.get("loss", "0").removesuffix("%") + "%"),
                    bandwidth_bps=parse_bandwidth(
                        re.sub(r"(?<=\d)$", "mbit", given.get("bw", "0"))
                    ),
                )
            except InvalidInput as error:
                raise source.error(number, str(error)) from None
            if conditions:
                found[link[1], link[2]] = conditions
    return found


def _lines(source: Source) -> Iterator[tuple[str | None, int, str]]:
    """Each line that says something, with its section and its number."""
    section = None
    for number, text in enumerate(source.text.split("\n"), 1):
        line = _VALUE_OR_COMMENT.sub(r"\1", text).strip()
        if heading := _SECTION.fullmatch(line):
            section = heading[1].lower()
        elif line and not line.startswith("```"):
            yield section, number, _QUOTED_VALUE.sub(lambda m: m[1] + m[2][1:-1], line)


def _settings(text: str) -> dict[str, str]:
    return {key.lower(): value.strip("\"'“” \t") for key, value in _SETTING.findall(text)}


def _node(source: Source, number: int, line: str) -> Node:
    name, colon, rest = line.partition(":")
    if not (colon and name.strip()):
        raise source.error(number, f"expected name: _ radius=… angle=…, not {line[:60]!r}")
    settings = _settings(rest)
    radius, angle = settings.get("radius", ""), settings.get("angle", "")
    if "," in angle and "," not in radius:
        raise source.error(
            number, f"angle={angle[:40]!r} lists several angles, but only the plane is supported"
        )
    return Node(number, name.strip(), settings)
