"""Files that change while they are sent: small ones, and those that a program is writing."""

import os
import sys

import pytest

from shiftcast.node.fs import snapshots
from shiftcast.node.fs.writers import Writers
from support.trees import noise


@pytest.mark.parametrize("change", [os.unlink, lambda path: path.write_bytes(b"another length")])
def test_a_small_file_goes_out_as_it_was_read(bench, change):
    bench.make({"d/progress": b"first", "d/result": noise(3000)})
    source = bench.scan()
    change(bench.home / "d/progress")
    source.watch(lambda *_: None)
    bench.get(source)
    assert (bench.out / "d/progress").read_bytes() == b"first"


def test_one_that_changes_during_the_listing_goes_out_whole(bench, monkeypatch):
    bench.make({"d/progress": b"first"})
    read = snapshots._read
    monkeypatch.setattr(
        snapshots, "_read", lambda path: bench.make({"d/progress": b"the second"}) or read(path)
    )
    bench.get()
    assert (bench.out / "d/progress").read_bytes() == b"the second"


def test_snapshots_are_of_the_newest_files_and_bounded(bench, monkeypatch):
    monkeypatch.setattr(snapshots, "MAX_BYTES", 250)
    bench.make({f"d/{number}": noise(100, number) for number in range(9)})
    while (bench.home / "d/0").stat().st_ctime_ns <= (bench.home / "d/8").stat().st_ctime_ns:
        os.utime(bench.home / "d/0")
    held = bench.scan().origin.snapshots
    assert len(held) == 2 and b"d/0" in held


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")
@pytest.mark.parametrize("leases", [True, False])
def test_a_writer_is_told_from_a_reader(tmp_path, monkeypatch, leases):
    def refuse(*_):
        raise PermissionError

    if not leases:
        monkeypatch.setattr("fcntl.fcntl", refuse)
    path = tmp_path / "f"
    for mode, is_written in (("wb", True), ("rb", False), ("r+b", True), ("ab", True)):
        with path.open(mode):
            assert Writers().have(bytes(path), path.stat()) == is_written
    assert not Writers().have(bytes(path), path.stat())
