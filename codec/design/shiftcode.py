"""(L-1, L) circular-shift solutions, in the form of Theorem 4, and its lift from a scalar solution."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, reduce
from operator import xor
from typing import TypeAlias

import numpy as np

from .. import field
from ..mixing import Mixer
from ..vectors import Vectors, solve
from .binary import Basis, Matrix
from .circulants import check_kernel, circulant, divide
from .errors import DesignError, NoSolutionError, listed, quoted
from .fractional import FractionalCode, completed
from .network import Edge, Input, Network

MAX_BLOCK_LENGTH = 100_000
MAX_CHECK_WORK = 200_000_000  # in the unit of `Vectors.step_cost`
_ROOT_ATTEMPTS = 64  # in a field, each fails with probability 1/L

Terms: TypeAlias = Mapping[Input, int]


class ShiftCode:
    """A source sends [0 m'], nodes shift and add, and a receiver shifts, adds and folds.

    `kernels[e][d]` is K(d,e), an int whose bit j stands for C^j; an edge that is missing stays idle.
    `decoders[t]` has one column of D_t for each unit that t wants. Making one proves that every receiver
    decodes, or raises NoSolutionError.
    """

    def __init__(
        self,
        network: Network,
        block_length: int,
        kernels: Mapping[Edge, Terms],
        decoders: Mapping[str, Sequence[Terms]],
    ) -> None:
        check_block_length(block_length)
        self.network = network
        self.block_length = block_length
        if set(decoders) != set(network.receivers):
            raise DesignError(f"give one decoder for each of {listed(network.receivers)}")
        self.kernels: dict[Edge, Terms] = {}
        live: set[Input] = set(network.units)
        for edge, terms in completed(network, kernels, 1).items():
            if kept := self._tidy(edge.tail, terms, live):
                self.kernels[edge] = kept
                live.add(edge)
        self.decoders = {
            receiver: tuple(self._tidy(receiver, terms, live) for terms in decoders[receiver])
            for receiver in network.receivers
        }
        self._vectors = Vectors(block_length, len(network.units))
        self._check_size()
        self._global = _propagate(network, self.kernels, self._vectors)
        if failures := [receiver for receiver in network.receivers if not self._decodes(receiver)]:
            raise NoSolutionError(f"receiver {listed(failures)} cannot decode")

    @property
    def degree(self) -> int:
        """The most shifts in any local kernel."""
        weights = (kernel.bit_count() for terms in self.kernels.values() for kernel in terms.values())
        return max(weights, default=0)

    def global_kernel(self, edge: Edge) -> tuple[int, ...]:
        """F_e: one sum of shifts for each of the network's units."""
        return self._vectors.components(self._global[edge])

    def fractional(self) -> FractionalCode:
        """The same code in binary matrices, whose verifier shares no arithmetic with this class."""
        length, network = self.block_length, self.network
        matrix = cache(lambda kernel: circulant(kernel, length))
        embed = np.eye(length, dtype=np.uint8)[1:]

        def folded(kernel: int) -> Matrix:
            whole = circulant(kernel, length)
            return whole[:, 1:] ^ whole[:, :1]

        fold = cache(folded)
        sources = {
            source: np.kron(np.eye(len(units), dtype=np.uint8), embed)
            for source, units in network.units_of.items()
        }
        kernels = {
            edge: {given: matrix(kernel) for given, kernel in self.kernels.get(edge, {}).items()}
            for edge in network.edges
        }
        decoders = {
            receiver: np.block(
                [[fold(terms.get(given, 0)) for terms in columns] for given in network.inputs(receiver)]
            )
            for receiver, columns in self.decoders.items()
        }
        return FractionalCode(network, length - 1, length, sources, kernels, decoders)

    def carry(self, symbols: Sequence[bytes]) -> dict[str, list[bytes]]:
        """Sends one symbol for each unit through every node, and returns what each receiver decodes."""
        units = self.network.units
        if len(symbols) != len(units) or len(sizes := set(map(len, symbols))) != 1 or 0 in sizes:
            raise DesignError(f"give {len(units)} symbols of one size, and not empty")
        size = sizes.pop()
        padding = bytes(-size % (self.block_length - 1))
        sent: dict[Input, bytes] = {
            unit: bytes(symbol) + padding for unit, symbol in zip(units, symbols, strict=True)
        }

        def mix(columns: Sequence[Terms]) -> list[bytes]:
            inputs = list(dict.fromkeys(given for terms in columns for given in terms))
            mixer = Mixer(self.block_length, [[terms.get(given, 0) for given in inputs] for terms in columns])
            return mixer.apply(tuple(sent[given] for given in inputs))

        for edge, terms in self.kernels.items():
            [sent[edge]] = mix([terms])
        return {
            receiver: [each[:size] for each in mix(columns)] for receiver, columns in self.decoders.items()
        }

    def _tidy(self, node: str, terms: Terms, live: set[Input]) -> Terms:
        """In the order of the node's inputs, and without what is always zero."""
        tidy = {given: terms[given] for given in self.network.inputs(node) if given in terms}
        if len(tidy) < len(terms):
            raise DesignError(f"the decoder of {quoted(node)} draws on an edge that does not enter it")
        for kernel in tidy.values():
            check_kernel(kernel, self.block_length)
        return {given: kernel for given, kernel in tidy.items() if kernel and given in live}

    def _check_size(self) -> None:
        sums = [*self.kernels.values(), *(terms for columns in self.decoders.values() for terms in columns)]
        shifts = sum(8 + kernel.bit_count() for terms in sums for kernel in terms.values())
        if shifts * self._vectors.step_cost > MAX_CHECK_WORK:
            raise DesignError("the code has too many shifts to verify; use a shorter block length")

    def _decodes(self, receiver: str) -> bool:
        """A circulant block is its first row, and the fold makes it the identity exactly if that reduces to 1."""
        vectors, units = self._vectors, self.network.units
        results = [vectors.reduce(vectors.combine(terms, self._global)) for terms in self.decoders[receiver]]
        return results == [vectors.unit(units.index(unit)) for unit in self.network.wanted(receiver)]


def lift(
    network: Network,
    block_length: int,
    kernels: Mapping[Edge, Terms],
    decoders: Mapping[str, Sequence[Terms]] | None = None,
    *,
    modulus: int | None = None,
) -> ShiftCode:
    """The circular-shift solution of degree at most (L-1)/2 that a scalar solution induces, on any network.

    A scalar is an int whose bit j is the coefficient of alpha^j, for a primitive L-th root of unity alpha; or,
    with `modulus`, of x^j in GF(2)[x]/(modulus). Decoders that are not given are solved for.
    """
    check_block_length(block_length)
    convert = _change_of_basis(modulus, block_length) if modulus is not None else None

    def light(terms: Terms) -> Terms:
        for scalar in terms.values():
            check_kernel(scalar, block_length)
        return {
            given: field.light_form(convert(scalar) if convert else scalar, block_length)
            for given, scalar in terms.items()
        }

    shifts = {edge: light(terms) for edge, terms in completed(network, kernels, 1).items()}
    columns = {receiver: list(map(light, given)) for receiver, given in (decoders or {}).items()}
    if missing := [receiver for receiver in network.receivers if receiver not in columns]:
        vectors = Vectors(block_length, len(network.units))
        found = _propagate(network, shifts, vectors)
        for receiver in missing:
            inputs, wanted = network.inputs(receiver), network.wanted(receiver)
            solved = solve(vectors, [found[given] for given in inputs], [found[unit] for unit in wanted])
            lights = ([field.light_form(scalar, block_length) for scalar in column] for column in solved)
            columns[receiver] = [dict(zip(inputs, column, strict=True)) for column in lights]
        if failures := [receiver for receiver in missing if not columns[receiver]]:
            raise NoSolutionError(
                f"the scalar code is no solution: receiver {listed(failures)} cannot decode"
            )
    return ShiftCode(network, block_length, shifts, columns)


def _change_of_basis(modulus: int, length: int) -> Callable[[int], int]:
    """Finds a root of 1 + x + ... + x^(L-1) in the other field, and writes its elements in powers of that root."""
    polynomials = Vectors(2 * length, 1)  # so long that no product wraps round

    def multiply(left: int, right: int) -> int:
        return divide(polynomials.times(left, right), modulus)[1]

    for base in range(2, 2 + _ROOT_ATTEMPTS) if modulus >> length - 1 == 1 else ():
        root = 1
        for bit in f"{((1 << length - 1) - 1) // length:b}":
            root = multiply(multiply(root, root), base if bit == "1" else 1)
        powers = [1]
        while len(powers) < length:
            powers.append(multiply(powers[-1], root))
        if not reduce(xor, powers):
            basis = Basis(powers[:-1])
            return lambda scalar: basis.express(divide(scalar, modulus)[1]) or 0
    raise DesignError(f"the modulus must be an irreducible polynomial of degree {length - 1}")


def check_block_length(block_length: int) -> None:
    if block_length > MAX_BLOCK_LENGTH:
        raise DesignError(f"the block length is limited to {MAX_BLOCK_LENGTH:,}")
    if not field.is_valid_block_length(block_length):
        below = next(filter(field.is_valid_block_length, range(block_length, 2, -1)), None)
        above = field.next_block_length(block_length)
        raise DesignError(
            f"the block length must be a prime with primitive root 2, not {block_length}; "
            f"nearest valid: {f'{below} and ' if below else ''}{above}"
        )


def _propagate(network: Network, kernels: Mapping[Edge, Terms], vectors: Vectors) -> dict[Input, int]:
    """The global kernel of every unit and edge, over the ring."""
    found: dict[Input, int] = {unit: vectors.unit(index) for index, unit in enumerate(network.units)}
    for edge in network.edges:
        found[edge] = vectors.combine(kernels.get(edge, {}), found)
    return found
