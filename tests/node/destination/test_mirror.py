import errno
import itertools
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from shiftcast.node.destination import compare, swap
from shiftcast.node.errors import ShiftcastError
from shiftcast.node.fs import names, volumes
from support.trees import killed_at, noise

OLD = {
    "d/same": b"s",
    "d/l": "same",
    "d/a/w": b"old",
    "d/a/gone": b"g",
    "d/x/f": b"f",
    "d/y/f": b"f",
    "d/z": b"z",
}
NEW = {
    "d/same": b"s",
    "d/l": "same",
    "d/a/w": noise(2000),
    "d/b/new": b"n",
    "d/x": b"file",
    "d/y": "a",
    "d/z/f": b"",
}


def contents(bench, root):
    return {path: content for path, (content, _) in bench.snapshot(root).items()}


def cannot_exchange(first, second):
    raise OSError(errno.EINVAL, "no exchange here")


@pytest.mark.parametrize("exchanges", [True, False])
def test_the_folder_becomes_the_senders_and_nothing_beside_it_is_touched(bench, monkeypatch, exchanges):
    if not exchanges:
        monkeypatch.setattr(swap, "exchange", cannot_exchange)
    bench.make(NEW)
    bench.make({**OLD, "beside/f": b"mine", "d/out": "../beside"}, bench.out)
    inode = (bench.out / "d/same").stat().st_ino
    bench.get(delete=True)
    assert (bench.out / "d/same").stat().st_ino == inode
    assert (bench.out / "beside/f").read_bytes() == b"mine"
    shutil.rmtree(bench.out / "beside")
    bench.assert_identical()
    assert ["not in one step" in each for each in bench.warnings] == [True] * (not exchanges)


def test_nothing_is_deleted_before_all_is_verified(bench):
    bench.make(NEW)
    bench.make(OLD, bench.out)
    before = bench.snapshot(bench.out / "d")
    destination, _ = bench.start(bench.scan(), only=[0], delete=True)
    with pytest.raises(ShiftcastError, match="not whole"):
        destination.commit()
    assert bench.snapshot(bench.out / "d") == before


def test_without_delete_the_extraneous_files_are_counted(bench):
    bench.make({"d/a/f": b"f"})
    bench.make({"d/a/1": b"", "d/old/2": b"", "d/old/sub/3": b"", "beside": b""}, bench.out)
    bench.get()
    (warning,) = bench.warnings
    assert warning.startswith("3 extra files remain") and "--delete" in warning


def test_only_the_deepest_folder_with_all_the_changes_is_swapped(bench):
    bench.make({"d/big/f": b"f", "d/a/b/1": b"1", "d/a/c/2": b"2"})
    bench.make({"d/big/f": b"f", "d/a/b/1": b"?", "d/a/c/2": b"?"}, bench.out)
    before = {name: (bench.out / name).stat().st_ino for name in ("d", "d/big", "d/a")}
    bench.get(delete=True)
    assert [name for name, inode in before.items() if (bench.out / name).stat().st_ino != inode] == ["d/a"]
    bench.assert_identical()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("old", "new"),
    [(OLD, NEW), ({"d/k": b"", "d/x/1": b"", "d/x/2": b""}, {"d/k": b""}), (OLD, {"d": b"a file"})],
)
def test_a_kill_at_any_step_leaves_the_old_version_or_the_new(bench, old, new):
    bench.make(new)
    source, seen = bench.scan(), []
    for step in itertools.count():
        bench.make(old, bench.out)
        versions = [contents(bench, bench.out), contents(bench, bench.home)]
        killed = killed_at(step, lambda: bench.get(source, delete=True))
        seen.append(versions.index({k: v for k, v in contents(bench, bench.out).items() if k[0] == "d"}))
        bench.get(source, delete=True)
        bench.assert_identical()
        shutil.rmtree(bench.out)
        if not killed:
            break
    assert seen == sorted(seen) and seen.count(0) > 3 and seen.count(1) > 3


def test_neighbours_are_served_the_new_version_all_through_the_swap(bench):
    bench.make({f"d/{number}": noise(700, number) for number in range(30)})
    bench.make({f"d/{number}": b"?" * 700 for number in range(30)}, bench.out)
    source = bench.scan()
    destination, _ = bench.start(source, delete=True)
    real = swap.exchange
    with ThreadPoolExecutor(1) as pool, pytest.MonkeyPatch.context() as patch:
        reads = []

        def exchange_and_read(*paths):
            real(*paths)
            reads.append(pool.submit(destination.store.read, 3))
            with pytest.raises(TimeoutError):
                reads[0].result(0.05)

        patch.setattr(swap, "exchange", exchange_and_read)
        destination.commit()
    assert reads[0].result() == source.read(3)


def test_what_the_sender_had_to_leave_out_is_protected_and_named(bench):
    bench.make({"d/1": b"1", "d/2": b"2"})
    os.mkfifo(bench.home / "d/weights")
    bench.make({"d/weights": b"w", "d/gone": b""}, bench.out)
    bench.get(bench.scan(bench.home / "d"), delete=True)
    assert sorted(os.listdir(bench.out / "d")) == ["1", "2", "weights"]
    assert any(each.startswith("the sender left out d/weights") for each in bench.warnings)


def test_another_spelling_of_a_sent_name_is_not_extraneous_where_case_is_folded(bench, monkeypatch):
    monkeypatch.setattr(names, "probe", lambda scratch: names.Rules(folds_case=True))
    bench.make({"d/README": b"r"})
    bench.make({"d/readme": b"r"}, bench.out)
    bench.get(delete=True)
    assert (bench.out / "d/readme").exists()


@pytest.mark.parametrize("sent", [{"d/f": b"f"}, {"d/old": b"a file now"}])
def test_a_mounted_file_system_is_never_emptied(bench, monkeypatch, sent):
    bench.make(sent)
    bench.make({"d/old/volume/f": b"mine"}, bench.out)
    for module in (volumes, compare):
        monkeypatch.setattr(module, "mount_points", lambda: {bytes(bench.out / "d/old/volume")})
    with pytest.raises(ShiftcastError, match="volume is a mount point"):
        bench.get(delete=True)
    assert (bench.out / "d/old/volume/f").exists()


def test_the_current_folder_is_not_swapped_from_under_its_user(bench, monkeypatch):
    bench.make(NEW)
    bench.make(OLD, bench.out)
    monkeypatch.chdir(bench.out / "d")
    bench.get(delete=True)
    assert sorted(os.listdir()) == sorted(os.listdir(bench.home / "d"))


def test_a_swap_needs_no_chown_where_the_owner_stays(bench, monkeypatch):
    def denied(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    bench.make({"d/a": b"new", "d/b": b"new"})
    bench.make({"d/a": b"old", "d/b": b"old"}, bench.out)
    monkeypatch.setattr(os, "chown", denied)
    bench.get(delete=True)
    assert not bench.warnings
    bench.assert_identical()
