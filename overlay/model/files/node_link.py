"""Graphs as JSON: node-link, networkx's adjacency data, Cytoscape's, and the JSON Graph Format."""

import json
import re
import unicodedata
from collections.abc import Iterator
from typing import Any

from overlay.model.files.listing import Listing, Node, check_ends
from overlay.model.files.placed import Link
from overlay.model.files.source import Source

_START = re.compile(
    r'(?:\s|(?:```|//|#).*+)*+(?:\{\s*+(?:"[^"\n]*+"\s*+:|\}\s*+\Z)|\[\s*+(?:[{\[]|\]\s*+\Z))'
)
_NODE_KEYS = ("id", "key", "name", "label")
_END_KEYS = (("source", "target"), ("from", "to"), ("src", "dst"))

Record = dict[str, Any]


def is_json(source: Source) -> bool:
    return _START.match(source.text) is not None


def json_listing(source: Source) -> Listing:
    graph = _graph(source, _parsed(source))
    nodes = list(_nodes(source, graph.get("nodes", [])))
    key = next((key for key in _NODE_KEYS if all(key in node for node in nodes)), None)
    ids = [node[key] for node in nodes] if key else list(range(len(nodes)))
    names = [_name(source, node) for node in ids]
    links = list(_links(source, graph, ids))
    ends = [end for link in links for end in _ends(source, link)]
    if _are_places(source, ends, names):
        if len(set(names)) < len(names):
            names = list(map(str, range(len(names))))
        named = [names[end] for end in ends]
    elif len(set(names)) < len(names):
        raise source.error(None, f"two of its nodes have the same {key}")
    else:
        named = [_name(source, end) for end in ends]
    listing = Listing(
        [Node(0, name, _values(node)) for name, node in zip(names, nodes, strict=True)],
        [Link(0, *pair) for pair in zip(named[::2], named[1::2], strict=True)],
        {heading: 0 for node in nodes for heading in node},
        directed=graph.get("directed") is True,
        weighted=any(link.get("weight", link.get("value", 1)) != 1 for link in links),
    )
    if nodes:
        check_ends(source, listing, "JSON")
    return listing


def _parsed(source: Source) -> Any:
    try:
        return json.loads(source.text)
    except json.JSONDecodeError as error:
        raise source.error(error.lineno, f"the JSON is damaged: {error.msg}") from None
    except (RecursionError, ValueError):
        raise source.error(None, "the JSON is nested too deeply, or has a huge number") from None


def _graph(source: Source, document: Any) -> Record:
    """The object that holds the nodes and the links."""
    match document:
        case {"links": list()} | {"edges": list()} | {"nodes": list(), "adjacency": list()}:
            return dict(document)
        case {"elements": inner} | {"graph": {"nodes": _} as inner} | {"graphs": [inner]}:
            return {"directed": document.get("directed")} | _graph(source, inner)
        case [dict(), *_]:
            records = [_record(source, element) for element in document]
            return {
                "nodes": [record for record in records if not _end_keys(record)],
                "links": [record for record in records if _end_keys(record)],
            }
    raise source.error(
        None,
        'is JSON, but not one graph with "nodes" and "links" or "edges"; '
        "write it with networkx.node_link_data, or as a list of links",
    )


def _record(source: Source, element: Any) -> Record:
    """An element's fields, with those that some formats keep in an inner object."""
    if not isinstance(element, dict):
        raise source.error(None, f"expected a JSON object, not {json.dumps(element)[:60]}")
    inner = (element.get(key) for key in ("data", "attributes", "metadata"))
    return next((fields for fields in inner if isinstance(fields, dict)), {}) | element


def _nodes(source: Source, nodes: Any) -> Iterator[Record]:
    if isinstance(nodes, dict):
        yield from (_record(source, node) | {"id": key} for key, node in nodes.items())
    elif isinstance(nodes, list):
        yield from (_record(source, n) if isinstance(n, dict) else {"id": n} for n in nodes)
    else:
        raise source.error(None, 'its "nodes" must be a list')


def _links(source: Source, graph: Record, ids: list[Any]) -> Iterator[Record]:
    for key in ("links", "edges"):
        for link in graph[key] if isinstance(graph.get(key), list) else ():
            if isinstance(link, list) and len(link) in (2, 3):
                link = dict(zip(("source", "target", "weight"), link, strict=False))
            yield _record(source, link)
    if isinstance(lists := graph.get("adjacency"), list):
        if len(lists) != len(ids) or not all(isinstance(each, list) for each in lists):
            raise source.error(None, 'its "adjacency" must hold one list for each node')
        for node, neighbors in zip(ids, lists, strict=True):
            for neighbor in neighbors:
                link = _record(source, neighbor)
                yield link | {"source": node, "target": link.get("id")}


def _end_keys(link: Record) -> tuple[str, str] | None:
    return next((keys for keys in _END_KEYS if keys[0] in link and keys[1] in link), None)


def _ends(source: Source, link: Record) -> list[Any]:
    """The ids of a link's ends.

    d3 replaces each end by the node itself, once it has laid a graph out.
    """
    if not (keys := _end_keys(link)):
        raise source.error(None, f"the link {json.dumps(link)[:60]} needs a source and a target")
    return [
        next((end[key] for key in _NODE_KEYS if key in end), None) if isinstance(end, dict) else end
        for end in (link[keys[0]], link[keys[1]])
    ]


def _are_places(source: Source, ends: list[Any], names: list[str]) -> bool:
    """Whether links give their ends by place in the list of nodes, as early d3 and networkx do."""
    if not all(type(end) is int and 0 <= end < len(names) for end in ends):
        return False
    if set(map(str, ends)).issubset(names):
        return False
    if any(name.isdecimal() for name in names):
        source.note(None, "read the ends of links as places in the list of nodes, not as ids")
    return True


def _name(source: Source, node: Any) -> str:
    """A node's id as text.

    networkx writes a tuple as a list, and names it in round brackets elsewhere.
    """
    if node is None or node == "" or isinstance(node, dict):
        raise source.error(None, f"{json.dumps(node)[:60]} is not the name of a node")
    return unicodedata.normalize("NFC", str(tuple(node) if isinstance(node, list) else node))


def _values(node: Record) -> dict[str, str]:
    return {key: str(value) for key, value in node.items() if isinstance(value, str | int | float)}
