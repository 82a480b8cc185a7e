"""Linear algebra over GF(2): matrices as arrays of 0 and 1, single vectors as ints."""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Matrix: TypeAlias = NDArray[np.uint8]

_SMALL = 100_000  # products of two bits; for fewer, making tables costs more than it saves
_GROUPS = 32  # tables that are made at once, which bounds their memory


def product(left: Matrix, right: Matrix) -> Matrix:
    """Each byte of a packed row of `left` looks up the sum of eight rows of `right`."""
    depth, width = right.shape
    if len(left) * depth * width < _SMALL:
        return (left @ right & 1).astype(np.uint8)  # bytes wrap at 256, which keeps the parity
    choices = np.packbits(left, 1, bitorder="little")
    padded = np.zeros((depth + -depth % 8, width + -width % 64), np.uint8)
    padded[:depth, :width] = right
    rows = np.packbits(padded, 1).view(np.uint64).reshape(choices.shape[1], 8, -1)
    total = np.zeros((len(left), rows.shape[2]), np.uint64)
    for start in range(0, len(rows), _GROUPS):
        groups = rows[start : start + _GROUPS]
        sums = np.zeros((256, len(groups), rows.shape[2]), np.uint64)
        for bit in range(8):
            np.bitwise_xor(sums[: 1 << bit], groups[:, bit], out=sums[1 << bit : 2 << bit])
        for index in range(len(groups)):
            total ^= sums[:, index].take(choices[:, start + index], 0)
    return np.unpackbits(total.view(np.uint8), 1, width)


def columns_of(matrix: Matrix) -> list[int]:
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(matrix.T, 1, bitorder="little")]


def from_columns(columns: Sequence[int], height: int) -> Matrix:
    size = (height + 7) // 8
    packed = np.frombuffer(b"".join(column.to_bytes(size, "little") for column in columns), np.uint8)
    return np.unpackbits(packed.reshape(len(columns), size), 1, height, bitorder="little").T


def rank(vectors: Iterable[int], height: int) -> int:
    """The rank of vectors of `height` bits."""
    pivots, found = [0] * (height + 1), 0
    for vector in vectors:
        while pivot := pivots[vector.bit_length()]:
            vector ^= pivot
        if vector:
            pivots[vector.bit_length()] = vector
            if (found := found + 1) == height:
                break
    return found


class Basis:
    """Writes vectors as sums of the given ones."""

    def __init__(self, vectors: Sequence[int]) -> None:
        self._tags = len(vectors)  # the low bits of a pivot record which vectors it is the sum of
        self._pivots: dict[int, int] = {}
        for index, vector in enumerate(vectors):
            if (rest := self._reduced(vector << self._tags | 1 << index)) >> self._tags:
                self._pivots[rest.bit_length()] = rest

    def express(self, target: int) -> int | None:
        """Bit i says whether vector i is in the sum. None if there is no such sum."""
        rest = self._reduced(target << self._tags)
        return None if rest >> self._tags else rest

    def _reduced(self, vector: int) -> int:
        while pivot := self._pivots.get(vector.bit_length()):
            vector ^= pivot
        return vector
