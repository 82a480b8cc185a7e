"""Fixed shapes for an overlay. Node 0 is the source."""

from typing import Any

import networkx as nx

NAMES = ("ring", "line", "tree", "regular", "butterfly")
_BUTTERFLY = [(0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (1, 5), (4, 5), (2, 6), (4, 6)]

Edges = list[tuple[int, int]]


def named(name: str, receivers: int, seed: int) -> Edges:
    """`tree:K` has K children a node (2 by default); `regular:K` gives every node K neighbours (4)."""
    kind, _, given = name.partition(":")
    if kind not in NAMES or (given and (kind not in ("tree", "regular") or not given.isdecimal())):
        raise ValueError(
            f"no topology is called {name!r}; use ring, line, tree[:K], regular[:K] or butterfly"
        )
    nodes = receivers + 1
    if kind == "butterfly":
        return list(_BUTTERFLY)
    if kind == "regular":
        return _regular(int(given or min(4, receivers)), nodes, seed)
    if kind == "tree":
        children = max(1, int(given or 2))
        return [((node - 1) // children, node) for node in range(1, nodes)]
    line = [(node - 1, node) for node in range(1, nodes)]
    return [*line, (0, receivers)] if kind == "ring" and receivers > 1 else line


def receivers_in(edges: Edges) -> int:
    return max(map(max, edges))


def _regular(degree: int, nodes: int, seed: int) -> Edges:
    if not min(2, nodes - 1) <= degree < nodes or degree * nodes % 2:
        raise ValueError(f"no connected graph of {nodes} nodes gives each {degree} neighbours")
    while not nx.is_connected(graph := nx.random_regular_graph(degree, nodes, seed)):
        seed += 1
    return numbered(graph, 0)


def numbered(graph: "nx.Graph[Any]", source: object) -> Edges:
    """The edges, with nodes numbered outwards from the source, so that each has a lower neighbour."""
    numbers = {node: number for number, node in enumerate(nx.bfs_tree(graph, source))}
    if unreachable := [node for node in graph if node not in numbers]:
        raise ValueError(f"node {unreachable[0]!r} has no path to the source, {source!r}")
    pairs = {(numbers[one], numbers[other]) for one, other in graph.edges() if one != other}
    return sorted({(min(pair), max(pair)) for pair in pairs})
