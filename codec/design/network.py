"""An acyclic multigraph with its sources and receivers, in one fixed order."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple, Self, TypeAlias

import networkx as nx

from .errors import MAX_LISTED, DesignError, check_limit, listed, quoted, shown
from .flows import Flows
from .orientation import forward, orient, outward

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
        unreached = sorted(set(whole) - reached, key=natural)
        whole.remove_nodes_from(unreached)
        self.notes: tuple[str, ...] = (
            (f"left out, as no source reaches them: {listed(unreached)}",) if unreached else ()
        )
        self.layers = _layers(whole)
        self.nodes = tuple(node for layer in self.layers for node in layer)
        place = {node: index for index, node in enumerate(self.nodes)}
        edges = (Edge(*edge) for edge in whole.edges(keys=True))
        self.edges = tuple(sorted(edges, key=lambda edge: (place[edge.tail], place[edge.head], edge.key)))
        self.sources = tuple(sorted(counts, key=natural))
        self.receivers = tuple(sorted(wanted, key=natural))
        self.units_of = {
            each: [Unit(each, number) for number in range(counts[each])] for each in self.sources
        }
        self.units = tuple(unit for units in self.units_of.values() for unit in units)
        self._wanted = wanted
        self._inputs: dict[str, list[Input]] = {node: [*self.units_of.get(node, ())] for node in self.nodes}
        self._outputs: dict[str, list[Edge]] = {node: [] for node in self.nodes}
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
        max-flow to a receiver. An undirected graph is first oriented away from the source, and `notes` says so.
        """
        if not graph.is_directed():
            oriented, start, ends, notes, bound = _oriented(graph, source, receivers, units)
            network = cls.multicast(oriented, start, ends, units)
            if len(network.units) < bound:
                notes.append(
                    f"other directions may allow more units than {len(network.units)}, but not over {bound}"
                )
            network.notes = (*notes, *network.notes)
            return network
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
    aliases = _aliases(graph)
    found += [aliases[name] for name in SOURCE_NAMES if name in aliases]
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


def _oriented(
    graph: Graph, source: Hashable | None, receivers: Iterable[Hashable] | None, units: int | None
) -> tuple[Multigraph, str, list[str], list[str], int]:
    """The directed graph, its source and receivers, notes, and a rate that no orientation can beat."""
    whole = _nodes_by_name(graph)
    arcs = sorted(
        (str(tail), str(head), 0)
        for one, other, data in graph.edges(data=True)
        for tail, head in ((one, other), (other, one))
        if data.get("tail", tail) == tail and tail != head
    )
    if not arcs:
        raise DesignError("there are no edges")
    root = (named_source(whole) or next(iter(whole))) if source is None else _known(whole, source, "source")
    order = outward(arcs, root, natural)
    notes = [f"the network is undirected, so its links are oriented away from {quoted(root)}"]
    if source is None and not marked(whole, "source"):
        notes[0] += ", which is taken as the source"
    if receivers is not None:
        ends = [_known(whole, receiver, "receiver") for receiver in receivers]
    elif not (ends := marked(whole, "receiver")):
        senders = {arc[0] for arc in forward(arcs, order)}
        ends = [node for node in order[1:] if node not in senders]
        notes.append(f"no receivers are named, so they are the nodes where the links end: {listed(ends)}")
    ends = sorted(set(ends), key=natural)
    _check_roles({root: units or 1}, {receiver: {root} for receiver in ends})
    chosen, bound = orient(arcs, order, ends, units or MAX_UNITS)
    whole.add_edges_from(arc[:2] for arc in chosen)
    if units and bound >= units > min(Flows(chosen, root).to(receiver, units)[0] for receiver in ends):
        raise DesignError(
            f"no orientation of the links was found that carries {units} units to every receiver; "
            "ask for fewer, or give the links directions"
        )
    return whole, root, ends, notes, bound


def _by_name(graph: Graph) -> Multigraph:
    if not graph.is_directed():
        raise DesignError("the graph is undirected; give every edge a direction, or use Network.multicast")
    whole = _nodes_by_name(graph)
    for tail, head in graph.edges():
        whole.add_edge(str(tail), str(head))
    return whole


def _nodes_by_name(graph: Graph) -> Multigraph:
    check_limit("nodes", len(graph), MAX_NODES)
    check_limit("edges", graph.number_of_edges(), MAX_EDGES)
    for name, count in Counter(map(str, graph)).items():
        if count > 1 or not 0 < len(name) <= MAX_NAME:
            raise DesignError(f"node {quoted(name)} needs a name of its own, of 1 to {MAX_NAME} characters")
    whole: Multigraph = nx.MultiDiGraph()
    for node, data in graph.nodes(data=True):
        whole.add_node(str(node), role=data.get("role"), alias=data.get("alias"))
    return whole


def _aliases(graph: Graph) -> dict[str, str]:
    """A file may give a node both an id and a label. One is its name, and the other finds it too."""
    pairs = [(str(data["alias"]), node) for node, data in graph.nodes(data=True) if data.get("alias")]
    uses = Counter(alias for alias, _ in pairs)
    return {alias: node for alias, node in pairs if uses[alias] == 1}


def _known(graph: Multigraph, node: object, role: str) -> str:
    if (name := str(node)) in graph:
        return name
    if found := _aliases(graph).get(name):
        return found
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
