"""A tree of files, folders and links, held in columns so that a million entries take tens of megabytes."""

from array import array
from collections.abc import Iterator, Sequence
from itertools import compress, pairwise
from operator import not_
from typing import NamedTuple

from blake3 import blake3

from .flags import runs

DIGEST_BYTES = 16
KINDS = FILE, FOLDER, LINK = 0, 1, 2
NO_PARENT = -1
LEADS_SOMEWHERE = 0o777  # as a link's mode: it may dangle at a receiver, though it does not at the sender


def usual_mode(kind: int, executable: bool = False) -> int:
    return 0o755 if kind == FOLDER or executable else 0o644 if kind == FILE else 0


def digest_slice(index: int) -> slice:
    return slice(index * DIGEST_BYTES, (index + 1) * DIGEST_BYTES)


def with_holes(digest: bytes, holes: Sequence[int]) -> bytes:
    """The digest of a whole file, from that of the bytes around its holes."""
    if not holes:
        return digest
    edges = b"".join(edge.to_bytes(8, "little") for edge in holes)
    return blake3(digest + edges, derive_key_context="shiftcast file with holes").digest(DIGEST_BYTES)


class Omission(NamedTuple):
    """Something in the sender's folders that could not be sent. A later release may add reasons."""

    reason: int
    path: bytes


OUTSIDE_LINK, BROKEN_LINK, SPECIAL_FILE, CHANNEL_FILE, BUSY_FILE = 1, 2, 3, 4, 5
OMISSION_CAUSES = {
    OUTSIDE_LINK: "it is a link that leads outside what is sent, and send -L would follow it",  # earlier releases only
    BROKEN_LINK: "it is a link that leads nowhere, or in a circle",
    SPECIAL_FILE: "it is a FIFO, socket or device",
    CHANNEL_FILE: "it is a channel file, with which any receiver could publish",
    BUSY_FILE: "it is still being written",
}


class Entry(NamedTuple):
    """One name in one folder. Only folders are parents, so no path leads through a link."""

    kind: int
    parent: int
    name: bytes
    size: int = 0
    mode: int | None = None  # the nine permission bits, if not the usual ones
    mtime_ns: int = 0
    target: bytes = b""
    digest: bytes = bytes(DIGEST_BYTES)


class Entries:
    """Entries in depth-first order, a folder before what it holds, siblings sorted by name."""

    def __init__(self) -> None:
        self.kinds = bytearray()
        self.modes = array("H")
        self.parents = array("i")
        self.depths = array("H")  # 0 at the top level
        self.sizes = array("Q")
        self.mtimes = array("q")
        self.digests = bytearray()  # of each file's bytes in the content
        self.name_bytes = bytearray()
        self.name_offsets = array("I", [0])
        self.targets: dict[int, bytes] = {}
        self.holes: dict[int, array[int]] = {}  # the start and stop of each run of zeros that is not sent
        self.copies: dict[int, int] = {}  # files that are not sent, each with the earlier one that it equals
        self.hard_links: dict[int, int] = {}  # those copies that are another name of an earlier file
        self.places: dict[int, int] = {}  # offsets in the content, where not straight after the entry before
        self.omitted = 0
        self.omissions: list[Omission] = []  # the first of them
        self.excludes: list[bytes] = []  # the sender's patterns, which protect what they match in a mirror
        self.allows_empty = False  # a mirror may be emptied
        self.checksum = False  # receivers read every file that they have, whatever its times

    def append(self, entry: Entry) -> int:
        index = len(self.kinds)
        kind, parent, name, size, mode, mtime_ns, target, digest = entry
        self.kinds.append(kind)
        self.modes.append(usual_mode(kind) if mode is None else mode)
        self.parents.append(parent)
        self.depths.append(0 if parent == NO_PARENT else self.depths[parent] + 1)
        self.sizes.append(size)
        self.mtimes.append(mtime_ns)
        self.digests += digest
        self.name_bytes += name
        self.name_offsets.append(len(self.name_bytes))
        if kind == LINK:
            self.targets[index] = target
        return index

    def __len__(self) -> int:
        return len(self.kinds)

    def __getitem__(self, index: int) -> Entry:
        index = range(len(self))[index]
        return Entry(
            self.kinds[index],
            self.parents[index],
            self.name(index),
            self.sizes[index],
            self.modes[index],
            self.mtimes[index],
            self.targets.get(index, b""),
            bytes(self.digests[digest_slice(index)]),
        )

    def name(self, index: int) -> bytes:
        return bytes(self.name_bytes[self.name_offsets[index] : self.name_offsets[index + 1]])

    def digest(self, index: int) -> bytes:
        """Two files with one digest have the same bytes. Equal files with different holes differ here."""
        index = self.copies.get(index, index)
        return with_holes(bytes(self.digests[digest_slice(index)]), self.holes.get(index, ()))

    def whole_digests(self) -> bytearray:
        """The `digest` of every entry, end to end."""
        digests = self.digests[:]
        for index in (*self.copies, *self.holes):
            digests[digest_slice(index)] = self.digest(index)
        return digests

    def original(self, index: int) -> int:
        """The entry whose bytes in the content are this one's."""
        return self.copies.get(index, index)

    def holes_of(self, index: int) -> Sequence[int]:
        return self.holes.get(self.original(index), ())

    def data_ranges(self, index: int) -> Iterator[tuple[int, int]]:
        """The parts of a file before, between and after its holes. The first and last may be empty."""
        edges = iter((0, *self.holes_of(index), self.sizes[index]))
        return zip(edges, edges, strict=True)

    def stored(self, index: int) -> int:
        """How many bytes an entry has in the content."""
        if index in self.copies:
            return 0
        edges = self.holes.get(index)
        return self.sizes[index] - (sum(edges[1::2]) - sum(edges[::2]) if edges else 0)

    def stored_sizes(self) -> "array[int]":
        sizes = self.sizes[:]
        for index in (*self.holes, *self.copies):
            sizes[index] = self.stored(index)
        return sizes

    def path(self, index: int) -> bytes:
        """The names from the top level down, joined by slashes."""
        names = []
        while index != NO_PARENT:
            names.append(self.name(index))
            index = self.parents[index]
        return b"/".join(reversed(names))

    def paths(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, bytes]]:
        """The index and path of each entry in a range, far cheaper than `path` for each."""
        stop = len(self) if stop is None else stop
        if start >= stop:
            return
        prefixes = [b""]
        for name in self.path(start).split(b"/")[:-1]:
            prefixes.append(prefixes[-1] + name + b"/")
        depths, kinds, names, offsets = self.depths, self.kinds, self.name_bytes, self.name_offsets
        for index in range(start, stop):
            path = prefixes[depths[index]] + names[offsets[index] : offsets[index + 1]]
            if kinds[index] == FOLDER:
                prefixes[depths[index] + 1 :] = [path + b"/"]
            yield index, path

    def paths_of(self, flags: bytearray) -> Iterator[tuple[int, bytes]]:
        for start, stop in runs(flags):
            yield from self.paths(start, stop)

    def folder_paths(self) -> dict[int, bytes]:
        """The path of each folder, with a slash at the end."""
        paths, index = {NO_PARENT: b""}, -1
        names, offsets = self.name_bytes, self.name_offsets
        while (index := self.kinds.find(FOLDER, index + 1)) >= 0:
            paths[index] = paths[self.parents[index]] + names[offsets[index] : offsets[index + 1]] + b"/"
        return paths

    def children(self, folder: int, count: int) -> Iterator[int]:
        """The first so many entries in a folder."""
        index = folder
        for _ in range(count):
            yield (index := self.parents.index(folder, index + 1))

    def tops(self) -> list[int]:
        return list(compress(range(len(self)), map(not_, self.depths)))

    def empty_tops(self) -> list[bytes]:
        """The top-level folders with nothing but folders below them, not even something that was left out."""
        skipping = {omission.path.partition(b"/")[0] for omission in self.omissions}
        return [
            self.name(start)
            for start, stop in pairwise((*self.tops(), len(self)))
            if self.kinds.count(FOLDER, start, stop) == stop - start and self.name(start) not in skipping
        ]

    def subtree_end(self, root: int) -> int:
        """The index after an entry and all below it."""
        below = range(root + 1, len(self))
        return next((index for index in below if self.depths[index] <= self.depths[root]), len(self))

    def subtree(self, root: int) -> Iterator[tuple[int, bytes]]:
        """The index and path of an entry, and of all below it."""
        return self.paths(root, self.subtree_end(root))
