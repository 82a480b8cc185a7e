"""Graphviz's DOT. pydot parses it, and this follows its subgraphs and defaults, which networkx would drop."""

import re
from collections.abc import Mapping
from itertools import product
from typing import Any

from ..errors import DesignError
from ..network import MAX_EDGES
from .contents import Attributes, Contents, ParsedLink, ParsedNode, check_count, clean, link_with

# pydot takes some tenths of a millisecond for a token, and twice that for each subgraph around it.
MAX_TOKENS = 50_000
_TOKEN = re.compile(r'(/\*.*?(?:\*/|\Z)|//[^\n]*|#[^\n]*)|"(?:[^"\\]|\\.)*+"?|[\w.]+|-[->]|\S', re.S)
_ID = re.compile(r'"((?:[^"\\]|\\.)*)"|<.*>|[^:]*', re.S)  # a port may follow

# pydot's own form of a graph, a node or an edge. Only in that form does it give a subgraph at an edge's end.
_Record = Mapping[str, Any]


def read_dot(text: str) -> Contents:
    from pydot.dot_parser import GraphParser
    from pyparsing import ParseBaseException

    operators = _edge_operators(text)
    try:
        # graph_from_dot_data would print its errors, and pass over whatever follows a stray brace.
        graphs = list(GraphParser.parser.parse_string(text, parse_all=True))
    except ParseBaseException as error:
        raise DesignError(
            f"it is not valid DOT, on line {error.lineno} or in the braces that open there"
        ) from None
    except (AssertionError, RecursionError, TypeError, ValueError):
        raise DesignError("it is not valid DOT: a statement is malformed") from None
    if len(graphs) != 1:
        raise DesignError(f"it holds {len(graphs)} graphs; keep one")
    top = graphs[0].obj_dict
    directed = top["type"] == "digraph"
    if (wrong := "--" if directed else "->") in operators:
        raise DesignError(
            f"it is not valid DOT: a {top['type']} cannot have '{wrong}', as on line {operators[wrong]}"
        )
    reader = _Reader(directed)
    reader.follow(top, {"node": {}, "edge": {}, "graph": (attributes := _attributes(top))})
    links = reader.links
    if top["strict"]:
        links = list({link[:2] if link.directed else frozenset(link[:2]): link for link in links}.values())
    nodes = [ParsedNode(name, _label(name, given), given) for name, given in reader.nodes.items()]
    return Contents(links, nodes, attributes, prefer_labels=True)


def _edge_operators(text: str) -> dict[str, int]:
    """The first line with each of -- and ->. Refuses a file that would take minutes to parse."""
    lines: dict[str, int] = {}
    depth = work = 0
    for token in _TOKEN.finditer(text):
        depth = max(0, depth + (token[0] == "{") - (token[0] == "}"))
        work += 1 << max(0, depth - 1)
        if work > MAX_TOKENS:
            raise DesignError(
                f"it is past the limit for DOT of {MAX_TOKENS:,} tokens, which count twice for each subgraph "
                "around them; save it as GraphML or an edge list"
            )
        if token[0] in ("--", "->") and token[0] not in lines:
            lines[token[0]] = text.count("\n", 0, token.start()) + 1
    return lines


class _Reader:
    def __init__(self, directed: bool) -> None:
        self._directed = directed
        self.nodes: dict[str, dict[str, str]] = {}
        self.links: list[ParsedLink] = []

    def follow(self, graph: _Record, defaults: dict[str, dict[str, str]]) -> list[str]:
        """Takes in the statements in their order, and returns the nodes that they name."""
        statements = [
            each
            for kind in ("nodes", "edges", "subgraphs")
            for group in graph[kind].values()
            for each in group
        ]
        named = []
        for statement in sorted(statements, key=lambda each: each["sequence"]):
            if statement["type"] == "edge":
                tails, heads = (self._ends(end, defaults) for end in statement["points"])
                check_count("edges", len(self.links) + len(tails) * len(heads), MAX_EDGES)
                attributes = defaults["edge"] | _attributes(statement)
                self.links += [self._link(*ends, attributes) for ends in product(tails, heads)]
                named += tails + heads
            elif statement["type"] != "node":
                named += self._ends(statement, defaults)
            elif statement["name"] in defaults:
                defaults[statement["name"]].update(_attributes(statement))
            else:
                named += self._ends(statement["name"], defaults)
                self.nodes[named[-1]].update(_attributes(statement))
        return list(dict.fromkeys(named))

    def _ends(self, end: str | _Record, defaults: dict[str, dict[str, str]]) -> list[str]:
        if not isinstance(end, str):
            return self.follow(end, {kind: dict(values) for kind, values in defaults.items()})
        self.nodes.setdefault(name := _unquoted(end), dict(defaults["node"]))
        return [name]

    def _link(self, tail: str, head: str, attributes: Attributes) -> ParsedLink:
        way = attributes.get("dir", "forward" if self._directed else "none")
        ends = (head, tail) if way == "back" else (tail, head)
        return link_with(*ends, way in ("forward", "back"), attributes)


def _attributes(record: _Record) -> dict[str, str]:
    return {_unquoted(key): _unquoted(value or "true") for key, value in record["attributes"].items()}


def _unquoted(text: str) -> str:
    found = _ID.match(text)
    assert found  # the pattern also matches nothing
    return clean(found[0] if found[1] is None else found[1].replace('\\"', '"'))


def _label(name: str, attributes: Attributes) -> str:
    """HTML and records are layouts rather than names."""
    label = attributes.get("label", "")
    if label.startswith("<") or "record" in attributes.get("shape", ""):
        return ""
    return " ".join(re.sub(r"\\[nlr]", " ", label.replace("\\N", name)).split())
