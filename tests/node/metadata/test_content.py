import struct
from array import array

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shiftcast.node.errors import ShiftcastError
from shiftcast.node.metadata import tables
from shiftcast.node.metadata.content import ContentMap
from shiftcast.node.metadata.entries import FILE, OUTSIDE_LINK, Entries, Entry, Omission
from shiftcast.node.metadata.manifest import Manifest

TABLES = ("holes", "copies", "hard_links", "places", "omitted", "omissions")


def files(*sizes, mode=None, **rows):
    entries = Entries()
    for number, size in enumerate(sizes):
        entries.append(Entry(FILE, -1, b"%02d" % number, size, mode))
    vars(entries).update(rows)
    return entries


def encoded(entries):
    return Manifest(entries, 4, bytes(32 * -(-ContentMap(entries).size // 4))).encode()


def everything():
    return files(
        *(9, 9, 9, 2),
        mode=0o600,
        holes={0: array("Q", [0, 2, 5, 6])},
        copies={1: 0, 2: 0},
        hard_links={2: 1},
        places={0: 3, 3: 0},
        omitted=2,
        omissions=[Omission(OUTSIDE_LINK, b"d/l")],
    )


def test_version_2_carries_modes_and_tables():
    sent = everything()
    got = Manifest.parse(encoded(sent))
    assert list(got.entries) == list(sent)
    assert [getattr(got.entries, name) for name in TABLES] == [getattr(sent, name) for name in TABLES]
    assert (got.size, got.total_bytes) == (9, 29)
    assert got.entries.digest(2) == got.entries.digest(0) != got.entries.digest(3)


@pytest.mark.parametrize(("mode", "version"), [(0o644, 1), (0o755, 1), (0o664, 2), (0o700, 2)])
def test_version_1_is_written_where_it_says_it_all(mode, version):
    data = encoded(files(1, mode=mode))
    assert (data[0], Manifest.parse(data).entries.modes[0]) == (version, mode)


@st.composite
def layouts(draw):
    contents = draw(st.lists(st.lists(st.integers(0, 2), max_size=12).map(bytes), min_size=1, max_size=6))
    entries = files(*map(len, contents))
    for index, data in enumerate(contents):
        padded = b"\1" + data + b"\1"
        if contents.index(data) < index:
            entries.copies[index] = contents.index(data)
        elif edges := [at for at in range(len(data) + 1) if bool(padded[at]) != bool(padded[at + 1])]:
            entries.holes[index] = array("Q", edges)
    if draw(st.booleans()):
        order = draw(st.permutations(range(len(contents))))
        entries.places = {index: 13 * slot for index, slot in enumerate(order) if entries.stored(index)}
    return entries, contents


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(layouts(), st.integers(0, 12), st.integers(0, 12))
def test_extents_and_pieces_are_inverse_maps(layout, start, length):
    entries, contents = layout
    manifest = Manifest.parse(encoded(entries))
    content = bytearray(manifest.size)
    for generation in range(manifest.generations):
        for index, _, offset, low, high in manifest.extents(generation):
            assert generation in manifest.generations_of(index)
            content[4 * generation + low : 4 * generation + high] = contents[index][offset:][: high - low]
    assert len(content) - content.count(0) == sum(len(data) - data.count(0) for data in set(contents))
    for index, data in enumerate(contents):
        pieces = manifest.content.pieces(index, start, stop := min(len(data), start + length))
        assert (
            b"".join(bytes(n) if at is None else content[at : at + n] for at, n in pieces) == data[start:stop]
        )


@pytest.mark.parametrize(
    ("entries", "cause"),
    [
        (files(1, mode=0o4755), "more than permissions"),
        (files(5, holes={0: array("Q", [4, 6])}), "hole is outside"),
        (files(5, holes={0: array("Q", [0, 1, 1, 2])}), "out of order"),
        (files(1, 1, copies={0: 1}), "does not fit"),
        (files(1, 2, copies={1: 0}), "does not fit"),
        (files(1, 1, 1, copies={1: 0, 2: 1}), "does not fit"),
        (files(3, 3, places={1: 2}), "do not add up"),
        (files(3, places={0: 0}, omissions=[Omission(1, b"x")]), "left out"),
    ],
)
def test_a_table_that_contradicts_the_entries_is_refused(entries, cause):
    with pytest.raises(ShiftcastError, match=cause):
        Manifest.parse(encoded(entries))


def test_too_many_holes_are_refused_on_the_header():
    with pytest.raises(ShiftcastError, match="past the limit"):
        Manifest.parse(struct.pack("<11Q", 2, 1, 0, 4, 1, 0, tables.MAX_HOLES + 1, 0, 0, 0, 0))


def test_every_change_of_one_byte_is_refused_or_stays_inside_the_files():
    data = encoded(everything())
    for at in range(len(data)):
        for value in b"\x00\x01\x02\x05\x81\xff":
            try:
                manifest = Manifest.parse(data[:at] + bytes([value]) + data[at + 1 :])
            except ShiftcastError:
                continue
            for generation in range(manifest.generations):
                for index, _, offset, start, stop in manifest.extents(generation):
                    assert 0 <= start < stop <= manifest.generation_length(generation)
                    assert 0 <= offset <= manifest.entries.sizes[index] - (stop - start)
