"""Packets from a whole generation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from . import backend
from .buffers import combine
from .code import Buffer, Code, Packet, check_kernel
from .span import random_recipes, unit_kernel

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
        self._code = code
        self._data = view.cast("B")

    def encode(self, rng: "Generator | None" = None) -> Packet:
        """A random packet: each symbol is left out or shifted, and at least one is used."""
        return self.encode_batch(1, rng)[0]

    def encode_batch(self, count: int, rng: "Generator | None" = None) -> list[Packet]:
        """`count` packets like those of `encode`, made in one pass over the data."""
        length, size = self._code.block_length, self._code.generation_size
        recipes = random_recipes(length, size, count, rng)
        return backend.active.recode(length, size, self._data, self._code.payload_size, None, recipes, Packet)

    def source_packet(self, index: int) -> Packet:
        """Symbol `index` as it is."""
        kernel, size = unit_kernel(self._code, index), self._code.symbol_size
        symbol = self._data[index * size : (index + 1) * size]
        return Packet(kernel, bytes(symbol).ljust(self._code.payload_size, b"\0"))

    def combine(self, kernels: Sequence[bytes]) -> list[Packet]:
        """The packets with these global kernels, made in one pass over the symbols that they use."""
        for kernel in kernels:
            check_kernel(self._code, kernel)
        return list(map(Packet, map(bytes, kernels), combine(self._code, self._data, kernels)))
