"""Packets from a whole generation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from . import backend
from .code import Buffer, Code, Packet, check_kernel
from .recipes import random_recipes
from .span import unit_kernel

if TYPE_CHECKING:
    from numpy.random import Generator


class Encoder:
    """Makes packets from up to `code.generation_bytes` of data; shorter data is padded with zeros.

    Contiguous data of full length is not copied, so it must not change while the encoder is in use.
    """

    def __init__(self, code: Code, data: Buffer) -> None:
        view = memoryview(data)
        if view.nbytes > code.generation_bytes:
            raise ValueError(f"a generation holds {code.generation_bytes} bytes, got {view.nbytes}")
        if view.nbytes < code.generation_bytes or not view.c_contiguous:
            view = memoryview(view.tobytes().ljust(code.generation_bytes, b"\0"))
        view, size = view.cast("B"), code.symbol_size
        self._code = code
        self._symbols = [view[start : start + size] for start in range(0, len(view), size)]

    def encode(self, rng: "Generator | None" = None) -> Packet:
        """A random packet: each symbol is left out or shifted, and at least one is used."""
        return self.encode_batch(1, rng)[0]

    def encode_batch(self, count: int, rng: "Generator | None" = None) -> list[Packet]:
        """The packets of `count` calls of `encode`, made in one pass over the data."""
        length, size = self._code.block_length, self._code.generation_size
        recipes = random_recipes(length, size, count, rng)
        return self._packets([backend.active.local_kernel(length, size, recipe) for recipe in recipes])

    def source_packet(self, index: int) -> Packet:
        """Symbol `index` as it is."""
        kernel = unit_kernel(self._code, index)
        return Packet(kernel, bytes(self._symbols[index]).ljust(self._code.payload_size, b"\0"))

    def combine(self, kernels: Sequence[bytes]) -> list[Packet]:
        """The packets with these global kernels, made in one pass over the symbols that they use."""
        for kernel in kernels:
            check_kernel(self._code, kernel)
        return self._packets([bytes(kernel) for kernel in kernels])

    def _packets(self, kernels: list[bytes]) -> list[Packet]:
        code = self._code
        payloads = backend.active.multiply(
            code.block_length, code.generation_size, self._symbols, b"".join(kernels), code.payload_size
        )
        return list(map(Packet, kernels, payloads))
