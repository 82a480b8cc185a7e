"""GraphML, read directly: networkx's reader merges parallel edges that share an id, and invents nodes."""

import re
from collections import Counter
from xml.etree import ElementTree

from ..errors import DesignError, check_limit
from ..network import MAX_EDGES, MAX_NODES
from .contents import CAPACITIES, Attributes, Contents, ParsedLink, ParsedNode, check_count, clean, link_with

MAX_DEPTH = 100
_LIMITS = {"node": MAX_NODES, "edge": MAX_EDGES}


class _Plain(ElementTree.TreeBuilder):
    """Drops namespaces, and stops at the limits."""

    def __init__(self) -> None:
        super().__init__()
        self._depth = 0
        self._seen: Counter[str] = Counter()

    def start(self, tag: str, attrs: dict[str, str], /) -> ElementTree.Element:
        tag = tag.rpartition("}")[2]
        self._depth += 1
        check_limit("levels of XML", self._depth, MAX_DEPTH)
        if tag in _LIMITS:
            self._seen[tag] += 1
            check_count(f"{tag}s", self._seen[tag], _LIMITS[tag])
        return super().start(tag, attrs)

    def end(self, tag: str, /) -> ElementTree.Element:
        self._depth -= 1
        return super().end(tag.rpartition("}")[2])


def read_graphml(text: str) -> Contents:
    root = _parse(text)
    if root.tag != "graphml" or len(graphs := root.findall("graph")) != 1:
        raise DesignError("it is XML, but not GraphML with one graph")
    if root.find(".//hyperedge") is not None:
        raise DesignError("it has hyperedges, and a code needs plain edges")
    keys = {key.get("id"): key.get("attr.name") or key.get("id", "") for key in root.iter("key")}
    defaults = {
        name: default
        for key in root.iter("key")
        if key.get("for") == "edge"
        and (name := keys[key.get("id")].lower()) in CAPACITIES
        and (default := key.findtext("default"))
    }
    directed = "false" if graphs[0].get("edgedefault", "").strip() == "undirected" else "true"

    def data(element: ElementTree.Element) -> Attributes:
        return {
            keys.get(each.get("key")) or each.get("key", ""): each.text or ""
            for each in element.findall("data")
        }

    def node(element: ElementTree.Element) -> ParsedNode:
        attributes = data(element)
        texts = [attributes.get("name"), attributes.get("label"), element.findtext("data//NodeLabel")]
        label = next(filter(None, (clean(text or "") for text in texts)), "")
        return ParsedNode(clean(element.get("id", "")), label, attributes)

    def link(element: ElementTree.Element) -> ParsedLink:
        tail, head = clean(element.get("source", "")), clean(element.get("target", ""))
        one_way = element.get("directed", directed).strip() in ("true", "1")
        return link_with(tail, head, one_way, {**defaults, **data(element)})

    return Contents(list(map(link, root.iter("edge"))), list(map(node, root.iter("node"))), data(graphs[0]))


def _parse(text: str) -> ElementTree.Element:
    if re.search("<!(?:ENTITY|ATTLIST)", text):
        raise DesignError("it declares XML entities or default attributes, which are refused")
    try:
        return ElementTree.fromstring(text, ElementTree.XMLParser(target=_Plain()))
    except ElementTree.ParseError as error:
        raise DesignError(f"it is not valid XML: {error}") from None
