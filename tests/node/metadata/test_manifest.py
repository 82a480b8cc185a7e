import struct
import tracemalloc
import zlib
from array import array

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftcast.node.errors import ShiftcastError
from shiftcast.node.metadata import manifest as limits
from shiftcast.node.metadata.entries import FILE, FOLDER, LINK, Entries, Entry
from shiftcast.node.metadata.manifest import Manifest, longest_path
from shiftcast.node.metadata.packing import Unpacker
from shiftcast.node.metadata.symlinks import escaping_links
from support.manifests import files_of

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=200)
FROZEN = bytes.fromhex(
    "0100000000000000030000000000000005000000000000000400000000000000030000000000000001000000000000000100"
    "0200010000010100000001010100000000000100000000050000000000000000000000000000000000000000000001fe0300"
    "ff0000ff0000ff0000ff0000ff0000ff0000ff0000000000000000000000000000000000ea8f163db38682925e4491c5e58d"
    "4bb30000000000000000000000000000000064666c66bc2478df41662178217d5b456944ec4e13ea28ec159518d111e72fe4"
    "66c53b6894aa73e5d53ded06f0dcc593d9fe8a33664d3695be88d9fba0b872938059f213"
)


def encoded(*items):
    entries = Entries()
    for item in items:
        entries.append(item)
    return Manifest(entries, 1024, bytes(32 * -(-sum(entries.sizes) // 1024))).encode()


def folder(name, parent=-1):
    return Entry(FOLDER, parent, name)


def file(name, parent=0):
    return Entry(FILE, parent, name)


def link(name, target, parent=0):
    return Entry(LINK, parent, name, target=target)


def test_version_1_stays_readable_and_is_still_written():
    manifest = Manifest.parse(FROZEN)
    assert list(manifest.entries) == [
        Entry(FOLDER, -1, b"d", 0, 0o755, 1),
        Entry(FILE, 0, b"f", 5, 0o755, -2, digest=blake3(b"hello").digest(16)),
        Entry(LINK, 0, b"l", 0, 0, 3, b"f"),
    ]
    assert (manifest.size, manifest.generations, manifest.file_count, manifest.names) == (5, 2, 1, [b"d"])
    assert files_of(manifest) == [(b"d/f", 0, 5)]
    assert manifest.generation_hash(1) == blake3(b"o").digest()
    assert manifest.encode() == FROZEN


@pytest.mark.parametrize("name", [b"", b".", b"..", b"/etc", b"a/b", b"../x", b"a\0b"])
def test_a_name_that_is_a_path_is_refused(name):
    with pytest.raises(ShiftcastError, match="not a plain name"):
        Manifest.parse(encoded(folder(b"d"), file(name)))


@pytest.mark.parametrize(
    ("items", "cause"),
    [
        ([], "names nothing"),
        ([folder(b"d"), link(b"l", b"."), file(b"x", 1)], "x is not inside a folder"),
        ([file(b"f", -1), file(b"x")], "x is not inside a folder"),
        ([folder(b"d"), link(b"x", b"."), folder(b"x", 0)], "d/x is repeated"),
        ([link(b"l", b"l", -1)], "not inside a folder"),
        ([folder(b"d"), link(b"l", b"")], "no target"),
        ([Entry(FOLDER, -1, b"d", 5)], "not a file"),
        ([folder(b"d", level - 1) for level in range(limits.MAX_DEPTH + 1)], "levels of folders"),
        ([folder(b"d" * 250, level - 1) for level in range(17)], "in one path"),
        ([folder(b"d" * 1025)], "in one name"),
        ([folder(b"d"), link(b"l", b"x" * 4097)], "in one link's target"),
        ([folder(b"d"), link(b"l", b"a\0b")], "no target"),
    ],
)
def test_a_malformed_tree_is_refused(items, cause):
    with pytest.raises(ShiftcastError, match=cause):
        Manifest.parse(encoded(*items))


@pytest.mark.parametrize(
    "target", [b"/etc", b"..", b"../other", b"../../d", b"here/..", b"here/here/../x", b"HERE/../x"]
)
def test_a_link_out_of_the_tree_takes_version_3_even_through_other_links(target):
    data = encoded(folder(b"d"), link(b"here", b"."), link(b"l", target))
    assert (data[0], Manifest.parse(data).entries[2].target) == (3, target)


@pytest.mark.parametrize("target", [b"l", b"missing", b"here/missing/x", b"../d/here", b"sub/..", b".//sub/"])
def test_a_link_that_stays_inside_is_kept(target):
    data = encoded(folder(b"d"), link(b"here", b"."), link(b"l", target), folder(b"sub", 0))
    assert (data[0], Manifest.parse(data).entries[2].target) == (1, target)


def test_a_long_chain_of_links_is_followed_to_its_end():
    chain = [link(b"%05d" % number, b"%05d" % (number + 1)) for number in range(3000)]
    entries = Manifest.parse(encoded(folder(b"d"), *chain, link(b"03000", b"/"))).entries
    assert escaping_links(entries) == set(range(1, 3002))


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ([1, limits.MAX_ENTRIES + 1, 0, 1024, 0, 0], "files, folders and links, past the limit"),
        ([1, 1, limits.MAX_CONTENT_BYTES + 1, 1 << 22, 1, 0], "content, past the limit"),
        ([1, 1, 1 << 40, 1, 1, 0], "generations, past the limit"),
        ([1, 1, 0, 1024, 1 << 40, 0], "manifest, past the limit"),
        ([1, 1, 1, 0, 1, 0], "generation size"),
        ([1, 1, 1, limits.MAX_GENERATION_BYTES + 1, 1, 0], "generation size"),
        ([1, limits.MAX_ENTRIES, 0, 1024, 0, 0], "length does not match"),
        ([4, 0, 0, 0, 0, 0], "newer shiftcast"),
    ],
)
def test_declared_counts_are_refused_before_anything_is_built(header, cause):
    data = bytearray(struct.pack("<6Q", *header) + bytes(100_000))
    tracemalloc.start()
    try:
        with pytest.raises(ShiftcastError, match=cause):
            Manifest.parse(data)
        assert tracemalloc.get_traced_memory()[1] < 200_000
    finally:
        tracemalloc.stop()


@SEEDED
@given(st.lists(st.tuples(st.integers(0, 5), st.integers(1, 99)), min_size=1, max_size=30))
def test_the_longest_path_is_known_without_the_names(steps):
    entries, above = Entries(), [-1]
    for depth, length in steps:
        del above[depth + 1 :]
        above.append(entries.append(folder(b"n" * length, above[-1])))
    lengths = array("H", (length for _, length in steps))
    assert longest_path(entries.depths, lengths) == max(len(path) for _, path in entries.paths())


def unpacked(*pieces):
    unpacker = Unpacker()
    for piece in pieces:
        unpacker.feed(piece)
    return unpacker.finish()


def test_a_packed_manifest_may_arrive_in_pieces_of_any_size():
    assert unpacked(*(bytes([byte]) for byte in zlib.compress(FROZEN))).encode() == FROZEN


@pytest.mark.parametrize(
    ("packed", "cause"),
    [
        (FROZEN, "cannot be unpacked"),
        (zlib.compress(FROZEN)[:-1], "cut short"),
        (zlib.compress(FROZEN) + b"x", "padded"),
        (b"\x78\x9c" + b"\0\0\0\xff\xff" * 1000, "padded"),  # empty blocks, which would put off every check
        (zlib.compress(FROZEN + bytes(1 << 22)), "length does not match"),
    ],
    ids=range(5),
)
def test_bad_packing_is_refused(packed, cause):
    with pytest.raises(ShiftcastError, match=cause):
        unpacked(packed)


def assert_refused_or_safe(data):
    try:
        manifest = Manifest.parse(data)
    except ShiftcastError as refusal:
        assert str(refusal).isprintable()
        return
    for _, path in manifest.entries.paths():
        assert not {b"", b".", b".."} & set(path.split(b"/"))
    extents = [
        extent for generation in range(manifest.generations) for extent in manifest.extents(generation)
    ]
    assert sum(extent.stop - extent.start for extent in extents) == manifest.size


@SEEDED
@given(st.sampled_from([b"", FROZEN[:8], FROZEN[:48], FROZEN[:54]]), st.binary(max_size=250))
def test_arbitrary_bytes_are_refused_or_safe(start, rest):
    assert_refused_or_safe(start + rest)


@SEEDED
@given(st.lists(st.tuples(st.integers(0, len(FROZEN) - 4), st.binary(max_size=2)), min_size=1, max_size=3))
def test_mutated_bytes_are_refused_or_safe(edits):
    data = bytearray(FROZEN)
    for at, replacement in edits:
        data[at : at + 1] = replacement
    assert_refused_or_safe(data)


def test_every_change_of_one_byte_is_refused_or_safe():
    for at in range(len(FROZEN)):
        assert_refused_or_safe(FROZEN[:at])
        for value in b"\x00\x01\x02./\x81\xc1\xdd\xff":
            assert_refused_or_safe(FROZEN[:at] + bytes([value]) + FROZEN[at + 1 :])
