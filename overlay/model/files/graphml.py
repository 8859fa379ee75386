"""GraphML, with the coordinates as the node attributes `theta` and `r` or `kappa`."""

import re
from collections.abc import Iterator
from xml.parsers import expat
from xml.sax.saxutils import quoteattr

from overlay.model.files.kappa import with_radii
from overlay.model.files.placed import Link, Placed, Radial, assemble, column_role, place, settle
from overlay.model.files.source import AngleUnit, MapError, Source
from overlay.model.network import Network

_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def is_graphml(source: Source) -> bool:
    return re.match(r"\s*<(\?xml|!|graphml)", source.text) is not None


def read_graphml(source: Source) -> Network:
    document = _Document(source)
    radial = document.radial()
    role = "kappa" if radial == "kappa" else "r"
    nodes: list[Placed] = []
    for line, name, own in document.nodes:
        values = document.defaults | own
        if node := place(source, line, name, values.get(role, ""), values.get("theta", ""), radial):
            nodes.append(node)
    nodes = with_radii(source, nodes, radial)
    return assemble(source, settle(source, nodes, document.unit), document.links)


def graphml_links(source: Source) -> tuple[list[str], list[Link]]:
    """The names and links of a document, which need not have coordinates."""
    document = _Document(source)
    return [name for _, name, _ in document.nodes], document.links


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


class _Document:
    """What a document says of nodes and links. Expat is used directly for its line numbers."""

    def __init__(self, source: Source) -> None:
        self.nodes: list[tuple[int, str, dict[str, str]]] = []
        self.links: list[Link] = []
        self.defaults: dict[str, str] = {}
        self.unit: AngleUnit | None = None
        self._source = source
        self._roles: dict[str, str] = {}
        self._headings: dict[str, str] = {}
        self._kappa_headings: set[str] = set()
        self._open: list[tuple[str, dict[str, str]]] = [("", {})]
        self._text: list[str] = []
        self._graphs = 0
        self._parser = expat.ParserCreate("utf-8", " ")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = lambda *_: self._refuse("XML entities are not supported")
        text = source.text.lstrip()
        self._lines_above = source.text.count("\n", 0, len(source.text) - len(text))
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            self._refuse(f"the XML is damaged: {expat.ErrorString(error.code)}")

    def radial(self) -> Radial:
        """Kappa counts only in a document that has no radii."""
        if "r" in self._headings or not self._kappa_headings:
            return "radius"
        if len(self._kappa_headings) > 1:
            raise self._source.error(None, "two node attributes could be kappa; rename one")
        return "kappa"

    @property
    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._lines_above

    def _refuse(self, reason: str) -> None:
        raise self._source.error(self._line, reason)

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        tag = qualified.rpartition(" ")[2]
        if len(self._open) == 1 and tag != "graphml":
            self._refuse(f"this XML is <{tag}>, not GraphML")
        self._open.append((tag, attributes))
        self._text.clear()
        self._graphs += tag == "graph"
        if tag == "hyperedge" or self._graphs > 1:
            self._refuse("a map is one graph, without nested graphs or hyperedges")
        elif tag == "key" and attributes.get("for", "all") in ("node", "all"):
            self._declare(attributes)
        elif tag == "node":
            self.nodes.append((self._line, attributes.get("id", ""), {}))
        elif tag == "edge":
            if not (attributes.get("source") and attributes.get("target")):
                self._refuse("an edge needs a source and a target")
            self.links.append(Link(self._line, attributes["source"], attributes["target"]))

    def _declare(self, key: dict[str, str]) -> None:
        heading = key.get("attr.name", key.get("id", ""))
        role, unit = column_role(heading)
        if role in ("r", "theta"):
            # networkx declares one attribute twice when its values are of two types.
            if self._headings.setdefault(role, heading) != heading:
                self._refuse(f"two node attributes could be {role}; rename one")
            self._roles[key.get("id", "")] = role
            self.unit = unit or self.unit
        elif role == "kappa":
            self._kappa_headings.add(heading)
            self._roles[key.get("id", "")] = role

    def _end(self, _: str) -> None:
        tag, attributes = self._open.pop()
        parent, parent_attributes = self._open[-1]
        if (parent, tag) == ("node", "data") and attributes.get("key") in self._roles:
            self.nodes[-1][2][self._roles[attributes["key"]]] = "".join(self._text).strip()
        elif (parent, tag) == ("key", "default") and parent_attributes.get("id") in self._roles:
            self.defaults[self._roles[parent_attributes["id"]]] = "".join(self._text).strip()
