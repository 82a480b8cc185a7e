"""The networks of the literature."""

import re
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from math import comb

import networkx as nx

from .errors import DesignError, check_limit, quoted
from .network import MAX_RECEIVERS, MAX_UNITS, Multigraph, Network

NAMES = ("butterfly", "combination", "swirl")
MAX_SWIRL = 7  # swirl:W has 3^W - 2^W + 1 receivers


def butterfly() -> Network:
    """Two receivers whose second paths share the edge from c to d."""
    edges = [("s", "a"), ("s", "b"), ("a", "c"), ("b", "c"), ("c", "d")]
    return _with_receivers(edges, [("a", "d"), ("b", "d")], 2)


def combination(middle: int, units: int) -> Network:
    """s feeds r by `units` edges, r feeds u1 to u<middle>, and every `units` of those feed a receiver."""
    if not 1 <= units <= middle:
        raise DesignError(f"combination:N,K needs K from 1 to N, not {middle},{units}")
    check_limit("units", units, MAX_UNITS)
    check_limit("middle nodes", middle, MAX_RECEIVERS)
    check_limit(f"receivers of combination:{middle},{units}", comb(middle, units), MAX_RECEIVERS)
    layer = [f"u{number + 1}" for number in range(middle)]
    edges = [("s", "r")] * units + [("r", node) for node in layer]
    return _with_receivers(edges, combinations(layer, units), units)


def swirl(units: int) -> Network:
    """Neighbours in a ring of u feed a v, each v feeds two w, and each set of w with full flow a receiver."""
    if not 3 <= units <= MAX_SWIRL:
        raise DesignError(
            f"swirl:W needs W from 3 to {MAX_SWIRL}, since its receivers grow as 3^W; not {units}"
        )
    edges = [("s", f"u{index + 1}") for index in range(units)]
    edges += [
        (f"u{(index + step) % units + 1}", f"v{index + 1}") for index in range(units) for step in (0, 1)
    ]
    edges += [(f"v{index // 2 + 1}", f"w{index + 1}") for index in range(2 * units)]
    groups = filter(_has_full_flow, combinations(range(2 * units), units))
    return _with_receivers(edges, ([f"w{index + 1}" for index in group] for group in groups), units)


def by_name(text: str) -> Network:
    match = re.fullmatch(r"(\w+)(?::(\d{1,9})(?:,(\d{1,9}))?)?", text.replace(" ", "").lower(), re.ASCII)
    match match.groups() if match else None:
        case ("butterfly", None, None):
            return butterfly()
        case ("combination", str(middle), str(units)):
            return combination(int(middle), int(units))
        case ("swirl", str(units), None):
            return swirl(int(units))
    raise DesignError(f"no network is called {quoted(text)}; use butterfly, combination:N,K or swirl:W")


def _has_full_flow(group: Sequence[int]) -> bool:
    """Hall's condition on a ring: the v drawn on twice must alternate with those not drawn on at all."""
    draws = [sum(index // 2 == middle for index in group) for middle in range(len(group))]
    return all(one != other for one, other in pairwise(count for count in draws if count != 1))


def _with_receivers(edges: list[tuple[str, str]], groups: Iterable[Sequence[str]], units: int) -> Network:
    feeds = {f"t{number}": group for number, group in enumerate(groups, 1)}
    graph: Multigraph = nx.MultiDiGraph(
        edges + [(node, receiver) for receiver, group in feeds.items() for node in group]
    )
    return Network(graph, {"s": units}, dict.fromkeys(feeds, ("s",)))
