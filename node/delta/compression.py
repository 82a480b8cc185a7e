"""How a generation, or its XOR with older files, is made smaller. docs/reference/formats.md gives the format.

zstd is slow to load, so this module is imported only once there is something to compress or expand.
"""

import sys
from typing import NamedTuple

from ...codec import pool
from ...overlay.wire.schema import Buffer
from . import planes

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["LIBRARY", "WORTHWHILE", "compress", "estimate", "expand", "zstd"]

# Another version of zstd may give other bytes.
LIBRARY: int = sum(part * 100**place for place, part in enumerate(reversed(zstd.zstd_version_info)))
WIDTHS = (1, 2, 4)  # the bytes in a number: 1 for what holds none, and then 16-bit and 32-bit floats
WORTHWHILE = 0.97  # of the size; saving less does not pay for the work

_SPOTS, _SPOT_BYTES = 8, 4096
_STEP_BYTES = 352 << 10  # expanded at once; for a whole generation, the allocator would map fresh pages
_MAX_WINDOW_LOG = 23  # the largest generation
# Exponents are skewed, and seldom repeat in runs. With only long matches, zstd's Huffman code does the work.
_PLANE_OPTIONS: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 1,
    zstd.CompressionParameter.min_match: 7,
    zstd.CompressionParameter.hash_log: 6,
}


class Estimate(NamedTuple):
    width: int
    share: float  # of the size, that is left


def estimate(data: Buffer) -> Estimate:
    """The width that suits a few samples best."""
    view = memoryview(data)
    step = max(_SPOT_BYTES, len(view) // _SPOTS // _SPOT_BYTES * _SPOT_BYTES)
    sample = b"".join(view[start : start + _SPOT_BYTES] for start in range(0, len(view), step))
    best = Estimate(1, len(compress(sample, 1, 1)) / len(sample))
    for width in WIDTHS[1:] if len(sample) >= _SPOT_BYTES else ():
        if (share := len(compress(sample, 1, width)) / len(sample)) < WORTHWHILE * best.share:
            best = Estimate(width, share)
    return best


def compress(data: Buffer, level: int, width: int) -> bytes:
    """A zstd frame for each plane. The last one also has the bytes that fill no word."""
    if width == 1:
        return bytes(zstd.compress(data, level))
    view, grouped, count = memoryview(data), pool.take(len(data)), len(data) // width
    planes.split(view[: count * width], grouped[: count * width], width)
    grouped[count * width :] = view[count * width :]
    edges = [*range(0, count * width, count), len(view)]
    frames = (grouped[edges[plane] : edges[plane + 1]] for plane in range(width))
    return b"".join(zstd.compress(frame, options=_PLANE_OPTIONS) for frame in frames)


def expand(data: Buffer, size: int) -> memoryview | None:
    """None unless it gives exactly `size` bytes. It never makes more than those."""
    grouped, filled, width = pool.take(size), 0, 0
    while data and width < WIDTHS[-1]:
        reader = zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: _MAX_WINDOW_LOG})
        while not reader.eof:
            try:
                step = reader.decompress(data, max_length=min(_STEP_BYTES, size - filled))
            except zstd.ZstdError:
                return None
            if not (step or reader.eof):
                return None
            grouped[filled : filled + len(step)] = step
            data, filled = b"", filled + len(step)
        data, width = reader.unused_data, width + 1
    if data or filled < size or width not in WIDTHS or size < width:
        return None
    if width == 1:
        return grouped
    view, whole = pool.take(size), size - size % width
    planes.join(grouped[:whole], view[:whole], width)
    view[whole:] = grouped[whole:]
    return view
