import errno
import itertools
import os
import shutil
from random import Random

import pytest

from shiftcast.node.errors import ShiftcastError
from support.trees import killed_at

DATA = Random(0).randbytes(10 * 1024)
FROZEN_NAME = ".shiftcast-2e0b748aa93811f4.partial"
FROZEN_STATE = b"shiftcast stage 1\n" + bytes.fromhex(
    "0100000000000000010000000000000005000000000000000400000000000000010000000000000000000000000000000000"
    "00000100000005000000000000000000000000000000ea8f163db38682925e4491c5e58d4bb366bc2478df41662178217d5b"
    "456944ec4e13ea28ec159518d111e72fe466c53b6894aa73e5d53ded06f0dcc593d9fe8a33664d3695be88d9fba0b8729380"
    "59f213"
)


def interrupt(bench, generations, **options):
    bench.start(bench.scan(**options), only=generations)[0].close()


def test_only_the_gaps_are_fetched_whatever_the_mtime_or_generation_size(bench):
    bench.make({"f": DATA})
    interrupt(bench, [0, 2, 3], size=2048)
    os.utime(bench.home / "f", (5, 5))
    assert bench.get() == [2, 3, 8, 9]
    bench.assert_identical()


@pytest.mark.parametrize("name", ["f", "renamed"])
def test_a_version_1_stage_is_resumed(bench, name):
    bench.make({name: b"hello"})
    bench.make({"state": FROZEN_STATE, "tree/f": b"hell"}, bench.out / FROZEN_NAME)
    assert bench.get(bench.scan(size=4)) == [1]
    bench.assert_identical()


def test_a_newer_stage_is_left_alone(bench):
    bench.make({"f": b"hello"})
    interrupt(bench, [0])
    bench.make({"state": b"shiftcast stage 2\n", "data": b"?"}, bench.stages()[0])
    before = bench.snapshot(bench.out)
    with pytest.raises(ShiftcastError, match="newer shiftcast"):
        bench.get()
    assert bench.snapshot(bench.out) == before


def test_staged_bytes_are_verified_not_trusted(bench):
    bench.make({"f": DATA})
    interrupt(bench, range(10))
    bench.make({"tree/f": DATA[:3000] + b"!" + DATA[3001:] + b"extra", "state": bytes(9)}, bench.stages()[0])
    assert bench.get() == [2]
    bench.assert_identical()


def test_unknown_files_and_links_in_a_stage_are_neither_delivered_nor_written_through(bench, tmp_path):
    bench.make({"d/a": DATA, "d/b": b"b", "d/c": b"c", "d/sub/f": b"f"})
    interrupt(bench, [0])
    bench.make({"mine/f": b"mine"}, tmp_path)
    staged = bench.stages()[0] / "tree/d"
    (staged / "sub").rmdir()
    bench.make({"sub": str(tmp_path / "mine"), "b": str(tmp_path / "mine/f"), "stray/x": b""}, staged)
    os.link(tmp_path / "mine/f", staged / "c")
    assert 0 not in bench.get()
    bench.assert_identical()
    assert (tmp_path / "mine/f").read_bytes() == b"mine"


def test_a_full_disk_gives_cause_and_path_and_is_resumable(bench, monkeypatch):
    bench.make({"f": DATA})
    source = bench.scan()
    destination, _ = bench.start(source, only=range(5))
    real = os.write

    def nearly_full(descriptor, data):
        if len(data) < 1024:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(descriptor, data[:100])

    with monkeypatch.context() as patch, pytest.raises(ShiftcastError, match=r"to/f: No space left.*resume"):
        patch.setattr(os, "write", nearly_full)
        destination.store.write(5, source.read(5))
    destination.close()
    assert bench.get() == [5, 6, 7, 8, 9]
    bench.assert_identical()


def test_cancelling_the_check_keeps_progress_and_frees_the_lock(bench):
    def cancel(done, total):
        raise KeyboardInterrupt

    bench.make({"f": DATA})
    interrupt(bench, range(9))
    with pytest.raises(KeyboardInterrupt):
        bench.destination(bench.scan()).prepare(cancel)
    assert bench.get() == [9]


def test_a_download_that_got_nothing_leaves_nothing(bench):
    bench.make({"d/f": DATA})
    interrupt(bench, [])
    assert not bench.out.exists()


def test_a_file_added_early_costs_one_generation(bench):
    bench.make({"d/m": DATA, "d/n": DATA[::-1]})
    bench.get()
    bench.make({"d/a": b"shifts all that follows"})
    assert bench.get() == [0]
    bench.assert_identical()


def test_an_edit_in_a_large_file_costs_one_generation(bench):
    bench.make({"f": DATA}, bench.out)
    bench.make({"f": DATA[:5000] + b"!" + DATA[5001:]})
    assert bench.get(overwrite=True) == [4]
    bench.assert_identical()


def test_renamed_copied_and_swapped_files_are_not_fetched(bench):
    a, b, c, d = (DATA[start : start + 2000] for start in range(4))
    bench.make({"d/a": a, "d/b": b, "d/old/c": c, "d/kept": d}, bench.out)
    bench.make({"d/a": b, "d/b": a, "d/new/c": c, "d/kept": d, "d/copy": d})
    assert bench.get(overwrite=True) == []
    assert bench.snapshot(bench.home).items() < bench.snapshot(bench.out).items()
    assert (bench.out / "d/old/c").read_bytes() == c


def test_the_stage_of_an_older_version_is_used_and_removed(bench):
    bench.make({"d/big": DATA, "d/z": DATA[::-1]})
    interrupt(bench, range(18))
    bench.make({"d/big": b"!" + DATA[1:]})
    assert bench.get() == [0, 18, 19]
    bench.assert_identical()


def test_the_stage_of_another_download_is_read_but_kept(bench):
    bench.make({"a": DATA, "b": b"b"})
    interrupt(bench, range(6))
    before = bench.snapshot(bench.stages()[0])
    assert bench.get(bench.scan(bench.home / "a")) == [6, 7, 8, 9]
    assert bench.snapshot(bench.stages()[0]) == before


def test_a_running_download_of_another_version_is_not_robbed(bench):
    bench.make({"d/f": DATA})
    running, _ = bench.start(bench.scan())
    bench.make({"d/g": b"g"})
    bench.get()
    assert (bench.stages()[0] / "tree/d/f").read_bytes() == DATA and running.store.read(0) == DATA[:1024]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("present", [{}, {"d/a": b"old", "d/sub": b"was a file"}])
def test_a_kill_at_any_step_is_completed_without_fetching_again(bench, present):
    bench.make({"d/a": DATA[:1024], "d/sub/b": DATA[1024:2000], "d/l": "a"})
    older = bench.scan()
    bench.make({"d/z": b""})
    source = bench.scan()
    for step in itertools.count():
        bench.make(present, bench.out)
        bench.start(older, overwrite=True)[0].close()
        killed = killed_at(step, lambda: bench.get(source, overwrite=True))
        final = bench.out / "d/a"
        assert not final.exists() or final.read_bytes() in (b"old", DATA[:1024])
        assert bench.get(source, overwrite=True) == []
        bench.assert_identical()
        shutil.rmtree(bench.out)
        if not killed:
            break
    assert step > 20
