"""GML, which networkx parses."""

import re

from overlay.model.files.listing import Listing, Node, names_for
from overlay.model.files.placed import Link
from overlay.model.files.source import HEAD, Source
from overlay.system.extras import require

_START = re.compile(r'(?:\s|#.*+|\w++\s++(?:"[^"]*+"|[\d.]++))*+graph\s*\[')
"""Comments and settings, such as `Creator "yFiles"`, may stand before the graph."""


def is_gml(source: Source) -> bool:
    return _START.match(source.text, 0, HEAD) is not None


def gml_listing(source: Source) -> Listing:
    require("networkx", "reading GML")
    import networkx

    # networkx refuses parallel links unless the graph declares them, which few files do.
    text = re.sub(r"(?m)^[ \t]*multigraph[ \t]+[01][ \t]*$", "", source.text)
    text = _START.sub(r"\g<0> multigraph 1 ", text, count=1)
    try:
        graph = networkx.parse_gml(text, label=None)
    except MemoryError:
        raise
    except Exception as error:  # On damaged input, networkx raises errors of many types.
        raise source.error(None, f"cannot be read as GML: {str(error)[:200]}") from error
    attributes = [
        {str(key): str(value) for key, value in values.items()} for values in graph.nodes.values()
    ]
    names = names_for(list(map(str, graph)), [values.get("label", "") for values in attributes])
    name_of = dict(zip(graph, names, strict=True))
    return Listing(
        [Node(0, *node) for node in zip(names, attributes, strict=True)],
        [Link(0, name_of[one], name_of[other]) for one, other in graph.edges()],
        {heading: 0 for values in attributes for heading in values},
        directed=graph.is_directed(),
        weighted=any(
            values.get("weight", values.get("value", 1)) != 1
            for *_, values in graph.edges(data=True)
        ),
    )
