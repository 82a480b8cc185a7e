"""`--topology`: a named shape, or a user's graph file."""

from ...overlay.topology import Edges, named


def load_topology(topology: str, receivers: int, seed: int) -> Edges:
    """Node 0 is the source, and every other node has a neighbour with a lower number."""
    return named(topology, receivers, seed)
