"""General (L', L) fractional linear codes, as explicit matrices over GF(2)."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .binary import Basis, Matrix, columns_of, from_columns, product
from .errors import DesignError, NoSolutionError, listed, quoted
from .network import Edge, Input, Network

K = TypeVar("K")


class FractionalCode:
    """Sources generate units of `message_length` bits, and edges carry `block_length` bits, as row vectors.

    `kernels[e][d]` is the local kernel K(d,e), and zero where it is missing. A source's matrix turns its units
    into as many blocks of L bits. A source with one edge for each unit and no kernels sends those as they are.
    """

    def __init__(
        self,
        network: Network,
        message_length: int,
        block_length: int,
        source_matrices: Mapping[str, ArrayLike],
        kernels: Mapping[Edge, Mapping[Input, ArrayLike]],
        decoders: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        check_lengths(message_length, block_length)
        self.network = network
        self.message_length = message_length
        self.block_length = block_length
        self.source_matrix = self._block_diagonal(source_matrices)
        complete = completed(network, kernels, np.eye(block_length, dtype=np.uint8))
        self.kernels = {
            edge: {
                given: _matrix(kernel, block_length, block_length, f"a kernel at {quoted(edge.tail)}")
                for given, kernel in terms.items()
            }
            for edge, terms in complete.items()
        }
        if unknown := [receiver for receiver in decoders or {} if receiver not in network.receivers]:
            raise DesignError(f"{listed(unknown)} has a decoding matrix but is no receiver")
        self._decoders = {
            receiver: _matrix(
                matrix,
                len(network.inputs(receiver)) * block_length,
                len(network.wanted(receiver)) * message_length,
                f"the decoding matrix of {quoted(receiver)}",
            )
            for receiver, matrix in (decoders or {}).items()
        }

    @cached_property
    def global_kernels(self) -> Mapping[Input, Matrix]:
        """F_e, of omega L x L bits, for every unit and edge."""
        units = self.network.units
        identity = np.eye(len(units) * self.block_length, dtype=np.uint8)
        found: dict[Input, Matrix] = dict(zip(units, np.hsplit(identity, len(units)), strict=True))
        for edge in self.network.edges:
            found[edge] = np.zeros_like(found[units[0]])
            for given, kernel in self.kernels.get(edge, {}).items():
                found[edge] ^= product(found[given], kernel)
        return found

    def decoding_matrix(self, receiver: str) -> Matrix:
        """D_t as it was given, or else solved for. NoSolutionError if there is none."""
        if receiver in self._decoders:
            return self._decoders[receiver]
        arrivals = self._arrivals(receiver)
        basis = Basis(columns_of(arrivals))
        columns = [basis.express(target) for target in columns_of(self._targets(receiver))]
        if None in columns:
            raise NoSolutionError(f"receiver {quoted(receiver)} cannot decode")
        return from_columns([column or 0 for column in columns], arrivals.shape[1])

    def failures(self) -> list[str]:
        """The receivers at which G [F_e] D_t is not the wanted part of the identity. A solution has none."""
        return [receiver for receiver in self.network.receivers if not self._decodes(receiver)]

    def verify(self) -> None:
        """Raises NoSolutionError, naming the receivers that cannot decode."""
        if failures := self.failures():
            raise NoSolutionError(f"receiver {listed(failures)} cannot decode")

    def _decodes(self, receiver: str) -> bool:
        try:
            decoder = self.decoding_matrix(receiver)
        except NoSolutionError:
            return False
        return np.array_equal(product(self._arrivals(receiver), decoder), self._targets(receiver))

    def _arrivals(self, receiver: str) -> Matrix:
        kernels = [self.global_kernels[given] for given in self.network.inputs(receiver)]
        return product(self.source_matrix, np.hstack(kernels))

    def _targets(self, receiver: str) -> Matrix:
        units, wanted = self.network.units, self.network.wanted(receiver)
        chosen = np.repeat([unit in wanted for unit in units], self.message_length)
        return np.eye(len(chosen), dtype=np.uint8)[:, chosen]

    def _block_diagonal(self, matrices: Mapping[str, ArrayLike]) -> Matrix:
        units, short, long = self.network.units, self.message_length, self.block_length
        if set(matrices) != set(self.network.sources):
            raise DesignError(f"give one source matrix for each of {listed(self.network.sources)}")
        whole, start = np.zeros((len(units) * short, len(units) * long), np.uint8), 0
        for source, own in self.network.units_of.items():
            count = len(own)
            whole[start * short : (start + count) * short, start * long : (start + count) * long] = _matrix(
                matrices[source], count * short, count * long, f"the source matrix of {quoted(source)}"
            )
            start += count
        return whole


def check_lengths(message_length: int, block_length: int) -> None:
    if not 1 <= message_length <= block_length:
        raise DesignError(f"the message length must be from 1 to L = {block_length}, not {message_length}")


def completed(
    network: Network, kernels: Mapping[Edge, Mapping[Input, K]], identity: K
) -> dict[Edge, Mapping[Input, K]]:
    """The kernels in the network's order, checked for adjacency, with those that a source may leave unsaid."""
    edges, units = set(network.edges), set(network.units)
    for edge, terms in kernels.items():
        if edge not in edges:
            raise DesignError(f"a kernel is given for {quoted(edge)}, which is no edge of the network")
        for given in terms:
            if not ((given in edges and given[1] == edge[0]) or (given in units and given[0] == edge[0])):
                raise DesignError(
                    f"a kernel draws on {quoted(given)}, which does not enter {quoted(edge[0])}"
                )
    whole = dict(kernels)
    for source, own in network.units_of.items():
        outputs = network.outputs(source)
        if len(own) == len(outputs) and not any(edge in kernels for edge in outputs):
            whole.update({edge: {unit: identity} for edge, unit in zip(outputs, own, strict=True)})
    return {edge: whole[edge] for edge in network.edges if edge in whole}


def _matrix(value: ArrayLike, rows: int, columns: int, what: str) -> Matrix:
    matrix = np.asarray(value)
    if matrix.shape != (rows, columns) or not ((matrix == 0) | (matrix == 1)).all():
        raise DesignError(f"{what} must be {rows} x {columns}, of zeros and ones")
    return matrix.astype(np.uint8, copy=False)
