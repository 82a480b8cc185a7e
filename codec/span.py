"""Kernels and recipes without payloads, for deciding what to send or ask for. headers.py documents `Span`."""

import os
from typing import TYPE_CHECKING

from . import backend
from .code import Code

if TYPE_CHECKING:
    from numpy.random import Generator

    from .headers import Span
else:
    Span = backend.active.span

__all__ = ["Span", "random_recipes", "shifted_kernel", "unit_kernel"]


def unit_kernel(code: Code, index: int) -> bytes:
    """The kernel of source packet `index`."""
    if not 0 <= index < code.generation_size:
        raise ValueError(f"index must be 0 to {code.generation_size - 1}, not {index}")
    return (1 << int(index) * code.block_length).to_bytes(code.header_size, "little")


def shifted_kernel(code: Code, kernels: bytes | bytearray, shifts: bytes) -> bytes:
    """The kernel that a recipe gives at a peer holding `kernels`, concatenated in order of arrival."""
    return backend.active.follow(code.block_length, code.generation_size, kernels, (shifts,))[0]


def random_recipes(block_length: int, held: int, count: int, rng: "Generator | None") -> list[bytes]:
    """A recipe has one byte for each packet held: 0 leaves it out, s+1 shifts it by s."""
    if count < 0:
        raise ValueError(f"count must not be negative, not {count}")
    # One raw word seeds the recipes: a call of Generator.integers takes half as long as a whole recoding.
    seed = int.from_bytes(os.urandom(8)) if rng is None else rng.bit_generator.random_raw()
    return backend.active.random_recipes(block_length, held, count, seed)
