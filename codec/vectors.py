"""Linear algebra over the field in Python, at any block length."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

from . import field

K = TypeVar("K")


class Vectors:
    """Vectors over the ring or its field, each packed in one int so that a shift and an XOR cover all components.

    Components are 2L bits apart, which leaves room for a product before it wraps round.
    """

    def __init__(self, block_length: int, size: int) -> None:
        self.block_length = block_length
        self.size = size
        self.step_cost = 1 + size * block_length // 1000  # of one shift and add, in about 0.1 microseconds
        self._stride = 2 * block_length
        self._full = (1 << block_length) - 1
        self._ones = sum(map(self.unit, range(size)))
        self._mask = (self._ones << block_length) - self._ones

    def unit(self, index: int) -> int:
        return 1 << index * self._stride

    def mask(self, index: int) -> int:
        return self._full << index * self._stride

    def component(self, vector: int, index: int) -> int:
        return vector >> index * self._stride & self._full

    def components(self, vector: int) -> tuple[int, ...]:
        return tuple(self.component(vector, index) for index in range(self.size))

    def first(self, vector: int) -> int:
        """The index of the first component that is not zero."""
        return ((vector & -vector).bit_length() - 1) // self._stride

    def times(self, vector: int, kernel: int) -> int:
        """The product in the ring."""
        product = 0
        while kernel:
            shift = kernel.bit_length() - 1
            product ^= vector << shift
            kernel ^= 1 << shift
        return (product ^ product >> self.block_length) & self._mask

    def combine(self, terms: Mapping[K, int], vectors: Mapping[K, int]) -> int:
        """The sum, in the ring, of each input's vector times its kernel."""
        total = 0
        for given, kernel in terms.items():
            total ^= self.times(vectors[given], kernel)
        return total

    def reduce(self, vector: int) -> int:
        """The form in which vectors that are equal over the field are equal ints."""
        tops = vector >> self.block_length - 1 & self._ones
        return vector ^ (tops << self.block_length) - tops

    def scale(self, vector: int, scalar: int) -> int:
        """The reduced product in the field."""
        if not vector or not scalar:
            return 0
        return self.reduce(self.times(vector, field.light_form(scalar, self.block_length)))


def eliminate(vectors: Vectors, pivots: Mapping[int, int], vector: int) -> int:
    """Zero exactly if the vector lies in the span of `pivots`, which holds each row under its first index."""
    vector = vectors.reduce(vector)
    while vector and (index := vectors.first(vector)) in pivots:
        vector ^= vectors.scale(pivots[index], vectors.component(vector, index))
    return vector


def insert(vectors: Vectors, pivots: dict[int, int], vector: int, columns: int) -> bool:
    """Adds a row to `pivots` if the vector's first `columns` components lie outside their span."""
    rest = eliminate(vectors, pivots, vector)
    if is_new := 0 <= (index := vectors.first(rest)) < columns:
        pivots[index] = vectors.scale(
            rest, field.inverse(vectors.component(rest, index), vectors.block_length)
        )
    return is_new


def solve(vectors: Vectors, rows: Sequence[int], targets: Sequence[int]) -> list[tuple[int, ...]]:
    """For each target, the scalars that make it from the rows. The list is empty unless all can be made."""
    size = vectors.size
    wide = Vectors(vectors.block_length, size + len(rows))  # the further components record how a row was made
    pivots: dict[int, int] = {}
    for place, row in enumerate(rows, size):
        insert(wide, pivots, row | wide.unit(place), size)
    rests = [wide.components(eliminate(wide, pivots, target)) for target in targets]
    return [] if any(any(rest[:size]) for rest in rests) else [rest[size:] for rest in rests]
