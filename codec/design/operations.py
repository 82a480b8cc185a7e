"""Counts binary operations by doing them, one data unit at a time, under the rules of Section IV-B.

Shifts are free, an AND or XOR of n bits costs n, and multiplication is by the schoolbook method.
"""

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from statistics import fmean
from typing import NamedTuple

from .. import field, ring
from .errors import NoSolutionError, quoted
from .formulas import is_coded
from .network import Input
from .shiftcode import ShiftCode, Terms


class Cost(NamedTuple):
    """Operations for each bit of a message unit: on an edge that codes, and at a receiver."""

    encoding: float
    decoding: float


class Machine(ABC):
    """One way to compute with the elements of GF(2^m), where m = L-1."""

    def __init__(self, block_length: int) -> None:
        self.length = block_length
        self.bits = self.width = block_length - 1
        self.operations = 0

    @abstractmethod
    def multiply(self, unit: int, kernel: int) -> int: ...

    def embed(self, message: int) -> int:
        return message

    def extract(self, unit: int) -> int:
        return unit

    def combine(self, terms: Sequence[tuple[int, int]]) -> int:
        """The sum of units times kernels. No machine is charged for a kernel of 1."""
        return self._add([unit if kernel == 1 else self.multiply(unit, kernel) for unit, kernel in terms])

    def _add(self, units: Sequence[int]) -> int:
        return reduce(lambda left, right: self._xor(left, right, self.width), units)

    def _xor(self, left: int, right: int, width: int) -> int:
        self.operations += width
        return left ^ right

    def _spread(self, bit: int) -> int:
        return -(bit & 1) & (1 << self.bits) - 1

    def _and(self, bit: int, row: int) -> int:
        self.operations += self.bits
        return self._spread(bit) & row


class ScalarMachine(Machine):
    """Polynomials modulo 1 + x + ... + x^m, which reduces about as cheaply as a trinomial."""

    def multiply(self, unit: int, kernel: int) -> int:
        bits, scalar = self.bits, field.reduce(kernel, self.length)
        product = self._and(unit, scalar)
        for place in range(1, bits):
            product = self._xor(
                product, self._and(unit >> place, scalar) << place, bits - 1
            )  # the top bit is new
        wrapped = self._xor(product & (1 << self.length) - 1, product >> self.length, bits - 2)
        return self._xor(wrapped & (1 << bits) - 1, self._spread(wrapped >> bits), bits)


class VectorMachine(Machine):
    """Each kernel is an m x m binary matrix, worked out beforehand."""

    def multiply(self, unit: int, kernel: int) -> int:
        rows = [
            field.reduce(ring.shift(kernel, place, self.length), self.length) for place in range(self.bits)
        ]
        return self._add([self._and(unit >> place, row) for place, row in enumerate(rows)])


class ShiftMachine(Machine):
    """Units of L bits: [0 m'] at the source, and the fold at the receiver."""

    def __init__(self, block_length: int) -> None:
        super().__init__(block_length)
        self.width = block_length

    def multiply(self, unit: int, kernel: int) -> int:
        return self._add([ring.shift(unit, amount, self.length) for amount in ring.shifts_of(kernel)])

    def embed(self, message: int) -> int:
        return message << 1

    def extract(self, unit: int) -> int:
        return self._xor(unit >> 1, self._spread(unit), self.bits)


def count(code: ShiftCode, kind: type[Machine] = ShiftMachine) -> Cost:
    """Runs the code on one round of random data, checks what arrives, and returns the mean costs."""
    machine, rng, network = kind(code.block_length), random.Random(0), code.network
    messages = {unit: rng.getrandbits(machine.bits) for unit in network.units}
    sent: dict[Input, int] = {unit: machine.embed(message) for unit, message in messages.items()}

    def combine(terms: Terms) -> int:
        return machine.combine([(sent[given], kernel) for given, kernel in terms.items()])

    for edge, terms in code.kernels.items():
        sent[edge] = combine(terms)
    encoding = machine.operations / max(1, sum(map(is_coded, code.kernels.values())))
    decodings = []
    for receiver, columns in code.decoders.items():
        machine.operations = 0
        decoded = [machine.extract(combine(terms)) for terms in columns]
        if decoded != [messages[unit] for unit in network.wanted(receiver)]:
            raise NoSolutionError(f"receiver {quoted(receiver)} decoded wrong data")
        decodings.append(machine.operations / len(columns))
    return Cost(encoding / machine.bits, fmean(decodings) / machine.bits)


def count_heaviest(kind: type[Machine], block_length: int, degree: int, inputs: int, units: int) -> Cost:
    """The case that Table I describes: every local kernel has `degree` shifts, and every decoding one (L-1)/2."""
    rng = random.Random(0)

    def cost(terms: int, weight: int, decoding: bool) -> float:
        machine = kind(block_length)
        kernels = [
            sum(1 << shift for shift in rng.sample(range(1, block_length), weight)) for _ in range(terms)
        ]
        total = machine.combine([(machine.embed(rng.getrandbits(machine.bits)), each) for each in kernels])
        if decoding:
            machine.extract(total)
        return machine.operations / machine.bits

    return Cost(cost(inputs, degree, False), cost(units, block_length // 2, True))
