"""A generation's payloads in memory, and the packets that are made from them. Any threads may share a complete one."""

from collections.abc import Sequence
from typing import NamedTuple

from blake3 import blake3

from ...codec import Code, pool
from ...codec.buffers import combine_into, decode_into
from ...overlay.wire.schema import Buffer

APART_BYTES = 64 << 10  # symbols of this size stay where they arrived; smaller ones are cheaper in one piece


class CompleteGeneration(NamedTuple):
    code: Code
    rows: Sequence[Buffer]  # the symbols, the last ones padded
    parts: Sequence[Buffer]  # the same bytes without padding, in as few pieces as they lie

    @property
    def data(self) -> Buffer:
        return self.parts[0] if len(self.parts) == 1 else b"".join(self.parts)

    def digest(self) -> bytes:
        hasher = blake3()
        for part in self.parts:
            hasher.update(part)
        return hasher.digest()


class Partial:
    """The useful packets of an open generation, in order of arrival."""

    def __init__(self, code: Code) -> None:
        self.code = code
        self.kernels: list[bytes] = []
        self.rows: list[Buffer] = []

    def decode(self, size: int) -> CompleteGeneration:
        code, step = self.code, self.code.symbol_size
        if step < APART_BYTES or step != code.payload_size or size != code.generation_bytes:
            joined = pool.take(code.generation_bytes)
            rows = [joined[start : start + step] for start in range(0, len(joined), step)]
            decode_into(code, self.kernels, self.rows, dict(enumerate(rows)))
            return CompleteGeneration(code, rows, [joined[:size]])
        plain = {lone_row(code, kernel): row for kernel, row in zip(self.kernels, self.rows, strict=True)}
        lacking = [index for index in range(code.generation_size) if index not in plain]
        missing = dict(zip(lacking, pool.take_rows(len(lacking), step), strict=True))
        if missing:
            decode_into(code, self.kernels, self.rows, missing)
        symbols = [
            plain[index] if index in plain else missing[index] for index in range(code.generation_size)
        ]
        return CompleteGeneration(code, symbols, symbols)


def split_generation(code: Code, data: Buffer) -> CompleteGeneration:
    view, step = memoryview(data), code.symbol_size
    rows = [view[start : start + step] for start in range(0, code.generation_bytes, step)]
    return CompleteGeneration(
        code, [row if len(row) == step else bytes(row).ljust(step, b"\0") for row in rows], [data]
    )


def lone_row(code: Code, kernel: bytes) -> int | None:
    """The row that this kernel copies as it is, if that is all that it does."""
    bits = int.from_bytes(kernel, "little")
    row, shift = divmod(bits.bit_length() - 1, code.block_length)
    return row if bits.bit_count() == 1 and not shift and row < code.generation_size else None


def mixes(code: Code, kernel: bytes) -> bool:
    """It has two or more components."""
    bits = int.from_bytes(kernel, "little")
    lowest = (bits & -bits).bit_length() - 1
    return lowest // code.block_length != (bits.bit_length() - 1) // code.block_length


def payloads(code: Code, rows: Sequence[Buffer], matrix: Sequence[bytes]) -> list[Buffer]:
    """One for each kernel over `rows`. A row that is asked for as it is, is neither worked on nor copied."""
    copied = {
        kernel: rows[index]
        for kernel in matrix
        if (index := lone_row(code, kernel)) is not None and len(rows[index]) == code.payload_size
    }
    mixed = [kernel for kernel in dict.fromkeys(matrix) if kernel not in copied]
    if outputs := pool.take_rows(len(mixed), code.payload_size):
        combine_into(code, rows, mixed, outputs)
    made = copied | dict(zip(mixed, outputs, strict=True))
    return [made[kernel] for kernel in matrix]


def fingerprint(payload: Buffer) -> bytes:
    return blake3(payload).digest(16)
