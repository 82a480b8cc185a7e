"""What a send, or a channel's next version, takes over from the last, so that unchanged files are not read again.

A generation's hash holds as long as its bytes stay where they are. So an unchanged file keeps its offset in the
content, and the others go into the gaps or at the end.
"""

import os
import time
from array import array
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import compress, groupby, pairwise, zip_longest
from typing import Any, NamedTuple
from zlib import crc32

from blake3 import blake3

from ..errors import ShiftcastError
from ..fs.status import COARSE_TICK_NS, FINE_TICK_NS, tick_ns
from ..metadata.entries import BUSY_FILE, DIGEST_BYTES, FILE, FOLDER, Entries
from ..metadata.flags import equal_to, members
from ..metadata.manifest import HASH_BYTES, MAX_CONTENT_BYTES, MAX_GENERATIONS, Manifest
from ..text import printable
from .busy import Withhold
from .listing import Columns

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


class _Kept(NamedTuple):
    """Consecutive entries whose files are all unchanged, and lay end to end in the earlier content."""

    start: int
    stop: int
    shift: int  # from an index to that in the earlier manifest


class StatCache:
    """The scan calls `knows`, `withhold`, `note`, `end_walk` and `carry`. Then `lay_out` makes the draft."""

    has_versions = True  # a file that changes later makes a new version, and spoils no send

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
        self.devices, self.ctimes = array("Q"), array("q")  # of all entries
        self.changed_ns = 0  # when a file was last changed
        self.read_ns = 0  # no file was read before then
        self.checksum = checksum  # nothing is taken over
        self.channel_file = channel_file
        self._earlier = earlier
        self._indices = array("i")  # of the files, among the entries
        self._known = _by_key(earlier)
        self._kept: list[_Kept] = []

    def refuse_channel_file(self, path: bytes, status: os.stat_result) -> None:
        if self.channel_file and status.st_ino and os.path.samestat(status, self.channel_file):
            raise ShiftcastError(
                f"{printable(path)} is the channel file, with which any receiver could publish; "
                "leave it out with --exclude"
            )

    def knows(self, path: bytes, inode: int, ctime_ns: int) -> bool:
        """Whether a file is as it was in the last version."""
        return hash((inode, ctime_ns, crc32(path))) in self._known

    def knows_entry(self, index: int) -> bool:
        """The same, for a file that was noted."""
        return self.stat_keys[bisect_left(self._indices, index)] in self._known

    def note(self, new: Columns) -> None:
        self._indices.fromlist(list(compress(new.indices, new.is_file)))
        self.stat_keys.fromlist(list(map(hash, new.of_files(new.inodes, new.ctimes, new.path_crcs))))
        self.devices += new.devices
        self.ctimes += new.ctimes
        self.changed_ns = max(self.changed_ns, max(compress(new.ctimes, new.is_file), default=0))

    def end_walk(self, entries: Entries) -> None:
        """Before any file is read."""
        self._known = {} if self.checksum else self._known or _by_key(self._earlier)
        self.outwait_tick(FINE_TICK_NS)
        self.read_ns = time.time_ns()

    def carry(self, entries: Entries) -> Iterator[range]:
        """Give unchanged files their holes and originals back, and yield them. Hard links are marked already."""
        known, self._known = self._known, {}
        if not self._earlier or not known:
            return
        old = self._earlier.manifest.entries
        sizes, mtimes, old_sizes, old_mtimes = entries.sizes, entries.mtimes, old.sizes, old.mtimes
        now = array("i", [-1]) * len(old)  # the index that each earlier entry has now
        for index, before in zip(self._indices, map(known.get, self.stat_keys), strict=True):
            if (
                before is not None
                and sizes[index] == old_sizes[before]
                and mtimes[index] == old_mtimes[before]
            ):
                now[before] = index
        for index in entries.hard_links:
            if (before := known.get(self.stat_keys[bisect_left(self._indices, index)])) is not None:
                now[before] = -1
        for before, original in old.copies.items():
            if before in old.hard_links or now[original] < 0:
                now[before] = -1
            elif now[before] >= 0:
                entries.copies[now[before]] = now[original]
        entries.holes.update((now[before], holes) for before, holes in old.holes.items() if now[before] >= 0)
        self._kept = list(_runs(old, entries, now))
        yield from (range(run.start, run.stop) for run in self._kept)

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
        if not earlier or not self._kept:
            return draft
        old, entries = earlier.manifest, draft.entries
        step, kept = old.generation_bytes, {}
        for start, stop, shift in self._kept:
            if span := _span(old, start + shift, stop + shift):
                kept[next(filter(entries.stored, range(start, stop)))] = span
        fresh = _stored_outside([(start, stop) for start, stop, _ in self._kept], entries)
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
        for start, stop, shift in self._kept:
            digests = old.entries.digests[(start + shift) * DIGEST_BYTES : (stop + shift) * DIGEST_BYTES]
            entries.digests[start * DIGEST_BYTES : stop * DIGEST_BYTES] = digests
        gone = _stored_outside(
            [(start + shift, stop + shift) for start, stop, shift in self._kept], old.entries
        )
        altered = [*map(old.content.span, gone), *(spans[index] for index in fresh)]
        altered.append(range(min(size, old.size), max(size, old.size)))
        manifest = Manifest(entries, step, _without(old.hashes, altered, step, size))
        manifest.is_draft = True
        return manifest


def _by_key(earlier: Hashed | None) -> dict[int, int]:
    """The index of each earlier file."""
    return (
        dict(zip(earlier.stat_keys, _indices(earlier.manifest.entries, FILE), strict=True)) if earlier else {}
    )


def _runs(old: Entries, entries: Entries, now: "array[int]") -> Iterator[_Kept]:
    """From the index that each earlier file has `now`. A run may hold folders and links too."""
    files, places, at = _indices(old, FILE), sorted(old.places), 0
    for shift, group in groupby([None if now[before] < 0 else before - now[before] for before in files]):
        run = files[at : (at := at + len(list(group)))]
        if shift is None:
            continue
        start, stop = run[0], run[-1] + 1
        if old.kinds[start:stop] == entries.kinds[start - shift : stop - shift]:
            cuts = places[bisect_right(places, start) : bisect_left(places, stop)]
            yield from (
                _Kept(low - shift, high - shift, shift) for low, high in pairwise((start, *cuts, stop))
            )
        else:  # a new file may have taken the place of a folder or link among them
            yield from (_Kept(each - shift, each + 1 - shift, shift) for each in run)


def _span(manifest: Manifest, start: int, stop: int) -> range:
    """Of entries that lie end to end."""
    return range(manifest.content.span(start).start, manifest.content.span(stop - 1).stop)


def _stored_outside(runs: list[tuple[int, int]], entries: Entries) -> list[int]:
    """The entries that have bytes in the content, and are in none of these runs."""
    between = pairwise(((0, 0), *runs, (len(entries), 0)))
    return [index for (_, low), (high, _) in between for index in range(low, high) if entries.stored(index)]


def _busy_paths(entries: Entries) -> set[bytes]:
    return {path for reason, path in entries.omissions if reason == BUSY_FILE}


def _outline(entries: Entries, skipped: set[bytes]) -> Iterator[tuple[bytes, int, int, bytes | None]]:
    for index, path in entries.paths():
        if path not in skipped:
            yield path, entries.kinds[index], entries.modes[index], entries.targets.get(index)


def _indices(entries: Entries, kind: int) -> "array[int]":
    return array("i", members(equal_to(entries.kinds, kind)))


def _allocate(
    entries: Entries, kept: dict[int, range], fresh: list[int]
) -> tuple[dict[int, range], list[tuple[int, int]], int]:
    """By best fit. Returns all spans by their first entries, the length and start of each gap left, and the end."""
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
