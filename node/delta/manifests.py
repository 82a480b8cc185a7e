"""A manifest as a patch against an earlier one: a digest of that one, and a zstd frame that has it as its prefix."""

from collections.abc import Iterable

from blake3 import blake3

from ..metadata.entries import DIGEST_BYTES
from ..metadata.manifest import MAX_MANIFEST_BYTES
from .compression import zstd

_WINDOW_LOG = (2 * MAX_MANIFEST_BYTES - 1).bit_length()  # the two together


def make_patch(encoded: bytes, earlier: bytes) -> bytes:
    options: dict[int, int] = {
        zstd.CompressionParameter.compression_level: 1,
        zstd.CompressionParameter.window_log: _WINDOW_LOG,
        zstd.CompressionParameter.enable_long_distance_matching: True,
        zstd.CompressionParameter.checksum_flag: True,
    }
    prefix = zstd.ZstdDict(earlier, is_raw=True).as_prefix
    return blake3(earlier).digest(DIGEST_BYTES) + zstd.compress(encoded, options=options, zstd_dict=prefix)


def apply_patch(patch: bytes, candidates: Iterable[bytes]) -> bytes | None:
    """None unless one of the candidates is its base."""
    earlier = next((each for each in candidates if patch.startswith(blake3(each).digest(DIGEST_BYTES))), None)
    if earlier is None:
        return None
    reader = zstd.ZstdDecompressor(
        zstd.ZstdDict(earlier, is_raw=True).as_prefix,
        {zstd.DecompressionParameter.window_log_max: _WINDOW_LOG},
    )
    try:
        encoded: bytes = reader.decompress(patch[DIGEST_BYTES:], max_length=MAX_MANIFEST_BYTES)
    except zstd.ZstdError:
        return None
    return encoded if reader.eof else None
