"""Mini-NDN topologies: `name: _ radius=… angle=…` under [nodes], and `a:b …` under [links]."""

import re

from overlay.model.files.kappa import with_radii
from overlay.model.files.placed import Link, Placed, assemble, place, settle
from overlay.model.files.source import Source
from overlay.model.network import Network

_SECTION = re.compile(r"\[\s*(\w+)\s*\]")
_LINK = re.compile(r"([^\s:]+)\s*:\s*([^\s:=]+)(\s.*)?")


def is_minindn(source: Source) -> bool:
    return (
        re.search(r"^[^\S\n]*\[ *nodes *\]", source.text, re.MULTILINE | re.IGNORECASE) is not None
    )


def read_minindn(source: Source) -> Network:
    section = None
    nodes, links = [], []
    for number, text in enumerate(source.text.split("\n"), 1):
        line = re.sub(r"(^|\s)[#;].*", "", text).strip()
        if not line or line.startswith("```"):
            continue
        if heading := _SECTION.fullmatch(line):
            section = heading[1].lower()
        elif section == "nodes":
            if node := _node(source, number, line):
                nodes.append(node)
        elif section == "links":
            if not (link := _LINK.fullmatch(line)):
                raise source.error(number, f"expected a link such as a:b, not {line[:60]!r}")
            links.append(Link(number, link[1], link[2]))
    return assemble(source, settle(source, with_radii(source, nodes, "radius"), None), links)


def _node(source: Source, number: int, line: str) -> Placed | None:
    name, colon, rest = line.partition(":")
    if not colon:
        raise source.error(number, f"expected name: _ radius=… angle=…, not {line[:60]!r}")
    settings = {
        key.lower(): value.strip("\"'") for key, value in re.findall(r"([\w-]+)\s*=\s*(\S+)", rest)
    }
    radius, angle = settings.get("radius", ""), settings.get("angle", "")
    if "," in angle and "," not in radius:
        raise source.error(
            number, f"angle={angle[:40]!r} lists several angles, but only the plane is supported"
        )
    return place(source, number, name.strip(), radius, angle)
