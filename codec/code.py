"""The parameters of a code, and its packets."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from .field import is_valid_block_length

if TYPE_CHECKING:
    from typing_extensions import Buffer as Buffer
else:
    Buffer: TypeAlias = object  # collections.abc has it only from Python 3.12

# Payloads of one size: each in a buffer of its own, or all in one piece.
Rows: TypeAlias = Sequence[Buffer] | Buffer

BLOCK_LENGTHS = tuple(filter(is_valid_block_length, range(64)))  # the C backend keeps a component in one word
MAX_GENERATION_SIZE = 1024


@dataclass(frozen=True, slots=True)
class Code:
    """Generations of `generation_size` symbols of `symbol_size` bytes, shifted modulo `block_length`."""

    block_length: int = 5
    generation_size: int = 32
    symbol_size: int = 32768

    def __post_init__(self) -> None:
        for name in ("block_length", "generation_size", "symbol_size"):
            # A numpy integer would overflow in the header arithmetic.
            object.__setattr__(self, name, operator.index(getattr(self, name)))
        if self.block_length not in BLOCK_LENGTHS:
            below = [length for length in BLOCK_LENGTHS if length < self.block_length]
            above = [length for length in BLOCK_LENGTHS if length > self.block_length]
            raise ValueError(
                f"block_length must be a prime with primitive root 2, up to {BLOCK_LENGTHS[-1]}, not "
                f"{self.block_length}; nearest valid: {' and '.join(map(str, below[-1:] + above[:1]))}"
            )
        if not 1 <= self.generation_size <= MAX_GENERATION_SIZE:
            raise ValueError(
                f"generation_size must be 1 to {MAX_GENERATION_SIZE}, not {self.generation_size}"
            )
        if self.symbol_size < 1:
            raise ValueError(f"symbol_size must be at least 1, not {self.symbol_size}")

    @property
    def header_size(self) -> int:
        """The bytes in a packet's kernel."""
        return (self.generation_size * self.block_length + 7) // 8

    @property
    def payload_size(self) -> int:
        """The bytes in a packet's payload: `symbol_size`, rounded up to L-1 equal lanes."""
        return self.symbol_size + -self.symbol_size % (self.block_length - 1)

    @property
    def generation_bytes(self) -> int:
        """The bytes of data in one generation."""
        return self.generation_size * self.symbol_size


@dataclass(frozen=True, slots=True)
class Packet:
    """A combination of a generation's symbols, and the global kernel that says which."""

    kernel: bytes
    payload: bytes


def check_kernel(code: Code, kernel: bytes) -> None:
    if len(kernel) != code.header_size:
        raise ValueError(f"expected a kernel of {code.header_size} bytes, got {len(kernel)}")
    if kernel[-1] >> (code.generation_size * code.block_length - 1) % 8 + 1:
        raise ValueError("the kernel has stray bits past its last component")
