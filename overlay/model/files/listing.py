"""What a graph file lists, whatever its format, and the graph or the network that this makes."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from overlay.model.files.kappa import with_radii
from overlay.model.files.placed import Link, assemble, column_role, place, radial_role, settle
from overlay.model.files.source import Source
from overlay.model.files.table import Row
from overlay.model.network import Graph, Network

MAX_ANNOUNCED_NODES = 20_000_000
"""Nodes that a header announces take no room, so the limits on a file do not bound them."""


class Node(NamedTuple):
    line: int
    """0 where it is not known."""
    name: str
    attributes: Mapping[str, str] = {}


@dataclass(slots=True)
class Listing:
    nodes: list[Node] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    """Their ends need not be among the nodes."""
    headings: dict[str, int] = field(default_factory=dict)
    """The names of the nodes' attributes, each with the line that declares it."""
    directed: bool = False
    weighted: bool = False

    @property
    def has_coordinates(self) -> bool:
        angles = self._headed("theta")
        return bool(self._headed("r") or self._headed("kappa")) and any(
            node.attributes.get(angle) for node in self.nodes for angle in angles
        )

    def graph(self) -> Graph:
        names = [node.name for node in self.nodes]
        names += (name for link in self.links for name in (link.one, link.other))
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        return Graph(numbers, [(numbers[link.one], numbers[link.other]) for link in self.links])

    def network(self, source: Source) -> Network:
        """The network of a listing that has coordinates."""
        role, radial = radial_role([column_role(heading)[0] for heading in self.headings])
        r, theta = self._heading(source, role), self._heading(source, "theta")
        placed = (
            place(source, line, name, values.get(r, ""), values.get(theta, ""), radial)
            for line, name, values in self.nodes
        )
        nodes = with_radii(source, [node for node in placed if node], radial)
        return assemble(source, settle(source, nodes, column_role(theta)[1]), self.links)

    def _headed(self, role: str) -> list[str]:
        return [heading for heading in self.headings if column_role(heading)[0] == role]

    def _heading(self, source: Source, role: str) -> str:
        heading, *others = self._headed(role)
        if others:
            raise source.error(
                self.headings[others[0]], f"two node attributes could be {role}; rename one"
            )
        return heading


def names_for(ids: Sequence[str], labels: Sequence[str]) -> list[str]:
    """The labels if they tell all nodes apart, and otherwise the ids."""
    names = [unicodedata.normalize("NFC", label.strip()) for label in labels]
    usable = len(set(names)) == len(ids) and all(name and name.isprintable() for name in names)
    return names if usable else list(ids)


def labelled(listing: Listing, labels: Mapping[str, str]) -> Listing:
    """The listing with its nodes renamed by `names_for`. `labels` are by id."""
    ends = (end for link in listing.links for end in (link.one, link.other))
    labels = {**dict.fromkeys(ends, ""), **labels}
    names = dict(zip(labels, names_for(list(labels), list(labels.values())), strict=True))
    return replace(
        listing,
        nodes=[node._replace(name=names[node.name]) for node in listing.nodes],
        links=[Link(line, names[one], names[other]) for line, one, other in listing.links],
    )


def listing_of_neighbors(nodes: list[Node], links: list[Link]) -> Listing:
    """The listing of a format that gives each node's neighbours.

    If all are mutual, each link counts once.
    """
    pairs = {(one, other) for _, one, other in links}
    mutual = sum((other, one) in pairs for _, one, other in links if one != other)
    if mutual == sum(one != other for _, one, other in links):
        return Listing(nodes, [link for link in links if link.one <= link.other])
    return Listing(nodes, links, directed=mutual > 0)


def check_ends(source: Source, listing: Listing, kind: str) -> None:
    """Refuse a link to a node that is not listed, in a format that lists them all."""
    names = {node.name for node in listing.nodes}
    for line, one, other in listing.links:
        for end in (one, other):
            if end not in names:
                raise source.error(line, f"as {kind}, it links {end[:60]!r}, which is not a node")


def link_in(source: Source, row: Row, one: int = 0, other: int = 1) -> Link:
    """The link between the nodes in these two columns."""
    line, fields = row
    if len(fields) > one and len(fields) > other and fields[one] and fields[other]:
        return Link(line, fields[one], fields[other])
    raise source.error(line, f"a link needs two nodes, but the line is {row.shown}")


def node_count(source: Source, line: int, text: str) -> int:
    if not text.isdecimal():
        raise source.error(line, f"expected a number of nodes, not {text[:40]!r}")
    if len(text) > 18 or int(text) > MAX_ANNOUNCED_NODES:
        raise source.error(
            line, f"announces {text[:40]} nodes, and the limit is {MAX_ANNOUNCED_NODES:,}"
        )
    return int(text)


def node_index(source: Source, line: int, text: str, count: int) -> int:
    """A node's index from 0, for a format that numbers its nodes from 1."""
    if not (text.isdecimal() and len(text) <= 18 and 1 <= int(text) <= count):
        raise source.error(line, f"expected a node from 1 to {count}, not {text[:40]!r}")
    return int(text) - 1
