"""Payload arithmetic in numpy: the counterpart of the C backend's, with identical bytes.

`length` is the block length and `size` the generation size.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from . import field, headers, ring
from .code import Buffer, Packet, Rows

LANE = 64

Bytes = NDArray[np.uint8]


def multiply(length: int, size: int, rows: Rows, output_size: int, matrix: bytes) -> list[bytes]:
    """One output for each kernel in `matrix`: the sum over i of its component i times row i.

    Rows are padded with zeros to whole lanes, and outputs are cut to `output_size`.
    """
    return list(_products(length, size, rows, output_size, matrix))


def multiply_into(
    length: int, size: int, rows: Rows, output_size: int, matrix: bytes, outs: Sequence[Buffer]
) -> None:
    """The outputs of `multiply`, each in a buffer of its own. Those have one size, to which the outputs are cut."""
    views = [memoryview(out).cast("B") for out in outs]
    if len(views) * ((length * size + 7) // 8) != len(matrix):
        raise ValueError("there must be one output for each kernel")
    if any(view.readonly for view in views):
        raise BufferError("an output is not writable")
    _check_sizes(length, views, output_size, "an output")
    for view, product in zip(views, _products(length, size, rows, output_size, matrix), strict=True):
        view[:] = product[: len(view)]


def multiply_joined(
    length: int, size: int, rows: Rows, output_size: int, matrix: bytes, out: Buffer | None
) -> Buffer:
    """The outputs of `multiply` end to end, in `out` if that is given."""
    data = b"".join(multiply(length, size, rows, output_size, matrix))
    if out is None:
        return data
    memoryview(out).cast("B")[:] = data
    return out


def recode(
    length: int,
    size: int,
    rows: Rows,
    output_size: int,
    kernels: bytes | None,
    recipes: Sequence[bytes],
    packet: type[Packet],
) -> list[Packet]:
    """The packet that each recipe gives on rows with these `kernels`, or on source symbols for None."""
    results = headers.follow(length, size, kernels, recipes)
    matrix = b"".join(headers.follow(length, size, None, recipes))
    return list(map(packet, results, multiply(length, size, rows, output_size, matrix)))


def _check_sizes(length: int, buffers: Sequence[Buffer], output_size: int, what: str) -> None:
    sizes = {memoryview(buffer).nbytes for buffer in buffers}
    if len(sizes) > 1 or any(-size // (length - 1) != -output_size // (length - 1) for size in sizes):
        raise ValueError(f"{what} has the wrong length")


def _products(length: int, size: int, rows: Rows, output_size: int, matrix: bytes) -> Iterator[bytes]:
    header_size, width = (length * size + 7) // 8, -(-output_size // (length - 1))
    symbols = _apart(rows, size)
    if len(symbols) > size:
        raise ValueError("there are more rows than a kernel has components")
    _check_sizes(length, symbols, output_size, "a row")
    lanes: dict[int, Bytes] = {}
    for start in range(0, len(matrix), header_size):
        kernel = int.from_bytes(matrix[start : start + header_size], "little")
        # Twice the lanes, so that a shift is an offset; the halves are added at the end.
        sums = np.zeros((2 * length, width), np.uint8)
        for index, row in enumerate(symbols):
            component = kernel >> index * length & ((1 << length) - 1)
            for shift in ring.shifts_of(field.light_form(component, length)):
                if index not in lanes:
                    lanes[index] = _to_lanes(row, length - 1, width)
                sums[shift + 1 : shift + length] ^= lanes[index]
        total = sums[:length] ^ sums[length:]
        yield _from_lanes(total[1:] ^ total[0])[:output_size]


def _apart(rows: Rows, size: int) -> Sequence[Buffer]:
    try:
        whole = memoryview(cast(Buffer, rows)).cast("B")
    except TypeError:
        return cast(Sequence[Buffer], rows)
    step, extra = divmod(len(whole), size)
    if extra or not step:
        raise ValueError("a row has the wrong length")
    return [whole[start : start + step] for start in range(0, len(whole), step)]


def _to_lanes(row: Buffer, count: int, width: int) -> Bytes:
    """Row k of the result is lane k of every block, end to end."""
    flat = np.frombuffer(bytes(row).ljust(count * width, b"\0"), np.uint8)
    whole = width // LANE * LANE
    blocks = flat[: count * whole].reshape(-1, count, LANE).swapaxes(0, 1)
    return np.hstack([blocks.reshape(count, whole), flat[count * whole :].reshape(count, width - whole)])


def _from_lanes(lanes: Bytes) -> bytes:
    count, width = lanes.shape
    whole = width // LANE * LANE
    blocks = lanes[:, :whole].reshape(count, whole // LANE, LANE).swapaxes(0, 1)
    return np.ascontiguousarray(blocks).tobytes() + lanes[:, whole:].tobytes()
