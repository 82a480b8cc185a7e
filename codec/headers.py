"""Header algebra in Python: the counterpart of the C backend's, down to the order of its random draws.

`length` is the block length and `size` the generation size.
"""

import copy
from collections.abc import Iterator, Sequence
from itertools import islice

from .code import Code
from .vectors import Vectors, eliminate, insert, solve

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


class _Shape(Vectors):
    """Vectors of `size` components, and their form as kernels."""

    def __init__(self, length: int, size: int) -> None:
        super().__init__(length, size)
        self.header_size = (length * size + 7) // 8

    def read(self, kernel: bytes | bytearray) -> int:
        if len(kernel) != self.header_size:
            raise ValueError(f"expected a kernel of {self.header_size} bytes, got {len(kernel)}")
        bits, length = int.from_bytes(kernel, "little"), self.block_length
        return sum(bits << index * length & self.mask(index) for index in range(self.size))

    def read_all(self, kernels: bytes | bytearray) -> list[int]:
        step = self.header_size
        if len(kernels) % step or len(kernels) > self.size * step:
            raise ValueError(
                f"expected up to {self.size} kernels of {step} bytes each, got {len(kernels)} bytes"
            )
        return [self.read(kernels[start : start + step]) for start in range(0, len(kernels), step)]

    def write(self, components: Sequence[int]) -> bytes:
        bits = sum(each << index * self.block_length for index, each in enumerate(components))
        return bits.to_bytes(self.header_size, "little")

    def follow(self, rows: list[int], shifts: bytes | bytearray) -> int:
        if len(shifts) > len(rows):
            raise ValueError(f"the recipe has {len(shifts)} shifts for {len(rows)} packets")
        if max(shifts, default=0) > self.block_length:
            raise ValueError(f"a recipe's bytes must be 0 to {self.block_length}")
        terms = {index: 1 << byte - 1 for index, byte in enumerate(shifts) if byte}
        return self.combine(terms, dict(enumerate(rows)))

    def kernel(self, row: int) -> bytes:
        return self.write(self.components(row))

    def units(self) -> list[int]:
        return list(map(self.unit, range(self.size)))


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
        return self._insert(self._shape.read(kernel))

    def extend(self, kernels: bytes | bytearray, /) -> int:
        """Adds the concatenated kernels, and says by how much the rank rose."""
        return sum(map(self._insert, self._shape.read_all(kernels)))

    def contains(self, kernel: bytes, /) -> bool:
        return not eliminate(self._shape, self._basis, self._shape.read(kernel))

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
        rows = self._shape.read_all(kernels)
        return self._draw(rows, min(count, self.copy().extend(kernels)), seed, mixed)

    def draw_whole(self, count: int, seed: int, mixed: bool = True) -> list[bytes]:
        """As `draw`, for a neighbour with the whole generation. There a kernel is its own recipe."""
        count = min(count, self._shape.size - self.rank)
        return [kernel for _, kernel in self._draw(self._shape.units(), count, seed, mixed)]

    def _insert(self, row: int) -> bool:
        return insert(self._shape, self._basis, row, self._shape.size)

    def _draw(self, rows: list[int], count: int, seed: int, mixed: bool) -> list[tuple[bytes, bytes]]:
        """Tries random recipes until `count` have raised the rank. The rows must have that much to give."""
        shape, random = self._shape, _Random(seed)
        recipes = (
            _recipes(shape.block_length, len(rows), 2, random) if mixed else _plain_recipes(len(rows), random)
        )
        results: list[tuple[bytes, bytes]] = []
        while len(results) < count:
            if self._insert(row := shape.follow(rows, recipe := next(recipes))):
                results.append((recipe, shape.kernel(row)))
        return results


def _recipes(length: int, held: int, fewest: int, random: _Random) -> Iterator[bytes]:
    """Uniform among the recipes that use at least `fewest` of the packets, or all if there are fewer."""
    while True:
        recipe = bytes(random.below(length + 1) for _ in range(held))
        if held - recipe.count(0) >= min(fewest, held):
            yield recipe


def _plain_recipes(held: int, random: _Random) -> Iterator[bytes]:
    """Each packet alone and unshifted, in a random order."""
    untried = list(range(held))
    while untried:
        pick = random.below(len(untried))
        untried[pick], untried[-1] = untried[-1], untried[pick]
        yield (bytes(untried.pop()) + b"\1").ljust(held, b"\0")


def follow(
    length: int, size: int, kernels: bytes | bytearray | None, recipes: Sequence[bytes]
) -> list[bytes]:
    """The kernel that each recipe gives on the concatenated `kernels`, or on the unit kernels for None."""
    shape = _Shape(length, size)
    rows = shape.units() if kernels is None else shape.read_all(kernels)
    return [shape.kernel(shape.follow(rows, recipe)) for recipe in recipes]


def random_recipes(length: int, held: int, count: int, seed: int) -> list[bytes]:
    """Uniform choices among the recipes that use at least one of `held` packets."""
    return list(islice(_recipes(length, held, 1, _Random(seed)), count))


def invert(length: int, size: int, kernels: bytes) -> bytes:
    """The inverse of the matrix of `size` concatenated kernels, in the same layout."""
    shape = _Shape(length, size)
    if not (inverse := solve(shape, shape.read_all(kernels), shape.units())):
        raise ValueError("the kernels do not have full rank")
    return b"".join(map(shape.write, inverse))
