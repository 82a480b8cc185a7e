"""Reads GraphML, node-link JSON and edge lists. The content decides which, not the file's name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple
from xml.etree import ElementTree

import networkx as nx

from .edgelists import WEIGHTS, WEIGHTS_NOTE, clean, read_edge_list
from .errors import DesignError, check_limit, listed, quoted
from .network import MAX_EDGES, MAX_NAME, MAX_NODES, Graph
from .textfiles import StrPath, naming, parse_json, read_text

MAX_BYTES = 16 << 20
_PREAMBLE_LINES = 1000
_FENCE = re.compile(r"^```\w*$", re.MULTILINE)  # left over from pasting
_ROLES = {"source": "source", "sender": "source", "receiver": "receiver", "sink": "receiver"}
_OTHER_FORMAT = re.compile(
    r"^\s*(?:(?:strict\s+)?(?:di)?graph\b[^\n{]{0,200}\{|graph\s*\[|\*vertices\b)", re.I
)

Attributes = Mapping[str, Any]


class _Contents(NamedTuple):
    nodes: Sequence[tuple[str, Attributes]]
    edges: list[tuple[str, str]]
    attributes: Attributes
    directed: bool
    notes: list[str]


def read_graph(path: StrPath) -> Graph:
    """A multigraph, directed unless the file says otherwise. DesignError names the file and the cause.

    Nodes are strings, with a `role` of "source" or "receiver" where the file marks one. The graph's
    attribute `notes` lists what was passed over.
    """
    with naming(path):
        text = _FENCE.sub("", read_text(path, MAX_BYTES))
        lines = text.split("\n", _PREAMBLE_LINES)
        skipped = len(list(takewhile(_is_blank_or_comment, lines[:-1])))
        if (start := "\n".join(lines[skipped:]).lstrip()).startswith("<"):
            return _build(_graphml(start))
        if start.startswith(("{", "[")):
            return _build(_node_link(parse_json("\n" * skipped + start)))
        if _OTHER_FORMAT.match(start):
            raise DesignError(
                "DOT, GML and Pajek are not read; save it as GraphML, node-link JSON or an edge list"
            )
        edges, notes = read_edge_list(text)
        names = dict.fromkeys(name for edge in edges for name in edge)
        return _build(_Contents([(name, {}) for name in names], edges, {}, True, notes))


def _is_blank_or_comment(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith(("#", "//"))


def _look_alikes(names: Iterable[str]) -> list[str]:
    """Such names may be meant, as in a and A, so they only get a note."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        groups[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    alike = [name for group in groups.values() if len(group) > 1 for name in group]
    return [f"these names look alike, and are taken as different nodes: {listed(alike)}"] if alike else []


def _build(contents: _Contents) -> Graph:
    check_limit("nodes", len(contents.nodes), MAX_NODES)
    check_limit("edges", len(contents.edges), MAX_EDGES)
    if not contents.edges:
        raise DesignError("it has no edges")
    graph: Graph = nx.MultiDiGraph() if contents.directed else nx.MultiGraph()
    graph.graph["notes"] = contents.notes + _look_alikes(name for name, _ in contents.nodes)
    for name, attributes in contents.nodes:
        if name in graph or not 0 < len(name) <= MAX_NAME:
            raise DesignError(f"node {quoted(name)} needs a name of its own, of 1 to {MAX_NAME} characters")
        graph.add_node(name, **({"role": role} if (role := _role(attributes)) else {}))
    for tail, head in contents.edges:
        if unknown := [name for name in (tail, head) if name not in graph]:
            raise DesignError(
                f"the edge from {quoted(tail)} to {quoted(head)} has the unknown node {quoted(unknown[0])}"
            )
        graph.add_edge(tail, head)
    for key, role in (("receivers", "receiver"), ("source", "source")):
        value = contents.attributes.get(key, [])
        names = [clean(str(each)) for each in (value if isinstance(value, list) else str(value).split(","))]
        if unknown := [name for name in names if name not in graph]:
            # Published graphs also use `source` to say where the data came from.
            graph.graph["notes"].append(f"the graph's '{key}' is ignored, as {quoted(unknown[0])} is no node")
        else:
            graph.add_nodes_from(names, role=role)
    return graph


def _role(attributes: Attributes) -> str | None:
    for key, value in attributes.items():
        key, word = key.strip().lower().removeprefix("is_"), str(value).strip().lower()
        if key in ("role", "type", "kind") and word in _ROLES:
            return _ROLES[word]
        if key in _ROLES and word in ("true", "yes", "1"):
            return _ROLES[key]
    return None


def _node_link(document: Any) -> _Contents:
    links = document.get("edges", document.get("links")) if isinstance(document, dict) else None
    if not isinstance(links, list) or not isinstance(nodes := document.get("nodes", []), list):
        raise DesignError(
            "it is JSON, but not node-link: it needs lists called 'nodes' and 'edges' or 'links'"
        )
    records = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    names = [_json_name(record.get("id", record.get("name")), "a node's 'id'") for record in records]
    by_position = not any("id" in record for record in records)  # as older D3 files do

    def end(link: Any, key: str, place: int) -> str:
        value = (
            link.get(key)
            if isinstance(link, dict)
            else link[place]
            if isinstance(link, list) and link[1:]
            else None
        )
        if by_position and type(value) is int and 0 <= value < len(names):
            return names[value]
        return _json_name(value, f"an edge's '{key}'")

    edges = [(end(link, "source", 0), end(link, "target", 1)) for link in links]
    declared = list(zip(names, records, strict=True))
    declared = declared or [(name, {}) for name in dict.fromkeys(name for edge in edges for name in edge)]
    weighted = any(isinstance(link, dict) and WEIGHTS & link.keys() for link in links)
    attributes = document.get("graph") if isinstance(document.get("graph"), dict) else {}
    directed = str(document.get("directed")).lower() not in ("false", "0")
    return _Contents(declared, edges, attributes, directed, [WEIGHTS_NOTE] * weighted)


def _json_name(value: Any, what: str) -> str:
    if value is None or isinstance(value, dict | bool):
        raise DesignError(f"{what} is missing, or is no name or number")
    if isinstance(value, list):  # networkx writes a tuple so
        value = tuple(value)
    return clean(str(int(value) if isinstance(value, float) and value.is_integer() else value))


class _Plain(ElementTree.TreeBuilder):
    """Drops namespaces, and bounds the nesting."""

    depth = 0

    def start(self, tag: str, attrs: dict[str, str], /) -> ElementTree.Element:
        self.depth += 1
        check_limit("levels of XML", self.depth, 100)
        return super().start(tag.rpartition("}")[2], attrs)

    def end(self, tag: str, /) -> ElementTree.Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def _graphml(text: str) -> _Contents:
    """Read directly: networkx's reader merges parallel edges that share an id, and invents undeclared nodes."""
    if re.search("<!(?:ENTITY|ATTLIST)", text):
        raise DesignError("it declares XML entities or default attributes, which are refused")
    try:
        root = ElementTree.fromstring(text, ElementTree.XMLParser(target=_Plain()))
    except ElementTree.ParseError as error:
        raise DesignError(f"it is not valid XML: {error}") from None
    if root.tag != "graphml" or len(graphs := root.findall("graph")) != 1:
        raise DesignError("it is XML, but not GraphML with one graph")
    if root.find(".//hyperedge") is not None:
        raise DesignError("it has hyperedges, and a code needs plain edges")
    keys = {key.get("id"): key.get("attr.name") for key in root.iter("key")}

    def data(element: ElementTree.Element) -> Attributes:
        return {
            keys.get(each.get("key")) or each.get("key", ""): each.text or ""
            for each in element.findall("data")
        }

    nodes, links = list(root.iter("node")), list(root.iter("edge"))
    check_limit("nodes", len(nodes), MAX_NODES)
    ids = [clean(node.get("id", "")) for node in nodes]
    labels = [next(_labels(node, data(node)), "") for node in nodes]
    # yEd and igraph number the ids, and keep the names that people see as labels.
    generated = all(re.fullmatch(r"n\d+(::n\d+)*", each) for each in ids)
    names = (
        dict(zip(ids, labels, strict=True))
        if generated and all(labels) and len(set(labels)) == len(labels)
        else {}
    )
    ends = [(clean(link.get("source", "")), clean(link.get("target", ""))) for link in links]
    default = "false" if graphs[0].get("edgedefault", "").strip() == "undirected" else "true"
    return _Contents(
        [(names.get(each, each), data(node)) for each, node in zip(ids, nodes, strict=True)],
        [(names.get(tail, tail), names.get(head, head)) for tail, head in ends],
        data(graphs[0]),
        all(link.get("directed", default).strip() in ("true", "1") for link in links),
        [WEIGHTS_NOTE] * any(WEIGHTS & data(link).keys() for link in links),
    )


def _labels(node: ElementTree.Element, attributes: Attributes) -> Iterator[str]:
    texts = [attributes.get("name"), attributes.get("label"), node.findtext("data//NodeLabel")]
    return filter(None, (clean(text or "") for text in texts))
