"""What a send, or a channel's next version, takes over from the last, so that unchanged files are not read again.

A generation's hash holds as long as its bytes stay where they are. So an unchanged file keeps its offset in the
content, and the others go into the gaps or at the end.
"""

import os
import time
from array import array
from bisect import bisect_left, insort
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any
from zlib import crc32

from blake3 import blake3

from ..errors import ShiftcastError
from ..fs.status import COARSE_TICK_NS, FINE_TICK_NS, tick_ns
from ..metadata.entries import BUSY_FILE, DIGEST_BYTES, FILE, FOLDER, Entries, digest_slice
from ..metadata.manifest import HASH_BYTES, MAX_CONTENT_BYTES, MAX_GENERATIONS, Manifest
from ..text import printable
from .busy import Withhold

# Past either of these the content is laid out afresh, which reads all of it.
_ZEROS_SHARE = 8  # newcomers fetch the parts of gaps that share a generation with files
_MOST_SPREAD = 4  # the content with its gaps, over that without


@dataclass(frozen=True)
class Hashed:
    """A complete manifest, and a key for each of its files in order, which any change to that file alters."""

    manifest: Manifest
    stat_keys: "array[int]"
    mounted: Sequence[bytes] = ()  # the sent folders that were mount points

    def fields(self) -> dict[str, Any]:
        manifest, stat_keys = self.manifest.encode(), self.stat_keys.tobytes()
        check = blake3(manifest).update(stat_keys).digest()
        return {"manifest": manifest, "stamps": stat_keys, "check": check, "mounted": self.mounted}

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Hashed | None":
        """None if they are damaged."""
        with suppress(KeyError, TypeError, ValueError, ShiftcastError):
            if blake3(fields["manifest"]).update(fields["stamps"]).digest() == fields["check"]:
                manifest, stat_keys = Manifest.parse(fields["manifest"]), array("q", fields["stamps"])
                mounted = [each for each in fields.get("mounted", ()) if isinstance(each, bytes)]
                if len(stat_keys) == manifest.file_count:
                    return cls(manifest, stat_keys, mounted)
        return None


class StatCache:
    """The scan calls `knows`, `withhold`, `note` and `carry`. Then `lay_out` makes the draft for the hasher."""

    def __init__(
        self,
        earlier: Hashed | None,
        withhold: Withhold | None = None,
        channel_file: os.stat_result | None = None,
        *,
        checksum: bool = False,
    ) -> None:
        self.is_watched = withhold is not None
        self.withhold: Withhold = withhold or (lambda *_: False)
        self.stat_keys = array("q")
        self.devices, self.ctimes = array("Q"), array("q")  # of the same files
        self.changed_ns = 0  # when a file was last changed
        self.read_ns = 0  # no file was read before then
        self._checksum = checksum
        self._channel_file = channel_file
        self._earlier = earlier
        self._known = set(earlier.stat_keys if earlier else ())
        self._unchanged: dict[int, int] = {}  # each with its index in the earlier manifest

    def refuse_channel_file(self, path: bytes, status: os.stat_result) -> None:
        if self._channel_file and status.st_ino and os.path.samestat(status, self._channel_file):
            raise ShiftcastError(
                f"{printable(path)} is the channel file, with which any receiver could publish; "
                "leave it out with --exclude"
            )

    def knows(self, path: bytes, status: os.stat_result) -> bool:
        """Whether a file is as it was in the last version."""
        return _stat_key(path, status) in self._known

    def note(self, path: bytes, status: os.stat_result) -> None:
        self.refuse_channel_file(path, status)
        self.stat_keys.append(_stat_key(path, status))
        self.devices.append(status.st_dev)
        self.ctimes.append(status.st_ctime_ns)
        self.changed_ns = max(self.changed_ns, status.st_ctime_ns)

    def end_walk(self, entries: Entries) -> None:
        self.outwait_tick(FINE_TICK_NS)
        self.read_ns = time.time_ns()

    def carry(self, entries: Entries) -> Collection[int]:
        """Give unchanged files their holes and originals back, and return them. Hard links are marked already."""
        self._known = set()
        if not self._earlier or self._checksum:
            return ()
        old = self._earlier.manifest.entries
        now: dict[int, int] = {}
        known = dict(zip(self._earlier.stat_keys, _indices(old, FILE), strict=True))
        for index, key in zip(_indices(entries, FILE), self.stat_keys, strict=True):
            before = known.pop(key, None)
            if before is None or index in entries.hard_links or before in old.hard_links:
                continue
            if old.sizes[before] != entries.sizes[index] or old.mtimes[before] != entries.mtimes[index]:
                continue
            if before in old.copies:
                if old.copies[before] not in now:
                    continue
                entries.copies[index] = now[old.copies[before]]
            elif before in old.holes:
                entries.holes[index] = old.holes[before]
            self._unchanged[index], now[before] = before, index
        return self._unchanged

    def differs_only_in_busy_files(self, entries: Entries) -> bool:
        """Whether a version of these entries would change nothing at a follower. Call it after the walk."""
        if not self._earlier or not (busy := _busy_paths(entries)):
            return False
        old = self._earlier.manifest.entries
        return (
            set(self.stat_keys) <= set(self._earlier.stat_keys)
            and _busy_paths(old) <= busy
            and all(a == b for a, b in zip_longest(_outline(entries, busy), _outline(old, busy)))
        )

    def outwait_tick(self, tick_at_most_ns: int = COARSE_TICK_NS) -> None:
        """Before any hashing: a further change within the same tick of the clock would leave a key as it is."""
        tick = min(tick_ns(self.changed_ns), tick_at_most_ns)
        time.sleep(min(tick, max(0, self.changed_ns + tick - time.time_ns())) / 1e9)

    def lay_out(self, draft: Manifest) -> Manifest:
        """A draft of the same entries, in which only the generations that differ from before are blank."""
        earlier, self._earlier = self._earlier, None
        if not earlier or not self._unchanged:
            return draft
        old, entries = earlier.manifest, draft.entries
        step = old.generation_bytes
        kept = {
            index: span for index, before in self._unchanged.items() if (span := old.content.span(before))
        }
        fresh = [
            index
            for index, size in enumerate(entries.sizes)
            if size and index not in kept and entries.stored(index)
        ]
        spans, gaps, size = _allocate(entries, kept, fresh)
        zeros = sum(
            length - max(0, (start + length) // step - -(-start // step)) * step for length, start in gaps
        )
        if (
            not step / 2 <= draft.generation_bytes <= 2 * step  # its size calls for other generations
            or zeros > draft.size / _ZEROS_SHARE + 2 * step
            or size > min(_MOST_SPREAD * draft.size, MAX_CONTENT_BYTES, MAX_GENERATIONS * step)
            or (len(entries) == 1 and gaps)  # a single file is also read as a stream
        ):
            return draft
        position = 0
        for index in sorted(spans):
            if spans[index].start != position:
                entries.places[index] = spans[index].start
            position = spans[index].stop
        for index, before in self._unchanged.items():
            entries.digests[digest_slice(index)] = old.entries.digests[digest_slice(before)]
        gone = set(_indices(old.entries, FILE)).difference(self._unchanged.values())
        altered = [*map(old.content.span, gone), *(spans[index] for index in fresh)]
        altered.append(range(min(size, old.size), max(size, old.size)))
        manifest = Manifest(entries, step, _without(old.hashes, altered, step, size))
        manifest.is_draft = True
        return manifest


def _stat_key(path: bytes, status: os.stat_result) -> int:
    return hash((status.st_ino, status.st_ctime_ns, crc32(path)))


def _busy_paths(entries: Entries) -> set[bytes]:
    return {path for reason, path in entries.omissions if reason == BUSY_FILE}


def _outline(entries: Entries, skipped: set[bytes]) -> Iterator[tuple[bytes, int, int, bytes | None]]:
    for index, path in entries.paths():
        if path not in skipped:
            yield path, entries.kinds[index], entries.modes[index], entries.targets.get(index)


def _indices(entries: Entries, kind: int) -> list[int]:
    return [index for index, each in enumerate(entries.kinds) if each == kind]


def _allocate(
    entries: Entries, kept: dict[int, range], fresh: list[int]
) -> tuple[dict[int, range], list[tuple[int, int]], int]:
    """By best fit. Returns every file's span, the length and start of each gap that is left, and the end."""
    spans, gaps, end = dict(kept), [], 0
    for span in sorted(kept.values(), key=lambda span: span.start):
        if span.start > end:
            gaps.append((span.start - end, end))
        end = span.stop
    gaps.sort()
    for index in fresh:
        length = entries.stored(index)
        if (at := bisect_left(gaps, (length, 0))) < len(gaps):
            room, start = gaps.pop(at)
            if room > length:
                insort(gaps, (room - length, start + length))
        else:
            start, end = end, end + length
        spans[index] = range(start, start + length)
    return spans, gaps, end


def _without(hashes: bytearray, altered: list[range], step: int, size: int) -> bytes:
    """The hashes for content of `size`, blank for each generation that an altered span touches."""
    length = -(-size // step) * HASH_BYTES
    result = hashes[:length].ljust(length, b"\0")
    for span in filter(None, altered):
        start, stop = span[0] // step * HASH_BYTES, min(length, (span[-1] // step + 1) * HASH_BYTES)
        result[start:stop] = bytes(max(0, stop - start))
    return bytes(result)


def fingerprint(entries: Entries, contents: bytes | None = None) -> bytes:
    """Of all that a receiver would save, but for the times of folders, which even excluded files move.

    It does not depend on the layout. `contents` stands for the digests, before there are any.
    """
    mtimes, hasher = entries.mtimes[:], blake3(entries.kinds).update(entries.name_bytes)
    for index in _indices(entries, FOLDER):
        mtimes[index] = 0
    for column in (entries.depths, entries.name_offsets, entries.modes, entries.sizes, mtimes):
        hasher.update(column.tobytes())
    hasher.update(entries.whole_digests() if contents is None else contents)
    rest: tuple[object, ...] = entries.targets, entries.hard_links, entries.omissions
    rest += tuple(filter(None, (entries.excludes, entries.allows_empty)))
    return hasher.update(ascii(rest).encode()).digest(DIGEST_BYTES)
