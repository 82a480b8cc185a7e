"""Payload arithmetic in numpy: the counterpart of the C backend's, with identical bytes.

`length` is the block length and `size` the generation size.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
from numpy.typing import NDArray

from . import field, headers, ring
from .code import Buffer, Packet, Rows

LANE = 64

Bytes = NDArray[np.uint8]


def multiply(
    length: int, size: int, rows: Rows, output_size: int, matrix: bytes, outs: Rows | None
) -> list[bytes]:
    """One output for each kernel in `matrix`: the sum over i of its component i times row i.

    Rows are padded with zeros to whole lanes. The outputs are new bytes of `output_size`. With `outs` they
    are instead written there, cut to the size of those buffers, and the list is empty.
    """
    step, width = (length * size + 7) // 8, -(-output_size // (length - 1))
    kernels = [
        int.from_bytes(matrix[start : start + step], "little") for start in range(0, len(matrix), step)
    ]
    lanes = [_to_lanes(row, length - 1, width) for row in _apart(rows, size, length, width, "a row")]
    if len(lanes) > size:
        raise ValueError("there are more rows than a kernel has components")
    products = [_product(length, width, lanes, kernel) for kernel in kernels]
    if outs is None:
        return [product[:output_size] for product in products]
    views = _apart(outs, len(kernels), length, width, "an output")
    if len(views) != len(kernels):
        raise ValueError("there must be one output for each kernel")
    if any(view.readonly for view in views):
        raise BufferError("an output is not writable")
    for view, product in zip(views, products, strict=True):
        view[:] = product[: len(view)]
    return []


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
    return list(map(packet, results, multiply(length, size, rows, output_size, matrix, None)))


def _product(length: int, width: int, rows: list[Bytes], kernel: int) -> bytes:
    # Twice the lanes, so that a shift is an offset; the halves are added at the end.
    sums = np.zeros((2 * length, width), np.uint8)
    for index, lanes in enumerate(rows):
        component = kernel >> index * length & ((1 << length) - 1)
        for shift in ring.shifts_of(field.light_form(component, length)):
            sums[shift + 1 : shift + length] ^= lanes
    total = sums[:length] ^ sums[length:]
    return _from_lanes(total[1:] ^ total[0])


def _apart(buffers: Rows, parts: int, length: int, width: int, what: str) -> list[memoryview]:
    """A view of each buffer, or of the `parts` of a single one. Each must round up to lanes of `width`."""
    try:
        whole = memoryview(cast(Buffer, buffers)).cast("B")
        views = [whole[len(whole) * i // parts : len(whole) * (i + 1) // parts] for i in range(parts)]
    except TypeError:
        views = [memoryview(each).cast("B") for each in cast(Sequence[Buffer], buffers)]
    if any(len(view) != len(views[0]) or -len(view) // (length - 1) != -width for view in views):
        raise ValueError(f"{what} has the wrong length")
    return views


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
