"""Formats that list nodes and links as records: node-link JSON, GML and SNDlib's."""

import re
from typing import Any

import networkx as nx

from ..errors import DesignError, check_limit, quoted, shown
from ..network import MAX_EDGES, MAX_NODES
from .contents import Contents, ParsedLink, ParsedNode, clean, link_with

_SNDLIB_LINK = re.compile(r"\s*\S+\s+\(\s*(\S+)\s+(\S+)\s*\)\s+(\S+)")


def read_node_link(document: Any) -> Contents:
    links = document.get("edges", document.get("links")) if isinstance(document, dict) else None
    if not isinstance(links, list) or not isinstance(nodes := document.get("nodes", []), list):
        raise DesignError(
            "it is JSON, but not node-link: it needs lists called 'nodes' and 'edges' or 'links'"
        )
    check_limit("nodes", len(nodes), MAX_NODES)
    check_limit("edges", len(links), MAX_EDGES)
    records = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    ids = [_name(record.get("id", record.get("name")), "a node's 'id'") for record in records]
    by_position = not any("id" in record for record in records)  # as older D3 files do
    directed = str(document.get("directed")).lower() not in ("false", "0")

    def end(record: dict[str, Any], key: str) -> str:
        value = record.get(key)
        if by_position and type(value) is int and 0 <= value < len(ids):
            return ids[value]
        return _name(value, f"an edge's '{key}'")

    def link(record: Any) -> ParsedLink:
        if not isinstance(record, dict):
            values = record if isinstance(record, list) else []
            record = dict(zip(("source", "target", "weight"), values, strict=False))
        return link_with(end(record, "source"), end(record, "target"), directed, record)

    return Contents(
        list(map(link, links)),
        [ParsedNode(each, _label(record), record) for each, record in zip(ids, records, strict=True)],
        document["graph"] if isinstance(document.get("graph"), dict) else {},
    )


def read_gml(text: str, opening: int) -> Contents:
    """`opening` is the place after `graph [`."""
    for word, limit in (("node", MAX_NODES), ("edge", MAX_EDGES)):
        check_limit(f"{word}s", len(re.findall(rf"{word}\s*\[", text)), limit)
    try:
        # Published files repeat edges without declaring it, which networkx would refuse.
        graph = nx.parse_gml(f"{text[:opening]} multigraph 1 {text[opening:]}", label="id")
    except nx.NetworkXError as error:
        cause = re.sub(r"at \((\d+), \d+\)", r"on line \1", str(error).partition("\n")[0])
        raise DesignError(f"it is not valid GML: {shown(cause, 200)}") from None
    except (AttributeError, IndexError, RecursionError, TypeError, ValueError):
        raise DesignError("it is not valid GML: a node, an edge or a value is malformed") from None
    return Contents(
        [
            link_with(clean(str(tail)), clean(str(head)), graph.is_directed(), data)
            for tail, head, data in graph.edges(data=True)
        ],
        [ParsedNode(clean(str(node)), _label(data), data) for node, data in graph.nodes(data=True)],
        graph.graph,
        prefer_labels=True,
    )


def read_sndlib(text: str) -> Contents:
    """The links of the native format. A planning problem has no capacity installed, and then each counts as one."""
    _, _, rest = text.partition("\nLINKS (")
    section, closed, _ = rest.partition("\n)")
    if not closed:
        raise DesignError("it is SNDlib's format, without a whole LINKS section")
    lines = [line for line in section.split("\n") if line.partition("#")[0].strip()]
    check_limit("edges", len(lines), MAX_EDGES)
    links = []
    for line in lines:
        if not (found := _SNDLIB_LINK.match(line)):
            raise DesignError(f"{quoted(line.strip())} is not a link in SNDlib's format")
        links.append(
            ParsedLink(clean(found[1]), clean(found[2]), False, found[3] if found[3].strip("0.") else None)
        )
    return Contents(links)


def _label(record: dict[str, Any]) -> str:
    values = (record.get(key) for key in ("label", "name"))
    return next((clean(str(value)) for value in values if isinstance(value, str | int)), "")


def _name(value: Any, what: str) -> str:
    if value is None or isinstance(value, dict | bool):
        raise DesignError(f"{what} is missing, or is no name or number")
    if isinstance(value, list):  # networkx writes a tuple so
        value = tuple(value)
    return clean(str(int(value) if isinstance(value, float) and value.is_integer() else value))
