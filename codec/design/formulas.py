"""A code's sums as people read them, such as a + b(I+C^2)."""

from collections.abc import Iterable

from .circulants import kernel_text
from .errors import shown
from .network import Edge, Input, Network
from .shiftcode import ShiftCode, Terms

MAX_SHIFTS = 6
MAX_TERMS = 8
MAX_NAME = 24


def input_name(network: Network, given: Input) -> str:
    """A unit is m1, m2 and so on. An edge goes by the node it comes from, with #1, #2 if it has parallels."""
    if not isinstance(given, Edge):
        return f"m{network.units.index(given) + 1}"
    return shown(given.tail, MAX_NAME) + _parallel_mark(network, given)


def edge_name(network: Network, edge: Edge) -> str:
    return f"{shown(edge.tail, MAX_NAME)} -> {shown(edge.head, MAX_NAME)} {_parallel_mark(network, edge)}".strip()


def local_sum(network: Network, terms: Terms) -> str:
    return _sum((input_name(network, given), kernel) for given, kernel in terms.items())


def global_sum(code: ShiftCode, edge: Edge) -> str:
    return _sum((f"m{number}", kernel) for number, kernel in enumerate(code.global_kernel(edge), 1))


def is_coded(terms: Terms) -> bool:
    """Whether an edge does more than forward one input."""
    return sum(terms.values()) > 1


def _parallel_mark(network: Network, edge: Edge) -> str:
    return f"#{edge.key + 1}" if edge.key or edge._replace(key=1) in network.inputs(edge.head) else ""


def _sum(terms: Iterable[tuple[str, int]]) -> str:
    parts = [name + _factor(kernel) for name, kernel in terms if kernel]
    if len(parts) > MAX_TERMS:
        parts[MAX_TERMS - 1 :] = [f"{len(parts) - MAX_TERMS + 1} more"]
    return " + ".join(parts) or "0"


def _factor(kernel: int) -> str:
    if kernel == 1:
        return ""
    if kernel.bit_count() > MAX_SHIFTS:
        return f"*({kernel.bit_count()} shifts)"
    return f"*({kernel_text(kernel)})" if kernel.bit_count() > 1 else f"*{kernel_text(kernel)}"
