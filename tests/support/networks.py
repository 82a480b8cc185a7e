"""Networks for the tests and the benchmark of code design."""

import random

import networkx as nx

from shiftcast.codec.design import Network


def random_network(seed, nodes=None, receivers=None, fan_in=None):
    """A DAG with parallel edges, edges from the source to receivers, and receivers that relay."""
    rng = random.Random(seed)
    nodes = nodes or rng.randint(8, 24)
    fan_in = fan_in or rng.randint(2, 4)
    reach = max(fan_in + 1, nodes // 4)
    graph = nx.MultiDiGraph()
    for head in range(1, nodes):
        graph.add_edges_from((max(0, head - rng.randint(1, reach)), head) for _ in range(fan_in))
    chosen = rng.sample(range(nodes // 3, nodes), receivers or rng.randint(2, nodes // 2))
    return Network.multicast(graph, 0, chosen)


def graph_of(text):
    """From words such as 's-a a-t'."""
    return nx.MultiDiGraph([tuple(word.split("-")) for word in text.split()])
