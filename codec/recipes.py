"""Random recipes. A recipe has one byte for each packet held: 0 leaves it out, s+1 shifts it by s."""

import os
from typing import TYPE_CHECKING

from . import backend

if TYPE_CHECKING:
    from numpy.random import Generator


def random_recipes(block_length: int, held: int, count: int, rng: "Generator | None") -> list[bytes]:
    if count < 0:
        raise ValueError(f"count must not be negative, not {count}")
    # One raw word seeds the recipes: a call of Generator.integers takes half as long as a whole recoding.
    seed = int.from_bytes(os.urandom(8)) if rng is None else rng.bit_generator.random_raw()
    return backend.active.random_recipes(block_length, held, count, seed)
