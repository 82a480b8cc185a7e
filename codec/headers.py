"""Header algebra in Python: the counterpart of the C backend's, down to the order of its random draws.

A kernel is handled as one int, so that an operation acts on all its components at once. `length` is the
block length and `size` the generation size.
"""

import copy
from collections.abc import Sequence

from . import field, ring
from .code import Code

_WORD = (1 << 64) - 1


class _Random:
    """SplitMix64."""

    def __init__(self, seed: int) -> None:
        self._state = seed

    def below(self, bound: int) -> int:
        z = self._state = (self._state + 0x9E3779B97F4A7C15) & _WORD
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & _WORD
        z = (z ^ z >> 27) * 0x94D049BB133111EB & _WORD
        return ((z ^ z >> 31) >> 32) * bound >> 32


class _Shape:
    """Arithmetic on rows of `size` components."""

    def __init__(self, length: int, size: int) -> None:
        self.length, self.size = length, size
        self.header_size = (length * size + 7) // 8
        self._all = (1 << length * size) - 1
        self._ones = (1 << length) - 1
        self._low = self._all // self._ones  # bit 0 of every component

    def read(self, kernel: bytes | bytearray) -> int:
        if len(kernel) != self.header_size:
            raise ValueError(f"expected a kernel of {self.header_size} bytes, got {len(kernel)}")
        return int.from_bytes(kernel, "little") & self._all

    def read_all(self, kernels: bytes | bytearray) -> list[int]:
        step = self.header_size
        if len(kernels) % step or len(kernels) > self.size * step:
            raise ValueError(
                f"expected up to {self.size} kernels of {step} bytes each, got {len(kernels)} bytes"
            )
        return [self.read(kernels[start : start + step]) for start in range(0, len(kernels), step)]

    def write(self, row: int) -> bytes:
        return row.to_bytes(self.header_size, "little")

    def component(self, row: int, column: int) -> int:
        return row >> column * self.length & self._ones

    def shift(self, row: int, amount: int) -> int:
        wrapped = self._low * ((1 << amount) - 1)
        return row << amount & (self._all ^ wrapped) | row >> (self.length - amount) & wrapped

    def reduce(self, row: int) -> int:
        return row ^ (row >> (self.length - 1) & self._low) * self._ones

    def scale(self, row: int, factor: int) -> int:
        product = 0
        for amount in ring.shifts_of(factor):
            product ^= self.shift(row, amount)
        return self.reduce(product)

    def follow(self, rows: list[int], shifts: bytes | bytearray) -> int:
        if len(shifts) > len(rows):
            raise ValueError(f"the recipe has {len(shifts)} shifts for {len(rows)} packets")
        if max(shifts, default=0) > self.length:
            raise ValueError(f"a recipe's bytes must be 0 to {self.length}")
        total = 0
        for row, byte in zip(rows, shifts, strict=False):
            if byte:
                total ^= self.shift(row, byte - 1)
        return total

    def units(self) -> list[int]:
        return [1 << column * self.length for column in range(self.size)]


def _eliminate(shape: _Shape, basis: dict[int, int], row: int) -> int:
    """What is left of a row outside a basis, which maps pivot columns to rows in reduced echelon form."""
    row = shape.reduce(row)
    for column, other in basis.items():
        if factor := shape.component(row, column):
            row ^= shape.scale(other, factor)
    return row


def _insert(shape: _Shape, basis: dict[int, int], row: int) -> bool:
    row = _eliminate(shape, basis, row)
    if not row:
        return False
    pivot = ((row & -row).bit_length() - 1) // shape.length
    row = shape.scale(row, field.inverse(shape.component(row, pivot), shape.length))
    for column, other in basis.items():
        if factor := shape.component(other, pivot):
            basis[column] = other ^ shape.scale(row, factor)
    basis[pivot] = row
    return True


class Span:
    """The subspace that some kernels span. Bits past a kernel's last component are ignored."""

    def __init__(self, code: Code) -> None:
        self._shape = _Shape(code.block_length, code.generation_size)
        self._basis: dict[int, int] = {}

    @property
    def rank(self) -> int:
        return len(self._basis)

    def add(self, kernel: bytes, /) -> bool:
        """Adds the kernel, and says whether the rank rose."""
        return _insert(self._shape, self._basis, self._shape.read(kernel))

    def extend(self, kernels: bytes | bytearray, /) -> int:
        """Adds the concatenated kernels, and says by how much the rank rose."""
        return sum(_insert(self._shape, self._basis, row) for row in self._shape.read_all(kernels))

    def contains(self, kernel: bytes, /) -> bool:
        return not _eliminate(self._shape, self._basis, self._shape.read(kernel))

    def copy(self) -> "Span":
        other = copy.copy(self)
        other._basis = dict(self._basis)
        return other

    def draw(
        self, kernels: bytes | bytearray, count: int, seed: int, mixed: bool = True
    ) -> list[tuple[bytes, bytes]]:
        """Up to `count` (recipe, kernel) pairs to ask of a neighbour that holds the concatenated `kernels`.

        Each kernel raises the rank and is added. There are fewer only if the neighbour has no more to give.
        A `mixed` recipe is a random recoding of all that it holds. Any other names one packet, unshifted.
        """
        rows, random = self._shape.read_all(kernels), _Random(seed)
        if not mixed:
            return self._draw_plain(rows, count, random)
        return self._draw_mixed(rows, min(count, self.copy().extend(kernels)), random)

    def draw_whole(self, count: int, seed: int, mixed: bool = True) -> list[bytes]:
        """As `draw`, for a neighbour with the whole generation. There a kernel is its own recipe."""
        shape, random, units = self._shape, _Random(seed), self._shape.units()
        count = min(count, shape.size - self.rank)
        if mixed:
            return [kernel for _, kernel in self._draw_mixed(units, count, random)]
        results: list[bytes] = []
        while len(results) < count:
            free = [unit for column, unit in enumerate(units) if column not in self._basis]
            _insert(shape, self._basis, row := free[random.below(len(free))])
            results.append(shape.write(row))
        return results

    def _draw_mixed(self, rows: list[int], count: int, random: _Random) -> list[tuple[bytes, bytes]]:
        """Uniform among the recipes that raise the rank, and that use two or more rows if there are two."""
        shape = self._shape
        results: list[tuple[bytes, bytes]] = []
        while len(results) < count:
            shifts = bytes(random.below(shape.length + 1) for _ in rows)
            row = shape.follow(rows, shifts)
            if len(rows) - shifts.count(0) >= min(2, len(rows)) and _insert(shape, self._basis, row):
                results.append((shifts, shape.write(row)))
        return results

    def _draw_plain(self, rows: list[int], count: int, random: _Random) -> list[tuple[bytes, bytes]]:
        untried = list(range(len(rows)))
        results: list[tuple[bytes, bytes]] = []
        while untried and len(results) < count:
            pick = random.below(len(untried))
            index, untried[pick] = untried[pick], untried[-1]
            untried.pop()
            if _insert(self._shape, self._basis, rows[index]):
                results.append(
                    ((bytes(index) + b"\1").ljust(len(rows), b"\0"), self._shape.write(rows[index]))
                )
        return results


def follow(
    length: int, size: int, kernels: bytes | bytearray | None, recipes: Sequence[bytes]
) -> list[bytes]:
    """The kernel that each recipe gives on the concatenated `kernels`, or on the unit kernels for None."""
    shape = _Shape(length, size)
    rows = shape.units() if kernels is None else shape.read_all(kernels)
    return [shape.write(shape.follow(rows, recipe)) for recipe in recipes]


def random_recipes(length: int, held: int, count: int, seed: int) -> list[bytes]:
    """Uniform choices among the recipes that use at least one of `held` packets."""
    random = _Random(seed)
    recipes: list[bytes] = []
    while len(recipes) < count:
        recipe = bytes(random.below(length + 1) for _ in range(held))
        if any(recipe) or not held:
            recipes.append(recipe)
    return recipes


def invert(length: int, size: int, kernels: bytes | bytearray) -> bytes:
    """The inverse of the matrix of `size` concatenated kernels, in the same layout."""
    shape, augmented = _Shape(length, size), _Shape(length, 2 * size)
    basis: dict[int, int] = {}
    for index, row in enumerate(shape.read_all(kernels)):
        _insert(augmented, basis, row | 1 << (size + index) * length)
    if any(column not in basis for column in range(size)):
        raise ValueError("the kernels do not have full rank")
    return b"".join(shape.write(basis[column] >> size * length) for column in range(size))
