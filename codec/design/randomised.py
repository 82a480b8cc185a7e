"""Section V: random circular-shift and permutation codes, for any block length."""

import math
import random
from collections.abc import Iterator
from operator import xor
from statistics import NormalDist
from typing import Literal, NamedTuple, TypeAlias

from .binary import from_columns, rank
from .errors import DesignError, check_limit
from .fractional import FractionalCode, check_lengths
from .network import Edge, Input, Network

Kind: TypeAlias = Literal["shift", "permutation"]

MAX_TRIALS = 1_000_000
MAX_BITS = 8192  # in all the source's blocks together
MAX_WORK = 10_000_000_000  # XORs of a column: some minutes


class SuccessRate(NamedTuple):
    """`low` to `high` is Wilson's 95% confidence interval."""

    successes: int
    trials: int
    rate: float
    low: float
    high: float


class _Draw(NamedTuple):
    """The columns of G_s, and each kernel that is not zero as the input position of every output bit."""

    source: list[int]
    kernels: dict[Edge, dict[Input, list[int]]]


def random_code(
    network: Network,
    message_length: int,
    block_length: int,
    kind: Kind = "shift",
    *,
    seed: int = 0,
    every_node: bool = False,
) -> FractionalCode:
    """A uniform source matrix, and kernels uniform over zero and the shifts or the permutations.

    A node with one input forwards it, unless `every_node` has it draw as well. The code may be no solution.
    """
    _check(network, message_length, block_length, kind)
    draw = next(_draws(network, message_length, block_length, kind, seed, every_node))
    kernels = {
        edge: {given: from_columns([1 << at for at in order], block_length) for given, order in terms.items()}
        for edge, terms in draw.kernels.items()
    }
    source = from_columns(draw.source, len(network.units) * message_length)
    return FractionalCode(network, message_length, block_length, {network.sources[0]: source}, kernels)


def success_rate(
    network: Network,
    message_length: int,
    block_length: int,
    kind: Kind = "shift",
    *,
    trials: int = 1000,
    seed: int = 0,
    every_node: bool = False,
) -> SuccessRate:
    """How many of `trials` codes like those of `random_code` are solutions."""
    _check(network, message_length, block_length, kind)
    if not 1 <= trials <= MAX_TRIALS:
        raise DesignError(f"the trials must be from 1 to {MAX_TRIALS:,}, not {trials}")
    bits = len(network.units) * block_length
    pairs = sum(len(network.inputs(edge.tail)) for edge in network.edges)
    work = pairs * (20 + 4 * block_length) + len(network.receivers) * bits * bits // 4 * (1 + bits // 2000)
    check_limit("trials on this network at this length", trials, MAX_WORK // work)
    draws = _draws(network, message_length, block_length, kind, seed, every_node)
    successes = sum(_solves(network, next(draws), message_length, block_length) for _ in range(trials))
    return wilson(successes, trials)


def wilson(successes: int, trials: int) -> SuccessRate:
    z, rate = NormalDist().inv_cdf(0.975), successes / trials
    centre = (successes + z * z / 2) / (trials + z * z)
    radius = z * math.sqrt(trials * rate * (1 - rate) + z * z / 4) / (trials + z * z)
    low, high = centre - radius if successes else 0.0, centre + radius if successes < trials else 1.0
    return SuccessRate(successes, trials, rate, low, high)


def theorem_8_bound(network: Network, message_length: int, block_length: int) -> float:
    """The paper's formula, which is no guarantee: Lemma 7, on which it rests, fails for the identity."""
    edges = len(network.edges)
    slack = len(network.units) * (block_length - message_length) / edges
    return 1 - (block_length + 1) * len(network.receivers) * edges * math.pow(2, -slack)


def _check(network: Network, message_length: int, block_length: int, kind: str) -> None:
    check_lengths(message_length, block_length)
    check_limit("bits a round (units times block length)", len(network.units) * block_length, MAX_BITS)
    pairs = sum(len(network.inputs(edge.tail)) for edge in network.edges)
    check_limit("bits of kernels (adjacent pairs times block length)", pairs * block_length, MAX_BITS * 2048)
    if kind not in ("shift", "permutation"):
        raise DesignError(f"a random code is of kind shift or permutation, not {kind!r}")
    if len(network.sources) > 1:
        raise DesignError("random codes need a single source")


def _draws(
    network: Network, short: int, long: int, kind: Kind, seed: int, every_node: bool
) -> Iterator[_Draw]:
    rng, units, identity = random.Random(seed), network.units, list(range(long))
    choices = long if kind == "shift" else math.factorial(long)
    fixed: dict[Edge, dict[Input, list[int]]] = {
        edge: {inputs[0]: identity}
        for edge in network.edges
        if len(inputs := network.inputs(edge.tail)) == 1 and not every_node
    }
    if len(first := network.outputs(network.sources[0])) == len(units):
        fixed |= {edge: {unit: identity} for edge, unit in zip(first, units, strict=True)}

    def terms(edge: Edge) -> dict[Input, list[int]]:
        drawn = {given: rng.randrange(choices + 1) for given in network.inputs(edge.tail)}
        return {
            given: identity[-choice:] + identity[:-choice] if kind == "shift" else rng.sample(identity, long)
            for given, choice in drawn.items()
            if choice
        }

    while True:
        source = [rng.getrandbits(len(units) * short) for _ in range(len(units) * long)]
        yield _Draw(source, {edge: fixed.get(edge) or terms(edge) for edge in network.edges})


def _solves(network: Network, draw: _Draw, short: int, long: int) -> bool:
    columns: dict[Input, list[int]] = {
        unit: draw.source[index * long : (index + 1) * long] for index, unit in enumerate(network.units)
    }
    for edge, terms in draw.kernels.items():
        total = [0] * long
        for given, order in terms.items():
            total = list(map(xor, total, map(columns[given].__getitem__, order)))
        columns[edge] = total
    height = len(network.units) * short
    return all(
        rank((column for given in network.inputs(receiver) for column in columns[given]), height) == height
        for receiver in network.receivers
    )
