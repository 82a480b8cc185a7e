"""Whether a content is worth compressing at all. One that is not travels as the released versions send it."""

from contextlib import suppress

from ..fs import disk
from ..fs.snapshots import fill
from .source import Source

LEAST_BYTES = 64 << 10  # less takes no longer than the messages that compression needs
_SPOTS, _SPOT_BYTES = 64, 8 << 10
_LEAST_SAVING = 0.02


def may_compress(source: Source) -> bool:
    """It passes over errors, which the hashing will meet and explain."""
    manifest, origin = source.manifest, source.origin
    # What is to be downloaded cannot be sampled.
    if manifest.content.covered < LEAST_BYTES or not origin.is_local:
        return manifest.content.covered >= LEAST_BYTES
    from ..delta.compression import WORTHWHILE, estimate

    spots, saved = range(0, manifest.size, max(_SPOT_BYTES, manifest.size // _SPOTS)), 0.0
    for start in spots:
        sample = bytearray()
        for extent in manifest.content.extents(start, start + _SPOT_BYTES):
            view = memoryview(bytearray(extent.stop - extent.start))
            with suppress(OSError):
                if fill(origin.snapshots, extent.path, view, extent.file_offset) or disk.read_file(
                    origin.locate(extent.path), view, extent.file_offset
                ):
                    sample += view
        if sample and (share := estimate(sample).share) < WORTHWHILE:
            saved += 1 - share
            if saved >= _LEAST_SAVING * len(spots):
                return True
    return False
