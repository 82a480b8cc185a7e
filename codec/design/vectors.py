"""Vectors over the ring or its field, each packed in one int so that a shift and an XOR cover all components."""

from .. import field


class Vectors:
    """Components are 2L bits apart, which leaves room for a product before it wraps round."""

    def __init__(self, block_length: int, size: int) -> None:
        self.block_length = block_length
        self.size = size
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

    def reduce(self, vector: int) -> int:
        """The form in which vectors that are equal over the field are equal ints."""
        tops = vector >> self.block_length - 1 & self._ones
        return vector ^ (tops << self.block_length) - tops

    def scale(self, vector: int, scalar: int) -> int:
        """The reduced product in the field."""
        if not vector or not scalar:
            return 0
        return self.reduce(self.times(vector, field.light_form(scalar, self.block_length)))
