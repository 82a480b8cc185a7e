import errno
import os
import queue
import shutil
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from random import Random
from types import SimpleNamespace

import pytest

from shiftcast.node.errors import ShiftcastError, SourceChangedError
from shiftcast.node.fs import durability

DATA = Random(0).randbytes(10 * 1024)
ODD_NAMES = ["A.txt", "a.txt", "a:b?", "\u00e9", "e\u0301", "\U0001f600", "\udcff", "\x1b[2J\n", "n" * 255]
TREES = {
    "an empty file": {"f": b""},
    "empty folders": {"d/a/b": None, "d/c": None},
    "edges": {f"f{size}": DATA[:size] for size in (1, 1023, 1024, 1025, 2048)},
    "twins": {"d/a": DATA, "d/b": DATA},
    "links": {"d/s/f": b"x", "d/folder": "s", "d/dangling": "gone", "d/loop": "loop", "d/s/up": ".."},
    "many files": {f"d/{number}": b"%d" % number for number in range(40)},
    "odd names": {f"d/{name}": os.fsencode(name) for name in ODD_NAMES if sys.platform == "linux"}
    | {"d": None},
}


@pytest.mark.parametrize("name", TREES)
def test_a_tree_arrives_identical_and_is_not_fetched_twice(bench, name):
    bench.make(TREES[name])
    bench.get()
    bench.assert_identical()
    assert bench.get() == []
    bench.assert_identical()
    assert bench.warnings == []


def test_exec_bit_and_mtime_are_kept_under_the_umask_and_setuid_is_not(bench):
    bench.make({"d/run": b"x", "d/plain": b"y", "d/empty": b""})
    for name in ("run", "empty"):
        (bench.home / "d" / name).chmod(0o6755)
    for name in ("d/plain", "d"):
        os.utime(bench.home / name, ns=(0, 123_456_789))
    previous = os.umask(0o027)
    try:
        bench.get()
    finally:
        os.umask(previous)
    bench.assert_identical()
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in bench.out.rglob("*")}
    assert modes == {"d": 0o750, "run": 0o750, "empty": 0o750, "plain": 0o640}


def test_nothing_has_its_final_name_until_it_is_complete(bench):
    bench.make({"d/f": DATA})
    source = bench.scan()
    destination, _ = bench.start(source, only=range(9))
    with pytest.raises(ShiftcastError, match="not whole"):
        destination.commit()
    destination.store.write(9, source.read(9))
    assert list(bench.out.iterdir()) == bench.stages()
    destination.commit()


def test_a_right_file_is_served_and_aligned_but_never_rewritten(bench):
    bench.make({"d/right": DATA[:1500], "d/new": b"new"})
    (bench.home / "d/right").chmod(0o755)
    bench.make({"d/right": DATA[:1500]}, bench.out)
    inode = (bench.out / "d/right").stat().st_ino
    source = bench.scan()
    destination, fetched = bench.start(source)
    assert fetched == [0] and destination.store.read(1) == source.read(1)
    destination.commit()
    assert (bench.out / "d/right").stat().st_ino == inode
    bench.assert_identical()


KINDS = {
    "file": b"one",
    "other file": b"two",
    "longer file": b"three",
    "link": "f",
    "other": "g",
    "folder": None,
}


@pytest.mark.parametrize(("sent", "present"), [(a, b) for a in KINDS for b in KINDS if a != b])
def test_anything_different_is_replaced_only_with_overwrite(bench, sent, present):
    bench.make({"d/x": KINDS[sent], "d/f": b"f"})
    bench.make({"d/x": KINDS[present], "d/f": b"f", "d/mine": b"mine"}, bench.out)
    before = bench.snapshot(bench.out)
    with pytest.raises(ShiftcastError, match=r"d/x already exists.*--overwrite"):
        bench.get()
    assert bench.snapshot(bench.out) == before
    bench.get(overwrite=True)
    assert bench.snapshot(bench.out) == bench.snapshot(bench.home) | {"d/mine": before["d/mine"]}


def test_a_link_at_the_destination_is_never_written_through(bench, tmp_path):
    bench.make({"d/sub/f": b"new", "d/g": b"new"})
    bench.make({"elsewhere/f": b"old"}, tmp_path)
    bench.make({"d/sub": "../../elsewhere", "d/g": "../../elsewhere/f"}, bench.out)
    bench.get(overwrite=True)
    assert (tmp_path / "elsewhere/f").read_bytes() == b"old"
    bench.assert_identical()


def test_a_folder_with_things_in_it_is_never_replaced(bench):
    bench.make({"x": b"file"})
    bench.make({"x/mine": b"mine"}, bench.out)
    with pytest.raises(ShiftcastError, match="x is a folder with things in it"):
        bench.get(overwrite=True)


def test_a_private_file_stays_private_when_replaced(bench):
    bench.make({"f": b"new"})
    bench.make({"f": b"old"}, bench.out)
    (bench.out / "f").chmod(0o600)
    bench.get(overwrite=True)
    assert stat.S_IMODE((bench.out / "f").stat().st_mode) == 0o600


def test_a_destination_that_is_a_file_is_refused(bench):
    bench.make({"f": b"x"})
    bench.out.write_bytes(b"mine")
    with pytest.raises(ShiftcastError, match="to is not a folder"):
        bench.get()


@pytest.mark.parametrize(("name", "cause"), [("new", "appeared"), ("right", "changed"), ("stale", "changed")])
def test_what_someone_writes_meanwhile_is_left_alone(bench, name, cause):
    bench.make({"d/new": b"1", "d/right": b"2", "d/stale": b"3"})
    bench.make({"d/right": b"2", "d/stale": b"0"}, bench.out)
    destination, _ = bench.start(bench.scan(), overwrite=True)
    bench.make({f"d/{name}": b"mine"}, bench.out)
    before = bench.snapshot(bench.out / "d")
    with pytest.raises(ShiftcastError, match=f"d/{name} {cause}"):
        destination.commit()
    assert bench.snapshot(bench.out / "d") == before


def test_a_staged_file_that_is_removed_never_comes_back_with_holes(bench):
    bench.make({"f": DATA})
    source = bench.scan()
    destination, _ = bench.start(source, only=range(9))
    (bench.stages()[0] / "tree/f").unlink()
    with pytest.raises(ShiftcastError, match="cannot write"):
        destination.store.write(9, source.read(9))
    with pytest.raises(SourceChangedError, match="f was removed"):
        destination.store.read(0)


def test_too_little_space_is_refused_but_unknown_space_is_not(bench, monkeypatch):
    bench.make({"f": DATA})
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=10**9, free=5000))
    with pytest.raises(ShiftcastError, match=r"10\.2 kB more is needed and 5\.0 kB is free"):
        bench.get()
    assert not bench.out.exists()
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(total=0, free=0))
    bench.get()
    bench.assert_identical()


def test_a_second_download_of_the_same_content_waits_and_fetches_nothing(bench):
    bench.make({"f": DATA})
    first, _ = bench.start(bench.scan())
    said = queue.Queue()
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(bench.get, emit=lambda event: said.put(event.message))
        assert "waiting for another shiftcast" in said.get(timeout=30)
        first.commit()
        assert second.result() == []
    bench.assert_identical()


def test_threads_write_at_once_and_read_while_files_move(bench):
    bench.make({f"d/{number:02}": DATA[number : number + 700] for number in range(25)})
    bench.make({"d": None}, bench.out)
    source = bench.scan()
    content = [source.read(generation) for generation in range(source.manifest.generations)]
    destination, _ = bench.start(source, only=[])
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(destination.store.write, range(len(content)), content))
        finishing = pool.submit(destination.commit)
        for last in iter(finishing.done, None):
            assert [destination.store.read(generation) for generation in range(len(content))] == content
            if last:
                break
    finishing.result()
    bench.assert_identical()


def test_without_syncfs_every_file_is_flushed_before_the_rename(bench, monkeypatch):
    bench.make(TREES["many files"])
    flushed = set()
    monkeypatch.setattr(durability, "_linux_call", lambda name: None)
    monkeypatch.setattr(
        os, "fsync", lambda fd: (bench.out / "d").exists() or flushed.add(os.fstat(fd).st_ino)
    )
    bench.get()
    assert {path.stat().st_ino for path in bench.out.rglob("*")} <= flushed


def test_a_failed_flush_is_a_failure_and_commits_nothing(bench, monkeypatch):
    def fail(descriptor):
        raise OSError(errno.EIO, "Input/output error")

    bench.make({"f": DATA})
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(ShiftcastError, match="f: Input/output error"):
        bench.get()
    assert not (bench.out / "f").exists()


def test_a_mount_point_inside_the_destination_is_filled_by_copying(bench, monkeypatch):
    bench.make({"d/f": DATA, "d/sub/g": b"g", "d/sub/l": "g"})
    bench.make({"d": None}, bench.out)
    real = os.replace

    def replace(old, new):
        if b"/to/d/" in new and b"/to/d/" not in old:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        real(old, new)

    monkeypatch.setattr(os, "replace", replace)
    bench.get()
    bench.assert_identical()
