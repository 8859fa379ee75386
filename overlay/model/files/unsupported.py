"""Formats that are known by their signature and refused, each with a way to convert it."""

import re

from overlay.model.files.source import HEAD, Source, plain_suffix

_COMMENTS = r"(?:\s|[#%].*+|//.*+|```.*+|/\*(?s:.*?)\*/)*+"
_FIRST_FIELD = r"(?:[^\s,]++ |[^\t\n,]++[,\t])"
_AS_LINKS = "write its links as two names a line"
_GEPHI = "open it in Gephi and export it as GraphML"
_GRAPH6 = ("graph6 or sparse6", "convert it with networkx.read_graph6 or read_sparse6")
_SIF = ("Cytoscape SIF", "export it from Cytoscape as GraphML or JSON")

_SIGNATURES = (
    (
        "Graphviz DOT",
        "convert it with Graphviz's gv2gml",
        r"""(?i:strict\s+)?(?i:di)?(?i:graph)(?:\s+(?:"[^"]*"|[\w.]+))?\s*\{(?!\}|'[^']*':)""",
    ),
    ("a Mermaid diagram", _AS_LINKS, r"(?:graph|flowchart) (?:TD|TB|BT|LR|RL);?[ \t]*\n.*--"),
    ("a LEDA graph", "convert it with networkx.read_leda", r"LEDA\.GRAPH"),
    (
        "UCINET DL",
        _GEPHI,
        r"(?i:dl(?:[ \t]*\n|[\s,]+(?:n[rcm]?|format)\s*=|\s+n \d+\s+(?:format|labels|data)\b))",
    ),
    ("Netdraw VNA", _GEPHI, r"(?i:\*(?:node|tie) (?:data|properties))"),
    ("Tulip TLP", _GEPHI, r"\(tlp\s"),
    (*_GRAPH6, r">>(?:di)?(?:graph|sparse)6<<|(?=.*[?@~^`{}:])[:&]?[?-{}~]++\s*\Z"),
    (*_SIF, r"(?=\S)(?:\S++[ \t]++(?:pp|pd|interacts\w*+)[ \t]++(?!\{|\d++\.)\S.*+\s*+|\Z){20}"),
    ("a Stanford GraphBase graph", "convert it with GT-ITM's sgb2alt", r"\* GraphBase graph"),
    ("an SNDlib network", _AS_LINKS, r"\?SNDlib native format"),
    ("a SteinLib problem", _AS_LINKS, r"(?i:33D32945 STP|SECTION (?:Graph|Comment)\s*\n)"),
    ("a TSPLIB problem", _AS_LINKS, r"NAME ?:.*\n(?:COMMENT|TYPE) ?:"),
    ("an ndnSIM topology", "keep only the lines of its section `link`", r"router[ \t]*\n"),
    ("a REPETITA topology", _AS_LINKS, r"NODES \d+\s+label x y"),
    ("an ns-2 script", _AS_LINKS, r"(?:.*+\n)*?[ \t]*\$ns (?:du|sim)plex-link\s"),
    ("YAML", "write it as JSON", r"(?:---\s+)?(?:\w+:.*+\n\s*+)*?(?:nodes|links|edges):\s+[-\[]"),
    ("a list of CAIDA's ITDK", _AS_LINKS, r"(?:link L|node N)\d+:\s"),
    (
        "a list of CAIDA's AS links",
        "keep the second and third field of the lines that start with D",
        r"(?:[TM]\t.*+\n)++[DI]\t\d",
    ),
    (
        "a multiline adjacency list",
        "convert it with networkx.read_multiline_adjlist",
        rf"(?:{_FIRST_FIELD}0\n)*+{_FIRST_FIELD}\d++\n{_FIRST_FIELD}\{{[}}']",
    ),
)
_SUFFIXES = {
    **dict.fromkeys((".g6", ".s6", ".d6"), _GRAPH6),
    ".sif": _SIF,
}


def refuse_unsupported(source: Source) -> None:
    head = source.text[:HEAD]
    comments = re.match(_COMMENTS, head)
    assert comments
    body = head[comments.end() :]
    found = [(kind, way) for kind, way, signature in _SIGNATURES if re.match(signature, body)]
    if (suffix := plain_suffix(source.path)) in _SUFFIXES:
        found.append(_SUFFIXES[suffix])
    if found:
        kind, way = found[0]
        raise source.error(None, f"is {kind}, which is not supported; {way}")
