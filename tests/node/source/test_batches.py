"""Listing and reading in batches, with the C extension and without it."""

import os
import threading
from itertools import count

import pytest

from shiftcast.node.errors import SourceChangedError
from shiftcast.node.fs import disk, status
from shiftcast.node.source import batches, listing, scan
from support.trees import noise

pytestmark = pytest.mark.usefixtures("no_snapshots")
needs_extension = pytest.mark.skipif(not batches.native, reason="the extension is not built")


@pytest.fixture(params=["extension", "python", "slow disk"])
def way(request, monkeypatch):
    monkeypatch.setattr(listing, "_BATCH_NAMES", 7)
    monkeypatch.setattr(scan, "_BATCH_ENTRIES", 10)
    monkeypatch.setattr(status, "FINE_TICK_NS", 0)
    if request.param == "python":
        monkeypatch.setattr(batches, "native", None)
    monkeypatch.setattr(batches.DiskBatches, "is_waiting", request.param == "slow disk")


def read_whole(source, generation):
    return source.read(generation)


def read_as_range(source, generation):
    return source.read_range(generation, 0, source.manifest.generation_length(generation))


def make_tree(bench):
    bench.make({f"d/{number % 3}/{number}": noise(number * 9, number) for number in range(60)})
    bench.make({"d/1/.dot": b"", "d/1/30.d/e": None, "d/1/link": "../0", "d/é": b"x", "d/empty": b""})
    (bench.home / "d/0/3").chmod(0o700)
    os.link(bench.home / "d/0/6", bench.home / "d/2/other name")


@pytest.mark.usefixtures("way")
def test_a_tree_arrives_whichever_way_it_is_listed_and_read(bench):
    make_tree(bench)
    source = bench.scan(size=4096)
    bench.get(source)
    bench.assert_identical()
    assert (bench.out / "d/2/other name").samefile(bench.out / "d/0/6")
    generations = range(source.manifest.generations)
    assert [read_as_range(source, each) for each in generations] == list(map(source.read, generations))
    assert source.read_range(1, 100, 3000) == source.read(1)[100:3000]
    assert source.reads_ranges


@pytest.mark.usefixtures("way")
@pytest.mark.parametrize("read", [read_whole, read_as_range])
@pytest.mark.parametrize("how", ["rewritten", "removed", "truncated"])
def test_a_changed_file_in_a_batch_is_named(bench, read, how):
    make_tree(bench)
    source, path = bench.scan(size=1 << 20), bench.home / "d/1/31"
    listed = path.stat()
    while path.stat().st_ctime_ns <= source._reader.made_ns:
        path.write_bytes(bytes(listed.st_size if how == "rewritten" else 1))
        os.utime(path, ns=(listed.st_atime_ns, listed.st_mtime_ns))
    if how == "removed":
        path.unlink()
    with pytest.raises(SourceChangedError, match=f"d/1/31 was {how}"):
        read(source, 0)


@needs_extension
def test_the_extension_lists_and_reads_ordinary_files_by_itself(bench, monkeypatch):
    monkeypatch.setattr(status, "FINE_TICK_NS", 0)
    bench.make({f"d/{number % 3}/{number}": noise(number % 2 * number) for number in range(60)})
    calls, lstat, open_file = [], disk.lstat, disk.open_file
    monkeypatch.setattr(disk, "lstat", lambda path: calls.append(path) or lstat(path))
    monkeypatch.setattr(disk, "open_file", lambda path, *rest: calls.append(path) or open_file(path, *rest))
    assert len(bench.scan().read(0)) == 900
    assert calls == [bytes(bench.home / "d")]


@needs_extension
@pytest.mark.parametrize(("start", "stop"), [(-1, 1), (2, 1), (0, 5)])
def test_the_extension_writes_nothing_outside_its_buffer(start, stop):
    with pytest.raises(ValueError, match="outside"):
        batches.native.read_files(memoryview(bytearray(4)), ((b"", 0, start, stop, 9, 0),))


def test_threads_are_used_only_while_the_disk_keeps_batches_waiting(monkeypatch):
    runner, here = batches.DiskBatches(), threading.get_ident()

    def threads():
        return set(runner.map(lambda _: threading.get_ident(), range(20)))

    monkeypatch.setattr(batches, "_clock", lambda: 0)
    assert threads() == {here}
    monkeypatch.setattr(batches, "_clock", count().__next__)
    assert threads() > {here}
    assert list(runner.map(str, range(99))) == list(map(str, range(99)))
    monkeypatch.setattr(batches, "_clock", lambda: 0)
    threads()
    assert threads() == {here}
