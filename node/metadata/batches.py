"""A draft manifest's two blank columns as they travel: in batches, each of which goes on from the one before.

The batch with the last generation's hash is the signed end. All digests come before it.
"""

from collections.abc import Iterator

from ...overlay.wire.messages import MAX_HASHES_BYTES, Hashes
from .manifest import HASH_BYTES, Manifest
from .tables import invalid


class Batches:
    """A sender calls `cut`, and a receiver `learn`. `skip` generations of the swarm come before the content."""

    def __init__(self, manifest: Manifest, skip: int) -> None:
        self._manifest = manifest
        self._skip = skip
        self._count = self._hash_bytes = self._digest_bytes = 0

    def cut(self, generations: int) -> Iterator[Hashes]:
        """The unsigned batches that are due once so many generations are hashed, and with the last all files."""
        manifest, digests = self._manifest, self._manifest.entries.digests
        ended = generations == manifest.generations
        while self._hash_bytes < (stop := (generations - ended) * HASH_BYTES):
            yield self._next(min(stop - self._hash_bytes, MAX_HASHES_BYTES), 0)
        while ended and self._hash_bytes < len(manifest.hashes):
            left = len(digests) - self._digest_bytes
            yield self._next(HASH_BYTES * (left <= MAX_HASHES_BYTES), min(left, MAX_HASHES_BYTES))

    def cut_empty(self) -> Hashes:
        """One that only says that the sender is still at work."""
        return self._next(0, 0)

    def _next(self, hash_bytes: int, digest_bytes: int) -> Hashes:
        hashes, digests = self._advance(hash_bytes, digest_bytes)
        return Hashes(
            self._count - 1,
            self._skip + self._hash_bytes // HASH_BYTES,
            bytes(self._manifest.hashes[hashes]),
            bytes(self._manifest.entries.digests[digests]),
            b"",
        )

    def learn(self, batch: Hashes) -> None:
        manifest = self._manifest
        hashes, digests = self._advance(len(batch.hashes), len(batch.digests))
        left = len(manifest.hashes) - hashes.stop, len(manifest.entries.digests) - digests.stop
        if (
            min(left) < 0
            or (left[1] and not left[0])
            or hashes.stop != (batch.until - self._skip) * HASH_BYTES
        ):
            raise invalid("its hashes do not fit it")
        manifest.hashes[hashes], manifest.entries.digests[digests] = batch.hashes, batch.digests
        manifest.is_draft = any(left)

    def _advance(self, hash_bytes: int, digest_bytes: int) -> tuple[slice, slice]:
        hashes = slice(self._hash_bytes, self._hash_bytes + hash_bytes)
        digests = slice(self._digest_bytes, self._digest_bytes + digest_bytes)
        self._count, self._hash_bytes, self._digest_bytes = self._count + 1, hashes.stop, digests.stop
        return hashes, digests
