import os

import pytest

from shiftcast.codec import pool
from shiftcast.node.errors import SourceChangedError
from shiftcast.node.fs import disk
from shiftcast.node.metadata.manifest import Manifest
from shiftcast.node.source import deduplication
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.source.origin import Origin
from shiftcast.node.source.source import Source, list_source
from support.trees import noise, sparse_file

K, M = 1 << 10, 1 << 20


def quiet(*_):
    pass


def listed(bench):
    return list_source(Origin([bench.home / "d"]), lambda *_: 64 * K, quiet, quiet)


@pytest.mark.parametrize("marks", [[], [0], [2 * M - 4 * K], [0, 64 * K, M, 2 * M - 4 * K]])
@pytest.mark.parametrize("written", [False, True])
def test_holes_and_written_zeros_are_not_sent_and_arrive_as_holes(bench, marks, written):
    bench.make({"d/a": b"before", "d/z": b"after"})
    path = sparse_file(bench.home / "d/image", 2 * M, {at: noise(4 * K, at) for at in marks})
    if written:
        path.write_bytes(path.read_bytes())
    source = bench.scan()
    assert source.manifest.size == 11 + 4 * K * len(marks)
    bench.get(source)
    bench.assert_identical()
    assert (bench.out / "d/image").stat().st_blocks * 512 <= 64 * K
    assert bench.get(source) == []


def test_a_run_of_zeros_is_found_in_both_directions_from_one_probe(bench, monkeypatch):
    monkeypatch.setattr(deduplication, "_MIN_SPACING_BYTES", 5 * M)
    bench.make({"d/f": noise(M + 5) + bytes(5 * M) + noise(7)})
    assert list(bench.scan(size=M).manifest.entries.holes[1]) == [M + 4 * K, 6 * M]


def test_an_old_copy_with_data_where_the_hole_is_gets_replaced(bench):
    bench.make({"d/f": noise(4 * K) + bytes(M)})
    bench.make({"d/f": noise(4 * K) + bytes(M - 1) + b"!"}, bench.out)
    assert bench.get(overwrite=True) == []
    bench.assert_identical()


def test_equal_files_cross_once_and_hard_links_stay_links(bench):
    data = noise(3 * K)
    almost = data[:-1] + bytes([data[-1] ^ 1])
    bench.make({"d/0": "/outside", "d/a": data, "d/b": data, "d/c": almost, "d/empty": b""})
    for name, first in ("d/link", "d/b"), ("d/void", "d/empty"):
        os.link(bench.home / first, bench.home / name)
    (bench.home / "d/b").chmod(0o700)
    source = bench.scan()
    assert source.manifest.size == 6 * K
    bench.get(source)
    assert {name: (bench.out / "d" / name).read_bytes() for name in "abc"} == dict(a=data, b=data, c=almost)
    assert (bench.out / "d/link").samefile(bench.out / "d/b")
    assert (bench.out / "d/void").samefile(bench.out / "d/empty")
    assert [os.access(bench.out / "d" / name, os.X_OK) for name in "ab"] == [False, True]


def test_a_changed_original_leaves_its_former_copy_and_its_new_link_right(bench):
    bench.make({"d/a": noise(3 * K), "d/b": noise(3 * K)})
    bench.get()
    bench.make({"d/a": noise(3 * K, 1)})
    os.link(bench.home / "d/a", bench.home / "d/c")
    bench.get(delete=True)
    bench.assert_identical()
    assert (bench.out / "d/c").samefile(bench.out / "d/a")


@pytest.mark.parametrize("twice", [False, True])
@pytest.mark.usefixtures("no_snapshots")
def test_the_search_goes_on_only_while_it_pays(bench, monkeypatch, twice):
    monkeypatch.setattr(deduplication, "_FREE_SAMPLES", 4)
    bench.make(
        {f"d/{side}/{n}": noise(K, n + 100 * side * (not twice)) for side in (0, 1) for n in range(60)}
    )
    opened, real = [], disk.open_file
    monkeypatch.setattr(disk, "open_file", lambda path, *rest: opened.append(path) or real(path, *rest))
    assert len(listed(bench).manifest.entries.copies) == 60 * twice
    assert twice or len(opened) < 10


def test_new_content_is_hardly_read_before_the_ticket(bench, monkeypatch):
    bench.make({f"d/{n}": noise(4 * M, n) for n in range(2)})
    read, real = [], disk.read_at
    monkeypatch.setattr(disk, "read_at", lambda fd, view, at: read.append(len(view)) or real(fd, view, at))
    assert listed(bench).manifest.size == 8 * M
    assert 0 < sum(read) < 300 * K


@pytest.mark.parametrize("name", ["d/a", "d/copy"])
def test_a_write_into_a_hole_is_noticed_but_a_touch_is_harmless(bench, name):
    bench.make(dict.fromkeys(["d/a", "d/copy"], noise(4 * K) + bytes(M)))
    source = bench.scan()
    os.utime(bench.home / name, (1, 1))
    source.watch(quiet)
    with (bench.home / name).open("r+b") as file:
        os.pwrite(file.fileno(), b"!", M)
    with pytest.raises(SourceChangedError, match=f"{name} was rewritten"):
        source.watch(quiet)


@pytest.mark.parametrize("head", [0, 4 * K])
def test_a_file_that_grew_and_filled_its_hole_before_hashing_is_refused(bench, head):
    bench.make({"d/f": noise(head) + bytes(M)})
    source = listed(bench)
    bench.make({"d/f": noise(head) + b"!" * (M + 1)})
    with pytest.raises(SourceChangedError, match="d/f changed"):
        Hasher(source.manifest, source.origin).run(quiet)


def test_content_that_no_file_covers_is_zeros_whatever_the_buffer_held(bench, monkeypatch):
    monkeypatch.setattr(pool, "take", lambda size: memoryview(bytearray(b"?" * size)))
    bench.make({"d/a": b"a", "d/b": b"b"})
    draft = listed(bench)
    draft.manifest.entries.places[2] = 5
    source = Source(Manifest(draft.manifest.entries, 4, bytes(64)), draft.origin)
    Hasher(source.manifest, source.origin).run(quiet)
    assert [bytes(source.read(generation)) for generation in (0, 1)] == [b"a\0\0\0", b"\0b"]


@pytest.mark.parametrize("size", [0, 10, 3 * K])
@pytest.mark.parametrize(
    ("delete", "mode", "later", "linked"),
    [
        (False, 0o644, 0, True),
        (False, 0o755, 0, False),
        (False, 0o644, 10**9, False),
        (True, 0o644, 0, False),
    ],
)
def test_names_that_the_sender_has_parted_are_parted_where_it_shows(bench, size, delete, mode, later, linked):
    bench.make({"d/a": noise(size)})
    (bench.home / "d/a").chmod(0o644)
    os.link(bench.home / "d/a", bench.home / "d/b")
    bench.get()
    (bench.home / "d/b").unlink()
    bench.make({"d/b": noise(size)})
    (bench.home / "d/b").chmod(mode)
    os.utime(bench.home / "d/b", ns=(0, (bench.home / "d/a").stat().st_mtime_ns + later))
    bench.get(delete=delete)
    assert (bench.out / "d/a").samefile(bench.out / "d/b") == linked
    if not linked:
        bench.assert_identical()
