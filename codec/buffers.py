"""Combining and decoding on the caller's buffers, with no copy and no state. Any threads may call these at once.

Rows are contiguous buffers of one size, and so are outputs. Either size is the code's `symbol_size` or its
`payload_size`: rows are padded with zeros, and outputs are cut. An output must overlap no row and no other output.
"""

from collections.abc import Iterable, Mapping, Sequence

from . import backend
from .code import Buffer, Code, Rows


def recipe_matrix(code: Code, shifts: Sequence[bytes]) -> list[bytes]:
    """The kernel of each recipe over the rows that it names, rather than over the source's symbols."""
    return backend.active.follow(code.block_length, code.generation_size, None, shifts)


def decoding_matrix(code: Code, kernels: Iterable[bytes], wanted: Iterable[int]) -> list[bytes]:
    """The kernel of each `wanted` symbol over packets with these `kernels`. ValueError unless those have full rank."""
    size, step = code.generation_size, code.header_size
    inverse = backend.active.invert(code.block_length, size, b"".join(kernels))
    matrix = []
    for index in wanted:
        if not 0 <= index < size:
            raise ValueError(f"index must be 0 to {size - 1}, not {index}")
        matrix.append(inverse[index * step : index * step + step])
    return matrix


def combine(code: Code, rows: Rows, matrix: Iterable[bytes]) -> list[bytes]:
    """A new payload for each kernel: the sum over i of its component i times row i. Missing rows count as zero."""
    return backend.active.multiply(
        code.block_length, code.generation_size, rows, code.payload_size, b"".join(matrix), None
    )


def combine_into(code: Code, rows: Rows, matrix: Iterable[bytes], outs: Sequence[Buffer]) -> None:
    """As `combine`, into one writable buffer for each kernel. The GIL is released meanwhile."""
    backend.active.multiply(
        code.block_length, code.generation_size, rows, code.payload_size, b"".join(matrix), outs
    )


def decode_into(
    code: Code, kernels: Iterable[bytes], rows: Sequence[Buffer], outs: Mapping[int, Buffer]
) -> None:
    """Works out just the symbols whose indices are in `outs`. Dependent kernels raise ValueError before any write."""
    if len(rows) != code.generation_size:
        raise ValueError(f"decoding takes {code.generation_size} rows, not {len(rows)}")
    combine_into(code, rows, decoding_matrix(code, kernels, outs), list(outs.values()))
