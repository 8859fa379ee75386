"""GraphML, with the coordinates as the node attributes `theta` and `r` or `kappa`."""

import re
from collections.abc import Iterator
from xml.sax.saxutils import quoteattr

from overlay.model.files.listing import Listing
from overlay.model.files.source import MapError, Source
from overlay.model.files.xml_document import Document
from overlay.model.network import Network

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def graphml_listing(source: Source) -> Listing:
    return _GraphML(source).read()


def graphml_lines(network: Network) -> Iterator[str]:
    for name in network.names:
        if not name or _NOT_IN_XML.search(name):
            raise MapError(f"GraphML cannot hold the node name {name!r}")
    ids = [quoteattr(name) for name in network.names]
    yield '<?xml version="1.0" encoding="UTF-8"?>\n'
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n'
    for key in ("r", "theta"):
        yield f'  <key id="{key}" for="node" attr.name="{key}" attr.type="double"/>\n'
    yield '  <graph edgedefault="undirected">\n'
    for node, r, theta in zip(ids, network.r.tolist(), network.theta.tolist(), strict=True):
        data = f'<data key="r">{r}</data><data key="theta">{theta}</data>'
        yield f"    <node id={node}>{data}</node>\n"
    for u, v in zip(*network.links.T.tolist(), strict=True):
        yield f"    <edge source={ids[u]} target={ids[v]}/>\n"
    yield "  </graph>\n</graphml>\n"


class _GraphML(Document):
    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._values: dict[str, str] = {}
        """Of the latest node."""
        self._graphs = 0

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        if len(self.open) == 1 and tag != "graphml":
            self.refuse(f"this XML is <{tag}>, not GraphML or GEXF; export the graph as either")
        self._graphs += tag == "graph"
        if tag == "hyperedge" or self._graphs > 1:
            self.refuse("a map is one graph, without nested graphs or hyperedges")
        elif tag == "graph":
            self.listing.directed = attributes.get("edgedefault") == "directed"
        elif tag == "key":
            key, owner = attributes.get("id", ""), attributes.get("for", "all")
            heading = attributes.get("attr.name", key)
            self.listing.weighted |= owner == "edge" and heading.lower() == "weight"
            if owner in ("node", "all"):
                self.declare(key, heading)
        elif tag == "node":
            self._values = dict(self.defaults)
            self.listing.nodes.append(self.node(attributes, self._values))
        elif tag == "edge":
            self.add_link(attributes)

    def end(self, tag: str, attributes: dict[str, str]) -> None:
        parent, around = self.open[-1]
        if (parent, tag) == ("node", "data") and attributes.get("key") in self.headings:
            self._values[self.headings[attributes["key"]]] = self.text
        elif (parent, tag) == ("key", "default") and around.get("id") in self.headings:
            self.defaults[self.headings[around["id"]]] = self.text
