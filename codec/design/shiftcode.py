"""(L-1, L) circular-shift solutions, in the form of Theorem 4."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np

from .. import field
from ..mixing import Mixer
from ..vectors import Vectors
from .binary import Matrix
from .circulants import check_kernel, circulant
from .errors import DesignError, NoSolutionError, listed, quoted
from .fractional import FractionalCode, completed
from .network import Edge, Input, Network

MAX_BLOCK_LENGTH = 100_000
MAX_CHECK_WORK = 200_000_000  # in the unit of `Vectors.step_cost`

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
        self._global = propagate(network, self.kernels, self._vectors)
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


def propagate(network: Network, kernels: Mapping[Edge, Terms], vectors: Vectors) -> dict[Input, int]:
    """The global kernel of every unit and edge, over the ring."""
    found: dict[Input, int] = {unit: vectors.unit(index) for index, unit in enumerate(network.units)}
    for edge in network.edges:
        found[edge] = vectors.combine(kernels.get(edge, {}), found)
    return found
