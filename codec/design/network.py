"""An acyclic multigraph with its sources and receivers, in one fixed order."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple, Self, TypeAlias

import networkx as nx

from .errors import MAX_LISTED, DesignError, check_limit, listed, quoted, shown
from .flows import Flows

MAX_NODES = 20_000
MAX_EDGES = 100_000
MAX_RECEIVERS = 2_500
MAX_UNITS = 64
MAX_NAME = 200
SOURCE_NAMES = ("source", "s", "0")

Graph: TypeAlias = "nx.Graph[Any]"
Multigraph: TypeAlias = "nx.MultiDiGraph[str]"


class Edge(NamedTuple):
    """An edge carries one data unit a round. `key` counts parallel edges from 0."""

    tail: str
    head: str
    key: int = 0


class Unit(NamedTuple):
    """One of the data units that a source generates each round, counted from 0."""

    source: str
    number: int


Input: TypeAlias = Unit | Edge


class Network:
    """`units` says how many data units each source generates, and `demands` which sources each receiver wants.

    Nodes are known by `str(node)`. They are ordered by depth and then by name, so that the order of a file's
    lines never changes a code. Nodes that no source reaches are left out, and `notes` says so.
    """

    def __init__(self, graph: Graph, units: Mapping[Any, int], demands: Mapping[Any, Iterable[Any]]) -> None:
        whole = _by_name(graph)
        counts = {_known(whole, source, "source"): count for source, count in units.items()}
        wanted = {
            _known(whole, receiver, "receiver"): {str(source) for source in sources}
            for receiver, sources in demands.items()
        }
        _check_roles(counts, wanted)
        reached = _reached(whole, counts)
        if cut_off := [receiver for receiver in wanted if receiver not in reached]:
            raise DesignError(
                f"no path leads from the source to receiver {listed(cut_off)}: the max-flow is 0"
            )
        stray = sorted(set(whole) - reached, key=natural)
        whole.remove_nodes_from(stray)
        self.notes: tuple[str, ...] = (
            (f"left out, as no source reaches them: {listed(stray)}",) if stray else ()
        )
        self.layers = _layers(whole)
        self.nodes = tuple(node for layer in self.layers for node in layer)
        place = {node: index for index, node in enumerate(self.nodes)}
        edges = (Edge(*edge) for edge in whole.edges(keys=True))
        self.edges = tuple(sorted(edges, key=lambda edge: (place[edge.tail], place[edge.head], edge.key)))
        self.sources = tuple(sorted(counts, key=natural))
        self.receivers = tuple(sorted(wanted, key=natural))
        self.units = tuple(
            Unit(source, number) for source in self.sources for number in range(counts[source])
        )
        self._wanted = wanted
        self._inputs: dict[str, list[Input]] = {node: [] for node in self.nodes}
        self._outputs: dict[str, list[Edge]] = {node: [] for node in self.nodes}
        for unit in self.units:
            self._inputs[unit.source].append(unit)
        for edge in self.edges:
            self._inputs[edge.head].append(edge)
            self._outputs[edge.tail].append(edge)

    @classmethod
    def multicast(
        cls,
        graph: Graph,
        source: Hashable | None = None,
        receivers: Iterable[Hashable] | None = None,
        units: int | None = None,
    ) -> Self:
        """One source, all of whose units every receiver wants.

        The defaults are what the graph marks, or else its root and its sinks; and for `units`, the smallest
        max-flow to a receiver.
        """
        whole = _by_name(graph)
        root = _default_source(whole) if source is None else _known(whole, source, "source")
        if receivers is None:
            sinks = [node for node in _reached(whole, [root]) if not whole.out_degree(node) and node != root]
            receivers = marked(whole, "receiver") or sinks
        if not (demands := {receiver: [root] for receiver in receivers}):
            _layers(whole)
        draft = cls(whole, {root: 1 if units is None else units}, demands)
        most = min(len(draft.outputs(root)), MAX_UNITS)
        flows = Flows(draft.edges, root)
        sizes = {receiver: flows.to(receiver, units or most)[0] for receiver in draft.receivers}
        least = min(sizes.values())
        weakest = listed([receiver for receiver, size in sizes.items() if size == least])
        if units and least < units:
            raise DesignError(f"the max-flow to receiver {weakest} is {least}, too small for {units} units")
        network = cls(whole, {root: least}, demands)
        if least < max(sizes.values()):
            network.notes += (
                f"the max-flow to receiver {weakest} is only {least}, which sets the rate for all",
            )
        return network

    def inputs(self, node: str) -> Sequence[Input]:
        """What a node may combine: the units that it generates, then its incoming edges."""
        return self._inputs[node]

    def outputs(self, node: str) -> Sequence[Edge]:
        return self._outputs[node]

    def wanted(self, receiver: str) -> Sequence[Unit]:
        return [unit for unit in self.units if unit.source in self._wanted[receiver]]

    def graph(self) -> Multigraph:
        """A new networkx multigraph, with a `role` on each source and receiver."""
        graph: Multigraph = nx.MultiDiGraph()
        graph.add_nodes_from(self.nodes)
        graph.add_nodes_from(self.receivers, role="receiver")
        graph.add_nodes_from(self.sources, role="source")
        graph.add_edges_from((edge.tail, edge.head) for edge in self.edges)
        return graph


def natural(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts t2 before t10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", name))], name


def marked(graph: Graph, role: str) -> list[Any]:
    return [node for node in graph if graph.nodes[node].get("role") == role]


def named_source(graph: Graph) -> str | None:
    """The node that the graph marks as its source, or else the one with a source's usual name."""
    if len(found := marked(graph, "source")) > 1:
        raise DesignError(f"several nodes are marked as the source: {listed(found)}; name one")
    found += [node for name in SOURCE_NAMES for node in graph if node.lower() == name]
    return found[0] if found else None


def _default_source(graph: Multigraph) -> str:
    roots = [node for node in graph if graph.out_degree(node) and not graph.in_degree(node)]
    if len(roots) == 1 and not marked(graph, "source"):
        return roots[0]
    if (source := named_source(graph)) is not None:
        return source
    _layers(graph)
    raise DesignError(
        f"any of {listed(roots)} could be the source; name one" if roots else "there are no edges"
    )


def _by_name(graph: Graph) -> Multigraph:
    if not graph.is_directed():
        raise DesignError("the graph is undirected; a code needs a direction on every edge")
    check_limit("nodes", len(graph), MAX_NODES)
    check_limit("edges", graph.number_of_edges(), MAX_EDGES)
    for name, count in Counter(map(str, graph)).items():
        if count > 1 or not 0 < len(name) <= MAX_NAME:
            raise DesignError(f"node {quoted(name)} needs a name of its own, of 1 to {MAX_NAME} characters")
    whole: Multigraph = nx.MultiDiGraph()
    whole.add_nodes_from((str(node), {"role": graph.nodes[node].get("role")}) for node in graph)
    for tail, head in graph.edges():
        whole.add_edge(str(tail), str(head))
    return whole


def _known(graph: Multigraph, node: object, role: str) -> str:
    if (name := str(node)) in graph:
        return name
    close = get_close_matches(name[:MAX_NAME], list(graph), 1)
    advice = f"did you mean {quoted(close[0])}?" if close else f"the nodes are {listed(list(graph))}"
    raise DesignError(f"unknown node {quoted(name)} given as {role}; {advice}")


def _check_roles(counts: Mapping[str, int], wanted: Mapping[str, set[str]]) -> None:
    if not counts or not wanted:
        raise DesignError("a network needs a source, and a receiver that it reaches")
    if min(counts.values()) < 1:
        raise DesignError("a source generates at least one unit")
    check_limit("units", sum(counts.values()), MAX_UNITS)
    check_limit("receivers", len(wanted), MAX_RECEIVERS)
    for receiver, sources in wanted.items():
        if receiver in sources:
            raise DesignError(f"{quoted(receiver)} is the source, and cannot be its own receiver")
        if not sources or not sources <= counts.keys():
            raise DesignError(
                f"receiver {quoted(receiver)} must want some of the sources {listed(list(counts))}"
            )


def _reached(graph: Multigraph, sources: Iterable[str]) -> set[str]:
    return {node for source in sources for node in (source, *nx.descendants(graph, source))}


def _layers(graph: Multigraph) -> tuple[tuple[str, ...], ...]:
    try:
        return tuple(tuple(sorted(layer, key=natural)) for layer in nx.topological_generations(graph))
    except nx.NetworkXUnfeasible:
        loops = [{node} for node in nx.nodes_with_selfloops(graph)]
        knot = next(iter(loops), None) or max(nx.strongly_connected_components(graph), key=len)
        cycle = [shown(edge[0]) for edge in nx.find_cycle(graph.subgraph(knot), min(knot, key=natural))]
        way = [*cycle[:MAX_LISTED], *["..."] * (len(cycle) > MAX_LISTED), cycle[0]]
        raise DesignError(f"the network has a cycle, {' -> '.join(way)}; remove one of its edges") from None
