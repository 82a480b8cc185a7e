"""A generation as its XOR with older files, compressed. docs/reference/formats.md gives the format.

numpy and zstd are slow to load, so this module is imported only once there is a patch to make or apply.
"""

import os
import struct
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from ...codec import pool
from ..metadata.manifest import Extent, Manifest
from .chunks import Piece, read_piece
from .compression import compress, estimate, expand

_LEVEL = 1  # the fastest, as the source compresses while receivers wait
_MAX_SHARE = 2 / 3  # of the generation; a larger patch is slower than the packets
_SAMPLE_BYTES = 4096  # from the middle of an extent, to choose among the bases
_MIN_LIKENESS = 1 / 8  # of the sample's bytes are equal; by chance, 1 in 256 are
_DIGEST_BYTES = 8
_COUNT = struct.Struct("<I")
_ROW = struct.Struct(f"<IIQ{_DIGEST_BYTES}s")  # start, stop, offset in the base, digest of the base's bytes

FindBases = Callable[[Extent], Sequence[bytes]]


def _array(view: bytes | memoryview) -> NDArray[np.uint8]:
    return np.frombuffer(view, np.uint8)


def _digest(view: memoryview) -> bytes:
    return blake3(view).digest(_DIGEST_BYTES)


def make_patch(
    manifest: Manifest, generation: int, data: memoryview, bases: FindBases, *, planes: bool = False
) -> bytes:
    """Empty if it would save too little. `data` is overwritten. Release b0683fb cannot read `planes`."""
    rows, base = [], pool.take(len(data))
    for extent in manifest.extents(generation):
        piece = _most_alike(_alignments(extent, manifest.entries.sizes[extent.entry], bases), data, base)
        if piece and read_piece(piece, base):
            part = slice(piece.start, piece.stop)
            rows.append(_ROW.pack(piece.start, piece.stop, piece.offset, _digest(base[part])))
            _array(data)[part] ^= _array(base)[part]
    if not rows:
        return b""
    patch = b"".join(
        [_COUNT.pack(len(rows)), *rows, compress(data, _LEVEL, estimate(data).width if planes else 1)]
    )
    return patch if len(patch) <= _MAX_SHARE * len(data) else b""


def _alignments(extent: Extent, size: int, bases: FindBases) -> Iterable[Piece]:
    """Start to start, and end to end, as when a header has changed its length."""
    for path in bases(extent):
        with suppress(OSError):
            old_size = os.stat(path).st_size
            for shift in dict.fromkeys((0, old_size - size)):
                offset = extent.file_offset + shift
                start = extent.start + max(0, -offset)
                stop = min(extent.stop, extent.start + old_size - offset)
                if start < stop:
                    yield Piece(start, stop, path, max(0, offset))


def _most_alike(pieces: Iterable[Piece], data: memoryview, scratch: memoryview) -> Piece | None:
    best, most = None, _MIN_LIKENESS
    for piece in pieces:
        skip = max(0, piece.stop - piece.start - _SAMPLE_BYTES) // 2
        part = slice(piece.start + skip, min(piece.stop, piece.start + skip + _SAMPLE_BYTES))
        if read_piece(Piece(part.start, part.stop, piece.path, piece.offset + skip), scratch):
            likeness = float(np.mean(_array(data[part]) == _array(scratch[part])))
            if likeness > most:
                best, most = piece, likeness
    return best


def apply_patch(patch: bytes, extents: Sequence[Extent], size: int, bases: FindBases) -> memoryview | None:
    """The generation, still to be verified, but for the extents that are not given. None without the right bases."""
    try:
        table = memoryview(patch)[_COUNT.size :][: _COUNT.unpack_from(patch)[0] * _ROW.size]
        rows = list(_ROW.iter_unpack(table))
    except struct.error:
        return None
    if (xor := expand(patch[_COUNT.size + len(table) :], size)) is None:
        return None
    view, ahead = pool.take(size), iter(extents)
    _array(view)[:] = 0
    extent = next(ahead, None)
    for start, stop, offset, digest in rows:
        while extent and extent.stop <= start:
            extent = next(ahead, None)
        if extent and extent.start <= start:
            pieces = (Piece(start, min(stop, extent.stop), path, offset) for path in bases(extent))
            if not any(read_piece(each, view) and _digest(view[start:stop]) == digest for each in pieces):
                return None
    _array(view)[:] ^= _array(xor)
    return view
