"""`--topology`: a named shape, or a user's graph file."""

import os

from ...overlay.membership.topology import NAMES, Edges, named, numbered
from ..text import printable


def load_topology(topology: str, receivers: int, seed: int) -> Edges:
    """Node 0 is the source, and every other node has a neighbour with a lower number."""
    if topology.partition(":")[0] in NAMES:
        return named(topology, receivers, seed)
    if not os.path.lexists(topology):
        raise ValueError(
            f"no topology or file is called '{printable(topology)}'; "
            "use ring, line, tree[:K], regular[:K], butterfly or a graph file"
        )
    import networkx as nx

    from ...codec.design.graphfiles import read_topology
    from ...codec.design.network import Graph, named_source

    # Links work both ways, so directions and repeated edges do not count, and cycles are welcome.
    graph: Graph = nx.Graph(read_topology(topology))
    try:
        edges = numbered(graph, named_source(graph) or next(iter(graph)))
    except ValueError as error:
        raise ValueError(f"{printable(topology)}: {error}") from None
    if not edges:
        raise ValueError(f"{printable(topology)}: it has no edge between two nodes")
    return edges
