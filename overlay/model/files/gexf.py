"""GEXF of every version. Nodes and links are written alike in all, and little else is looked at.

networkx is not used, since it refuses mixed directions and many valid types and times.
"""

from typing import NoReturn

from overlay.model.files.listing import Listing, Node, labelled
from overlay.model.files.source import Source
from overlay.model.files.table import number_in
from overlay.model.files.xml_document import Document, xml_root


def is_gexf(source: Source) -> bool:
    return xml_root(source) == "gexf"


def gexf_listing(source: Source) -> Listing:
    document = _Gexf(source)
    return labelled(document.read(), document.labels)


class _Gexf(Document):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self.labels: dict[str, str] = {}
        self._nodes: list[tuple[Node, dict[str, str]]] = []
        """Those that are open, with their values. In a hierarchy a node holds others."""
        self._direction = ""

    def refuse(self, reason: str) -> NoReturn:
        raise self.source.error(None, f"cannot be read as GEXF: {reason}, at line {self.line}")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        parent, around = self.open[-1]
        if tag == "graph":
            self._direction = attributes.get("defaultedgetype", "")
        elif tag == "attribute" and around.get("class") == "node":
            self.declare(attributes.get("id", ""), attributes.get("title", ""))
        elif tag == "node":
            values = dict(self.defaults)
            self._nodes.append((self.node(attributes, values), values))
        elif tag == "edge":
            self.add_link(attributes)
            self.listing.directed |= attributes.get("type", self._direction) == "directed"
            self.listing.weighted |= number_in(attributes.get("weight", "1")) != 1
        elif (parent, tag) == ("attvalues", "attvalue") and self.open[-2][0] == "node":
            self._set(attributes)

    def end(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "node":
            node, _ = self._nodes.pop()
            self.listing.nodes.append(node)
            self.labels[node.name] = attributes.get("label", "")
        elif tag == "default" and self.open[-2][1].get("class") == "node":
            key = self.open[-1][1].get("id", "")
            if key in self.headings:
                self.defaults[self.headings[key]] = self.text

    def _set(self, attributes: dict[str, str]) -> None:
        """Set an attribute of the present node.

        A coordinate that changes with time keeps all its values, and so is no number.
        """
        # Version 1.0 has `id` where later ones have `for`.
        if not (heading := self.headings.get(attributes.get("for", attributes.get("id", "")))):
            return
        _, values = self._nodes[-1]
        value = attributes.get("value", "").strip()
        if values.get(heading) not in (None, value, self.defaults.get(heading)):
            value = f"{values[heading][:40]} and then {value}"
        values[heading] = value
