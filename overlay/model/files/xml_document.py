"""What the readers of GraphML and GEXF share. Expat is used directly for its line numbers."""

import re
from abc import ABC, abstractmethod
from typing import NoReturn
from xml.parsers import expat

from overlay.model.files.listing import Listing, Node
from overlay.model.files.placed import Link, column_role
from overlay.model.files.source import HEAD, Source

_ROOT = re.compile(
    r"(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>]*>)*+<(?:[\w.-]++:)?([\w.-]++)[\s/>]", re.DOTALL
)


def xml_root(source: Source) -> str | None:
    """The name of the first element, if the file starts with one."""
    root = _ROOT.match(source.text, 0, HEAD)
    return root[1] if root else None


def is_xml(source: Source) -> bool:
    """Whether the file is XML.

    A node may be named `<a>`, so an unknown element counts only if the file closes it.
    """
    if re.match(r"\s*<(\?xml|!|graphml)", source.text):
        return True
    root = xml_root(source)
    return root is not None and source.text[-HEAD:].rstrip().endswith(f"/{root}>")


class Document(ABC):
    """Collects nodes, links and coordinates from the elements that a subclass knows."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.listing = Listing()
        self.headings: dict[str, str] = {}
        """Of the attributes that hold coordinates, by their keys."""
        self.defaults: dict[str, str] = {}
        self.open: list[tuple[str, dict[str, str]]] = [("", {})]
        """The elements around the present one, with their attributes."""
        self._text: list[str] = []
        self._lines_above = 0
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        self._parser.EntityDeclHandler = lambda *_: self.refuse("XML entities are not supported")

    def read(self) -> Listing:
        text = self.source.text.lstrip()
        self._lines_above = self.source.text.count("\n", 0, len(self.source.text) - len(text))
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            self.refuse(f"the XML is damaged: {expat.ErrorString(error.code)}")
        return self.listing

    @abstractmethod
    def start(self, tag: str, attributes: dict[str, str]) -> None: ...

    @abstractmethod
    def end(self, tag: str, attributes: dict[str, str]) -> None: ...

    @property
    def line(self) -> int:
        return self._parser.CurrentLineNumber + self._lines_above

    @property
    def text(self) -> str:
        """The text of the element which has just ended."""
        return "".join(self._text).strip()

    def refuse(self, reason: str) -> NoReturn:
        raise self.source.error(self.line, reason)

    def declare(self, key: str, heading: str) -> None:
        """Take note of a node attribute, if it is a coordinate."""
        if column_role(heading)[0] in ("r", "kappa", "theta"):
            # networkx declares one attribute twice when its values are of two types.
            self.listing.headings.setdefault(heading, self.line)
            self.headings[key] = heading

    def node(self, attributes: dict[str, str], values: dict[str, str]) -> Node:
        if not attributes.get("id"):
            self.refuse("the node has no name")
        return Node(self.line, attributes["id"], values)

    def add_link(self, attributes: dict[str, str]) -> None:
        if not (attributes.get("source") and attributes.get("target")):
            self.refuse("an edge needs a source and a target")
        self.listing.links.append(Link(self.line, attributes["source"], attributes["target"]))

    def _start(self, qualified: str, attributes: dict[str, str]) -> None:
        tag = qualified.rpartition(":")[2]
        self._text.clear()
        self.start(tag, attributes)
        self.open.append((tag, attributes))

    def _end(self, _: str) -> None:
        self.end(*self.open.pop())
