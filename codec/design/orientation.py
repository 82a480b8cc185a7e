"""Directions for the links of an undirected network, with no cycle.

An orientation is an order of the nodes, source first. Finding the best is hard in general, so a few are tried:
outward by distance, the same with the receivers last, and then orders that follow disjoint paths to one
receiver after another.
"""

import heapq
import math
import random
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any, TypeAlias

import networkx as nx

from .flows import Flows

MAX_TRIES = 40
MAX_WORK = 5_000_000  # arcs times receivers times units, over all tries

# A way in which a link may be used. An undirected link gives two.
Arc: TypeAlias = tuple[str, str, int]


def outward(
    arcs: Sequence[Arc], source: str, key: Callable[[str], Any], last: Container[str] = ()
) -> list[str]:
    """The nodes that the source reaches, nearest first, but through one of `last` only when no other way is left."""
    graph: nx.DiGraph[str] = nx.DiGraph(arc[:2] for arc in arcs)
    graph.add_node(source)
    result, seen, waiting = [], {source}, [(False, 0, key(source), source)]
    while waiting:
        _, depth, _, node = heapq.heappop(waiting)
        result.append(node)
        for other in graph[node].keys() - seen:
            seen.add(other)
            heapq.heappush(waiting, (other in last, depth + 1, key(other), other))
    return result


def forward(arcs: Sequence[Arc], order: Sequence[str]) -> list[Arc]:
    place = {node: index for index, node in enumerate(order)}
    return [arc for arc in arcs if arc[0] in place and place[arc[0]] < place[arc[1]]]


def orient(
    arcs: Sequence[Arc], order: Sequence[str], receivers: Sequence[str], most: int
) -> tuple[list[Arc], int]:
    """The arcs of the best orientation found, and a rate, up to `most`, that none can beat. `order` is outward."""
    source = order[0]
    reached = set(order)
    arcs = [arc for arc in arcs if arc[0] in reached]
    bound = _rate(arcs, source, receivers, most)
    simple = [forward(arcs, each) for each in (order, outward(arcs, source, str, set(receivers)))]
    rate, best = max(
        ((_rate(each, source, receivers, bound), each) for each in simple), key=lambda pair: pair[0]
    )
    for turn in _turns(receivers, min(MAX_TRIES, MAX_WORK // (len(arcs) * len(receivers) * bound + 1))):
        if rate == bound:
            break
        # When the bound is out of reach, paths that aim at it only get in the way of fewer.
        for aim in sorted({rate + 1, bound}, reverse=True):
            other = forward(arcs, _along_paths(arcs, order, turn, aim))
            if (found := _rate(other, source, receivers, bound)) > rate:
                best, rate = other, found
                break
    return best, bound


def _rate(arcs: Sequence[Arc], source: str, receivers: Sequence[str], most: int) -> int:
    flows = Flows(arcs, source)
    for receiver in receivers:
        most = flows.to(receiver, most)[0]
    return most


def _turns(receivers: Sequence[str], count: int) -> Iterator[list[str]]:
    rng, turn = random.Random(0), list(receivers)
    for _ in range(min(count, math.factorial(min(len(turn), 5)))):
        yield turn
        turn = rng.sample(turn, len(turn))


def _along_paths(arcs: Sequence[Arc], order: Sequence[str], receivers: Sequence[str], rate: int) -> list[str]:
    source, place = order[0], {node: index for index, node in enumerate(order)}
    fixed: nx.DiGraph[str] = nx.DiGraph()
    fixed.add_node(source)
    for receiver in receivers:
        after = _descendants(fixed, place)
        allowed = [arc for arc in arcs if not after.get(arc[1], 0) >> place[arc[0]] & 1 and arc[1] != source]
        paths: nx.MultiDiGraph[str] = nx.MultiDiGraph(
            allowed[number][:2] for number in sorted(Flows(allowed, source).to(receiver, rate)[1])
        )
        while not nx.is_directed_acyclic_graph(paths):  # a flow may go round in circles, which carry nothing
            paths.remove_edges_from(nx.find_cycle(paths))
        fixed.add_nodes_from(paths)
        for tail, head in paths.edges():
            if not nx.has_path(fixed, head, tail):
                fixed.add_edge(tail, head)
    first = list(nx.lexicographical_topological_sort(fixed, place.__getitem__))
    return first + [node for node in order if node not in fixed]


def _descendants(graph: "nx.DiGraph[str]", place: dict[str, int]) -> dict[str, int]:
    """For each node, a bit for itself and for each node that it reaches."""
    bits: dict[str, int] = {}
    for node in reversed(list(nx.topological_sort(graph))):
        bits[node] = 1 << place[node]
        for successor in graph[node]:
            bits[node] |= bits[successor]
    return bits
