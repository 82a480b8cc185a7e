"""What every format comes down to, and the graph that it makes."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from types import MappingProxyType
from typing import Any, NamedTuple

import networkx as nx

from ..errors import DesignError, check_limit, listed, quoted
from ..network import MAX_EDGES, MAX_NAME, MAX_NODES, MAX_UNITS, Graph

CAPACITIES = ("capacity", "bandwidth")
WEIGHTS_NOTE = (
    "edge weights are ignored, as they may be costs: an edge has unit capacity unless given a 'capacity'"
)

_ROLES = {"source": "source", "sender": "source", "receiver": "receiver", "sink": "receiver"}
_FLOAT = re.compile(r"[0-9]{1,15}\.0|[0-9](?:\.[0-9]{1,15})?[eE]\+0[0-9]")
# 1,000 is one or a thousand, depending on who wrote it.
_AMOUNT = re.compile(r"\+?[0-9]{1,20}(?:\.[0-9]{0,20}|,(?![0-9]{3}\b)[0-9]{1,20})?(?:[eE][-+]?[0-9]{1,2})?")
_GENERATED_ID = re.compile(r"n?\d+(?:::n\d+)*")

Attributes = Mapping[str, Any]


class ParsedNode(NamedTuple):
    id: str
    label: str = ""
    attributes: Attributes = MappingProxyType({})


class ParsedLink(NamedTuple):
    """Its ends are ids, and `capacity` is as the file has it."""

    tail: str
    head: str
    directed: bool = True
    capacity: str | None = None
    weighted: bool = False


class Contents(NamedTuple):
    """With no `nodes`, they are the ends of the links."""

    links: Sequence[ParsedLink]
    nodes: Sequence[ParsedNode] = ()
    attributes: Attributes = MappingProxyType({})
    notes: Sequence[str] = ()
    prefer_labels: bool = False  # even to ids that are words


def clean(name: str) -> str:
    """Names that look the same are the same, and so is a whole number that a spreadsheet made a float."""
    name = unicodedata.normalize("NFC", name.replace("\u200b", "").replace("\xa0", " ").strip())
    return str(int(float(name))) if _FLOAT.fullmatch(name) and float(name).is_integer() else name


def check_count(what: str, count: int, limit: int) -> None:
    """For a reader that stops at the limit, and so does not know the total."""
    if count > limit:
        raise DesignError(f"it has more {what} than the limit of {limit:,}")


def link_with(tail: str, head: str, directed: bool, attributes: Attributes) -> ParsedLink:
    given = {
        str(key).strip().lower(): str(value).strip() for key, value in attributes.items() if value is not None
    }
    capacity = next((given[key] for key in CAPACITIES if given.get(key)), None)
    return ParsedLink(tail, head, directed, capacity, capacity is None and bool(given.get("weight")))


def build(contents: Contents) -> Graph:
    links = contents.links
    check_limit("edges", len(links), MAX_EDGES)
    nodes = contents.nodes or list(map(ParsedNode, dict.fromkeys(end for link in links for end in link[:2])))
    check_limit("nodes", len(nodes), MAX_NODES)
    if not links:
        raise DesignError("it has no edges")
    directed = all(link.directed for link in links)
    graph: Graph = nx.MultiDiGraph() if directed else nx.MultiGraph()
    notes = graph.graph["notes"] = [*contents.notes, *[WEIGHTS_NOTE] * any(link.weighted for link in links)]
    names = _add_nodes(graph, nodes, contents.prefer_labels)
    notes += _look_alikes(graph)
    widths = _widths([link.capacity for link in links], notes)
    check_limit("edges, counting each unit of capacity,", sum(widths), MAX_EDGES)
    for link, width in zip(links, widths, strict=True):
        if unknown := [end for end in link[:2] if end not in names]:
            raise DesignError(
                f"the edge from {quoted(link.tail)} to {quoted(link.head)} has the unknown node {quoted(unknown[0])}"
            )
        tail, head = names[link.tail], names[link.head]
        for _ in range(width):
            graph.add_edge(tail, head, **({"tail": tail} if link.directed and not directed else {}))
    _mark(graph, contents.attributes, {name: name for name in graph} | names)
    return graph


def _add_nodes(graph: Graph, nodes: Sequence[ParsedNode], prefer_labels: bool) -> dict[str, str]:
    """The name of each id. Tools number their ids, and keep the names that people see as labels."""
    by_label = prefer_labels or all(_GENERATED_ID.fullmatch(node.id) for node in nodes)
    usable = [node.label if len(node.label) <= MAX_NAME // 2 else "" for node in nodes]
    uses = Counter(label or node.id for node, label in zip(nodes, usable, strict=True))
    names: dict[str, str] = {}
    for node, label in zip(nodes, usable, strict=True):
        name = node.id if not (by_label and label) else label if uses[label] == 1 else f"{label} ({node.id})"
        if node.id in names or name in graph or not 0 < len(name) <= MAX_NAME:
            raise DesignError(
                f"node {quoted(node.id)} needs a name of its own, of 1 to {MAX_NAME} characters"
            )
        names[node.id] = name
        graph.add_node(name, **({"role": role} if (role := _role(node.attributes)) else {}))
        if other := {node.id, label} - {name, ""}:
            graph.nodes[name]["alias"] = node.id if node.id in other else label
    return names


def _look_alikes(names: Iterable[str]) -> list[str]:
    """Such names may be meant, as in a and A, so they only get a note."""
    groups: dict[str, list[str]] = defaultdict(list)
    for name in names:
        groups[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(name)
    alike = [name for group in groups.values() if len(group) > 1 for name in group]
    return [f"these names look alike, and are taken as different nodes: {listed(alike)}"] if alike else []


def _widths(capacities: Sequence[str | None], notes: list[str]) -> list[int]:
    """How many parallel edges each link is. Small whole numbers count as they are; rates are scaled down."""
    given = sorted({capacity for capacity in capacities if capacity is not None})
    if odd := [capacity for capacity in given if not _AMOUNT.fullmatch(capacity)]:
        notes.append(
            f"capacities are ignored, as {quoted(odd[0])} is no plain number: every link is one edge"
        )
        return [1] * len(capacities)
    amounts = {capacity: Fraction(capacity.replace(",", ".")) for capacity in given}
    unit = _unit([amount for amount in amounts.values() if amount])
    widths = {capacity: min(amount // unit, MAX_UNITS) for capacity, amount in amounts.items()}
    if set(widths.values()) - {1} or unit != 1:
        exact = all(widths[capacity] * unit == amount for capacity, amount in amounts.items())
        notes.append(
            f"each {float(unit):.12g} of capacity is taken as one edge"
            + ("" if exact else f", rounding down, and up to {MAX_UNITS} a link")
            + ("; a link with none given is one edge" if None in capacities else "")
        )
    return [1 if capacity is None else widths[capacity] for capacity in capacities]


def _unit(amounts: Sequence[Fraction]) -> Fraction:
    scale = math.lcm(*(amount.denominator for amount in amounts))
    if scale == 1 and max(amounts, default=0) <= MAX_UNITS:
        return Fraction(1)
    common = Fraction(math.gcd(*(int(amount * scale) for amount in amounts)), scale)
    return common if max(amounts) <= common * MAX_UNITS else min(amounts)


def _role(attributes: Attributes) -> str | None:
    for key, value in attributes.items():
        key, word = key.strip().lower().removeprefix("is_"), str(value).strip().lower()
        if key in ("role", "type", "kind") and word in _ROLES:
            return _ROLES[word]
        if key in _ROLES and word in ("true", "yes", "1"):
            return _ROLES[key]
    return None


def _mark(graph: Graph, attributes: Attributes, names: Mapping[str, str]) -> None:
    for key, role in (("receivers", "receiver"), ("source", "source")):
        value = attributes.get(key, [])
        given = [clean(str(each)) for each in (value if isinstance(value, list) else str(value).split(","))]
        if unknown := [name for name in given if name not in names]:
            # Published graphs also use `source` to say where the data came from.
            graph.graph["notes"].append(f"the graph's '{key}' is ignored, as {quoted(unknown[0])} is no node")
        else:
            graph.add_nodes_from((names[name] for name in given), role=role)
