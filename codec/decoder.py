"""Collects a generation's packets, recodes them at any rank, and decodes at full rank."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeVar, overload

from . import backend
from .code import Buffer, Code, Packet, check_kernel
from .span import random_recipes

if TYPE_CHECKING:
    from numpy.random import Generator

Out = TypeVar("Out", bound=Buffer)


class Decoder:
    """Keeps the useful packets of one generation, as received.

    Only `add` changes a decoder, and at full rank not even that. From then on any threads may share it.
    """

    def __init__(self, code: Code) -> None:
        self._code = code
        self._payload_size = code.payload_size
        self._span = backend.active.span(code)
        self._kernels = b""
        self._payloads: tuple[bytes, ...] = ()

    @property
    def rank(self) -> int:
        """How many independent packets are held. Decoding needs `generation_size`."""
        return len(self._payloads)

    @property
    def packets(self) -> tuple[Packet, ...]:
        """The useful packets, in order of arrival."""
        size = self._code.header_size
        return tuple(
            Packet(self._kernels[index * size : (index + 1) * size], payload)
            for index, payload in enumerate(self._payloads)
        )

    def add(self, packet: Packet) -> bool:
        """Keeps the packet if it raises the rank, and says so. A `bytes` payload is not copied."""
        kernel, payload = _frozen(packet.kernel), _frozen(packet.payload)
        check_kernel(self._code, kernel)
        if len(payload) != self._payload_size:
            raise ValueError(f"expected a payload of {self._payload_size} bytes, got {len(payload)}")
        if not self._span.add(kernel):
            return False
        self._kernels += kernel
        self._payloads += (payload,)
        return True

    def recode(self, rng: "Generator | None" = None) -> Packet:
        """A random packet: each one held is left out or shifted. Only at rank 0 is it the zero packet."""
        return self.combine(random_recipes(self._code.block_length, len(self._payloads), 1, rng))[0]

    def recode_batch(self, count: int, rng: "Generator | None" = None) -> list[Packet]:
        """`count` packets like those of `recode`, made in one pass over those held."""
        return self.combine(random_recipes(self._code.block_length, len(self._payloads), count, rng))

    def combine(self, shifts: Sequence[bytes]) -> list[Packet]:
        """One packet for each recipe.

        Byte i of a recipe is for packet i of `packets`: 0 leaves it out and s+1 shifts it by s. Bytes
        missing from the end count as 0.
        """
        code = self._code
        return backend.active.recode(
            code.block_length,
            code.generation_size,
            self._payloads,
            self._payload_size,
            self._kernels,
            shifts,
            Packet,
        )

    @overload
    def decode(self, out: None = None) -> bytes: ...
    @overload
    def decode(self, out: Out) -> Out: ...
    def decode(self, out: Buffer | None = None) -> Buffer:
        """The generation's data: new bytes, or `out`, a writable buffer of exactly `generation_bytes`."""
        code = self._code
        length, size = code.block_length, code.generation_size
        if self.rank < size:
            raise ValueError(f"cannot decode at rank {self.rank} of {size}: more packets are needed")
        if out is not None:
            _check_out(code, out)
        inverse = backend.active.invert(length, size, self._kernels)
        symbols = backend.active.multiply(length, size, self._payloads, code.symbol_size, inverse, out)
        return b"".join(symbols) if out is None else out


def _frozen(buffer: Buffer) -> bytes:
    return buffer if type(buffer) is bytes else memoryview(buffer).tobytes()


def _check_out(code: Code, out: Buffer) -> None:
    with memoryview(out) as view:
        if view.readonly or not view.c_contiguous:
            raise ValueError("out must be writable and contiguous")
        if view.nbytes != code.generation_bytes:
            raise ValueError(f"out must hold {code.generation_bytes} bytes, not {view.nbytes}")
