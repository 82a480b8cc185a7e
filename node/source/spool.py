"""Copies of the generations that a channel's versions change, for followers that are slower than the changes."""

import errno
import os
import tempfile
import threading
from collections.abc import Callable, Iterable
from itertools import count

from blake3 import blake3

from ...codec import pool
from ..fs import disk
from ..metadata.manifest import HASH_BYTES, MAX_GENERATION_BYTES, Manifest

_SHARE = 1 / 2  # of the free space, that one version may take


class Spool:
    """Slots in one temporary file, which has no name and so goes with the process. Thread-safe, and it all blocks.

    Generations with the `stable` hashes, end to end, are taken to stay as they are, and are never copied.
    """

    def __init__(self, stable: bytes) -> None:
        self._stable = {stable[at : at + HASH_BYTES] for at in range(0, len(stable), HASH_BYTES)}
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._slots: dict[bytes, int] = {}
        self._lock = threading.Lock()

    def add(
        self, manifest: Manifest, read: Callable[[int], memoryview], heartbeat: Callable[[], None]
    ) -> None:
        """Raises OSError if there is no room, and what `read` raises."""
        wanted = {
            digest: generation
            for generation, digest in enumerate(_hashes(manifest))
            if digest not in self._stable and digest not in self._slots
        }
        needed = sum(map(manifest.generation_length, wanted.values()))
        if needed > _SHARE * disk.free_bytes(tempfile.gettempdirb()):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        taken = set(self._slots.values())
        free = (slot for slot in count() if slot not in taken)
        for (digest, generation), slot in zip(wanted.items(), free, strict=False):
            heartbeat()
            data = read(generation)
            with self._lock:
                self._file.seek(slot * MAX_GENERATION_BYTES)
                disk.write_at(self._file.fileno(), data, 0)
                self._slots[digest] = slot

    def read(self, digest: bytes, length: int) -> memoryview | None:
        view = pool.take(length)
        with self._lock:
            slot = self._slots.get(digest)
            is_filled = slot is not None and disk.read_at(
                self._file.fileno(), view, slot * MAX_GENERATION_BYTES
            )
        return view if is_filled and blake3(view).digest() == digest else None

    def retain(self, manifests: Iterable[Manifest]) -> None:
        """Free the slots that none of these needs."""
        needed = {digest for manifest in manifests for digest in _hashes(manifest)}
        with self._lock:
            self._slots = {digest: slot for digest, slot in self._slots.items() if digest in needed}
            end = (max(self._slots.values(), default=-1) + 1) * MAX_GENERATION_BYTES
            if end < self._file.seek(0, os.SEEK_END):
                self._file.truncate(end)

    def close(self) -> None:
        self._file.close()


def _hashes(manifest: Manifest) -> Iterable[bytes]:
    return map(manifest.generation_hash, range(manifest.generations))
