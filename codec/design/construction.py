"""Corollary 5: the Jaggi-Sanders algorithm, with local kernels of at most `degree` shifts."""

import random
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from math import comb

from .. import field
from ..vectors import Vectors
from .errors import DesignError, NoSolutionError, quoted
from .flows import Flows
from .network import Edge, Input, Network
from .shiftcode import MAX_BLOCK_LENGTH, ShiftCode, Terms, check_block_length, lift

MAX_WORK = 2_000_000_000  # as if every edge of every path were coded, with dense kernels
MAX_ATTEMPTS = 100
_RETRY_WORK = 5_000_000
_RANDOM_CANDIDATES = 32


def is_sufficient(receivers: int, block_length: int, degree: int) -> bool:
    """Corollary 5's condition: there are as many kernels of at most `degree` shifts as there are receivers."""
    kernels = 0
    for weight in range(min(degree, block_length // 2) + 1):
        if (kernels := kernels + comb(block_length, weight)) >= receivers:
            return True
    return False


def sufficient_block_length(receivers: int, degree: int = 1) -> int:
    """The smallest L at which Corollary 5 promises a solution of this degree."""
    check_degree(degree)
    length = field.next_block_length(2 * degree + 1)
    while not is_sufficient(receivers, length, degree):
        length = field.next_block_length(length + 1)
    return length


def sufficient_degree(receivers: int, block_length: int) -> int:
    """The lowest degree that Corollary 5 vouches for at this length, or else the highest there is."""
    degrees = range(1, block_length // 2 + 1)
    return next((each for each in degrees if is_sufficient(receivers, block_length, each)), degrees[-1])


def check_degree(degree: int) -> None:
    if not 1 <= degree < MAX_BLOCK_LENGTH // 2:
        raise DesignError(f"the degree must be from 1 to {MAX_BLOCK_LENGTH // 2 - 1:,}, not {degree}")


def parameters(receivers: int, block_length: int | None, degree: int | None) -> tuple[int, int]:
    """The block length and the degree, with what was left open filled in."""
    if degree is not None:
        check_degree(degree)
    if block_length is None:
        block_length = sufficient_block_length(receivers, degree or 1)
    check_block_length(block_length)
    return block_length, min(degree or sufficient_degree(receivers, block_length), block_length // 2)


def construct(network: Network, block_length: int | None = None, degree: int | None = None) -> ShiftCode:
    """A solution for a multicast network; the same arguments give the same code.

    What is left open is the smallest that Corollary 5 vouches for. Below its condition a bounded search
    still runs, and raises NoSolutionError if it finds nothing.
    """
    if len(network.sources) > 1:
        raise DesignError("the construction needs a single source; for several, lift a scalar solution")
    length, degree = parameters(len(network.receivers), block_length, degree)
    vectors, users = Vectors(length, len(network.units)), _users(network)
    work = sum(map(len, users.values())) * vectors.size * length * vectors.step_cost
    if work > MAX_WORK:
        raise DesignError(
            f"this network is too large to design at block length {length}; "
            "use a shorter one with a higher degree, or fewer units"
        )
    attempts = max(2, min(MAX_ATTEMPTS, _RETRY_WORK // work))
    for attempt in range(attempts):
        search = _Search(network, vectors, degree, random.Random(attempt) if attempt else None)
        stuck = next((edge for edge, receivers in users.items() if not search.assign(edge, receivers)), None)
        if stuck is None:
            return lift(network, length, search.kernels, search.decoders())
    assert stuck
    raise NoSolutionError(
        f"no solution of degree {degree} at block length {length} was found in {attempts} attempts: no kernels "
        f"on the edge from {quoted(stuck.tail)} to {quoted(stuck.head)} suit all {len(users[stuck])} receivers "
        f"that depend on it; {_advice(len(network.receivers), length, degree)}"
    )


def _advice(receivers: int, length: int, degree: int) -> str:
    higher = sufficient_degree(receivers, length)
    other = f", or degree {higher} at this length," if is_sufficient(receivers, length, higher) else ""
    return f"block length {sufficient_block_length(receivers, degree)}{other} is certain to work"


def _users(network: Network) -> dict[Edge, list[str]]:
    """The receivers whose paths run through each edge, for the edges that have any, in the network's order."""
    flows, units = Flows(network.edges, network.sources[0]), len(network.units)
    users: dict[int, list[str]] = defaultdict(list)
    for receiver in network.receivers:
        size, used = flows.to(receiver, units)
        if size < units:
            raise NoSolutionError(
                f"the max-flow to receiver {quoted(receiver)} is {size}, too small for {units} units"
            )
        for number in used:
            users[number].append(receiver)
    return {network.edges[number]: users[number] for number in sorted(users)}


class _Frontier:
    """The latest edge on each of one receiver's paths. Their global kernels are always a basis.

    `inverse[i]` is unit i in that basis, which at the end is a column of the decoding matrix. Paths that
    meet at a node may swap their continuations, so an edge can take over from any of them.
    """

    def __init__(self, units: Sequence[Input], vectors: Vectors) -> None:
        self.edges = list(units)
        self.inverse = [vectors.unit(index) for index in range(len(units))]
        self._vectors = vectors

    def at(self, node: str) -> dict[Input, int]:
        """The places of the paths that have come as far as this node."""
        ends = (given.head if isinstance(given, Edge) else given.source for given in self.edges)
        return {self.edges[place]: place for place, end in enumerate(ends) if end == node}

    def coordinates(self, kernel: int) -> int:
        total = 0
        for row, scalar in zip(self.inverse, self._vectors.components(kernel), strict=True):
            total ^= self._vectors.scale(row, scalar)
        return total

    def advance(self, edge: Edge, coordinates: int, mask: int) -> None:
        vectors = self._vectors
        place = vectors.first(coordinates & mask)
        scalar = field.inverse(vectors.component(coordinates, place), vectors.block_length)
        change = vectors.scale(coordinates ^ vectors.unit(place), scalar)
        self.inverse = [row ^ vectors.scale(change, vectors.component(row, place)) for row in self.inverse]
        self.edges[place] = edge


class _Search:
    """One pass over the edges. The first prefers the lightest kernels, and later ones draw at random."""

    def __init__(self, network: Network, vectors: Vectors, degree: int, rng: random.Random | None) -> None:
        self.kernels: dict[Edge, Terms] = {}
        self._vectors = vectors
        self._degree = degree
        self._rng = rng
        self._global: dict[Input, int] = {
            unit: vectors.unit(index) for index, unit in enumerate(network.units)
        }
        self._frontiers = {receiver: _Frontier(network.units, vectors) for receiver in network.receivers}

    def decoders(self) -> dict[str, list[Terms]]:
        return {
            receiver: [
                dict(zip(frontier.edges, self._vectors.components(row), strict=True))
                for row in frontier.inverse
            ]
            for receiver, frontier in self._frontiers.items()
        }

    def assign(self, edge: Edge, receivers: Sequence[str]) -> bool:
        frontiers = [self._frontiers[receiver] for receiver in receivers]
        places = [frontier.at(edge.tail) for frontier in frontiers]
        masks = [sum(map(self._vectors.mask, each.values())) for each in places]
        inputs = list(dict.fromkeys(given for each in places for given in each))
        shared = next((given for given in inputs if all(given in each for each in places)), None)
        terms = {shared: 1} if shared else self._choose(inputs, frontiers, masks)
        if not terms:
            return False
        kernel = self._vectors.reduce(self._vectors.combine(terms, self._global))
        self.kernels[edge], self._global[edge] = terms, kernel
        for frontier, each, mask in zip(frontiers, places, masks, strict=True):
            if shared:
                frontier.edges[each[shared]] = edge
            else:
                frontier.advance(edge, frontier.coordinates(kernel), mask)
        return True

    def _choose(self, inputs: list[Input], frontiers: list[_Frontier], masks: list[int]) -> Terms:
        """Kernels whose sum gives every receiver something that its other paths do not.

        Inputs are added one by one, never rescaled, as a product of two kernels could pass the degree. Each
        receiver rules out at most one kernel for the next input. If as many kernels as receivers are all
        ruled out, that input serves every receiver alone, and so it would have been taken first.
        """
        if self._rng:
            self._rng.shuffle(inputs)
        gains = {
            given: [
                each.coordinates(self._global[given]) & mask
                for each, mask in zip(frontiers, masks, strict=True)
            ]
            for given in inputs
        }
        sums = [0] * len(frontiers)
        terms: dict[Input, int] = {}
        while not all(sums):
            unserved = [index for index, total in enumerate(sums) if not total]
            given = max(gains, key=lambda each: sum(bool(gains[each][index]) for index in unserved))
            pairs = list(zip(sums, gains.pop(given), strict=True))
            at_risk = {(total, gain) for total, gain in pairs if total and gain}
            for scalar in self._candidates():
                if all(total != self._vectors.scale(gain, scalar) for total, gain in at_risk):
                    break
            else:
                return {}
            terms[given] = scalar
            sums = [total ^ self._vectors.scale(gain, scalar) for total, gain in pairs]
        return terms

    def _candidates(self) -> Iterator[int]:
        shifts, rng = range(self._vectors.block_length), self._rng
        if rng:
            for _ in range(_RANDOM_CANDIDATES):
                yield sum(1 << shift for shift in rng.sample(shifts, rng.randint(1, self._degree)))
        for weight in range(1, self._degree + 1):
            for chosen in combinations(shifts, weight):
                yield sum(1 << shift for shift in chosen)
