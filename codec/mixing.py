"""Fixed kernels applied to payloads, at any block length."""

from collections.abc import Sequence

from . import backend
from .code import BLOCK_LENGTHS, MAX_GENERATION_SIZE


class Mixer:
    """Output j is the sum over i of input i times `matrix[j][i]`, folded to L-1 lanes as on the wire."""

    def __init__(self, block_length: int, matrix: Sequence[Sequence[int]]) -> None:
        self._block_length = block_length
        self._inputs = len(matrix[0]) if matrix else 0
        self._forwarded = [row.index(1) if sum(row) == 1 else None for row in matrix]
        header_size = (block_length * self._inputs + 7) // 8
        self._kernels = b"".join(
            sum(kernel << index * block_length for index, kernel in enumerate(row)).to_bytes(
                header_size, "little"
            )
            for row, forwarded in zip(matrix, self._forwarded, strict=True)
            if forwarded is None
        )
        compiled = block_length in BLOCK_LENGTHS and self._inputs <= MAX_GENERATION_SIZE
        self._multiply = (backend.active if compiled else backend.load("numpy")).multiply

    def apply(self, payloads: tuple[bytes, ...]) -> list[bytes]:
        """The payloads have one size, a multiple of L-1."""
        mixed = iter(
            self._multiply(self._block_length, self._inputs, payloads, len(payloads[0]), self._kernels, None)
            if self._kernels
            else ()
        )
        return [next(mixed) if index is None else payloads[index] for index in self._forwarded]
