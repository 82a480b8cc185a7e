"""The paper's Tables I to III: what it publishes, beside what running the codes gives."""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ..code import Code
from ..encoder import Encoder
from .binary import rank
from .construction import construct
from .named import combination
from .operations import Cost, ScalarMachine, ShiftMachine, VectorMachine, count, count_heaviest
from .randomised import Kind, SuccessRate, success_rate

# Table I asks for 2^m >= L + 2 >= |T|. This network has 35 receivers, and eta = omega = 4.
MIDDLE_NODES, UNITS, FIELD_BITS, LONG_BITS = 7, 4, 10, 36
PUBLISHED_RATES: dict[Kind, dict[int, float]] = {
    "shift": {16: 0.1055, 32: 0.5894, 64: 0.7031, 128: 0.9996},
    "permutation": {16: 0.0168, 32: 0.3358, 64: 0.9349, 128: 0.9998},
}
HEADER_UNITS, HEADER_LENGTHS = 32, (5, 13, 29)


class OperationsRow(NamedTuple):
    scheme: str
    published: Cost
    heaviest: Cost
    designed: Cost


class RatesRow(NamedTuple):
    kind: Kind
    message_length: int
    block_length: int
    published: float
    coding_node: SuccessRate
    every_node: SuccessRate


class HeadersRow(NamedTuple):
    scheme: str
    block_length: int
    formula: str
    published: int
    measured: int


def operations() -> Iterator[OperationsRow]:
    """Table I. The first three rows run one scalar solution in three ways."""
    m, long, units, network = FIELD_BITS, LONG_BITS, UNITS, combination(MIDDLE_NODES, UNITS)
    for scheme, machine, bits, degree, published in (
        (f"scalar over GF(2^{m})", ScalarMachine, m, m // 2, Cost(2 * units * m, units * (2 * m + 1))),
        (f"vector of {m} bits", VectorMachine, m, m // 2, Cost(2 * units * m - 1, 2 * units * m - 1)),
        (
            f"({m}, {m + 1}) shift, degree {m // 2}",
            ShiftMachine,
            m,
            m // 2,
            Cost(units * m / 2, units * (m + 1) / 2),
        ),
        (
            f"({long}, {long + 1}) shift, degree 1",
            ShiftMachine,
            long,
            1,
            Cost(units - 1, units * (long + 1) / 2),
        ),
    ):
        heaviest = count_heaviest(machine, bits + 1, degree, units, units)
        yield OperationsRow(scheme, published, heaviest, count(construct(network, bits + 1, degree), machine))


def rates(trials: int, seed: int) -> Iterator[RatesRow]:
    """Table II, under both readings of which nodes draw kernels."""
    network = combination(4, 2)
    for kind, published in PUBLISHED_RATES.items():
        for length, rate in published.items():
            short = length * 15 // 16
            coding_node, every_node = (
                success_rate(network, short, length, kind, trials=trials, seed=seed, every_node=every)
                for every in (False, True)
            )
            yield RatesRow(kind, short, length, rate, coding_node, every_node)


def headers(seed: int) -> Iterator[HeadersRow]:
    """Table III. A component of a global kernel is a sum of products of local kernels, and each scheme's
    kernels are closed under products. So its size is the dimension that random kernels span."""
    for length in HEADER_LENGTHS:
        for scheme, (formula, bits, draw) in _schemes(length, random.Random(seed)).items():
            spanned = rank((draw() for _ in range(2 * length * length + 64)), length * length)
            yield HeadersRow(scheme, length, formula, math.ceil(HEADER_UNITS * bits), HEADER_UNITS * spanned)
        packet = Encoder(Code(length, HEADER_UNITS, length - 1), b"").encode()
        yield HeadersRow(
            "shiftcast's packets", length, "omega L", HEADER_UNITS * length, 8 * len(packet.kernel)
        )


def _schemes(length: int, rng: random.Random) -> dict[str, tuple[str, float, Callable[[], int]]]:
    """The published size of a component, and a way to draw a local kernel as its bits."""
    places = range(length)

    def matrix(order: list[int]) -> int:
        return sum(1 << row * length + column for row, column in enumerate(order))

    def shift() -> int:
        amount = rng.randrange(length)
        return matrix([(place + amount) % length for place in places])

    return {
        "scalar": ("omega L", length, lambda: rng.getrandbits(length)),
        "circular-shift": ("omega L", length, shift),
        "permutation": (
            "order of omega L log2 L, or more",
            length * math.log2(length),
            lambda: matrix(rng.sample(places, length)),
        ),
        "vector": ("omega L^2", length * length, lambda: rng.getrandbits(length * length)),
    }
