"""What a mirror may lose, the modes that it takes, and what becomes of leftover stages."""

import errno
import itertools
import os
import shutil
import stat
from types import SimpleNamespace

import pytest

from shiftcast.node.destination import swap
from shiftcast.node.destination.installed import InstalledIndex
from shiftcast.node.errors import ShiftcastError
from shiftcast.node.fs import disk, names
from shiftcast.node.metadata import tables
from support.trees import killed_at, noise


def paths(root):
    return sorted(str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir())


def modes(root):
    return {str(path.relative_to(root)): stat.S_IMODE(path.stat().st_mode) for path in root.rglob("*")}


def refused(bench, source, match, **policy):
    before = bench.snapshot(bench.out / "d")
    with pytest.raises(ShiftcastError, match=match):
        bench.get(source, delete=True, **policy)
    assert bench.snapshot(bench.out / "d") == before and not bench.stages()


MINE = {"d/a.log": b"1", "d/up/photo": b"2", "d/old/deep/b.log": b"3", "d/sub/c.log": b"4"}
STALE = {"d/stale": b"", "d/old/deep/stale": b"", "d/old/stale/f": b"", "d/keep.log": b"", "d/sub/up": b""}
PATTERNS = ["*.log", "up/", "!keep.log"]


@pytest.mark.parametrize("in_place", [False, True])
def test_what_the_sender_excludes_is_protected_at_any_depth(bench, in_place):
    bench.make({"d/new": b"n", "d/sub/f": b"f"})
    bench.make(MINE | STALE, bench.out)
    bench.get(bench.scan(exclude=PATTERNS), delete=True, in_place=in_place)
    assert paths(bench.out) == sorted([*MINE, "d/new", "d/sub/f"])
    assert bench.removed_files == len(STALE)
    bench.get(bench.scan(exclude=PATTERNS), delete=True, delete_excluded=True)
    bench.assert_identical()


def test_a_pattern_protects_more_paths_than_a_manifest_could_list(bench, monkeypatch):
    monkeypatch.setattr(tables, "MAX_LISTED_OMISSIONS", 3)
    bench.make({"d/1": b"1", "d/2": b"2"})
    bench.make({f"d/{number}.log": b"" for number in range(20)}, bench.out)
    bench.get(bench.scan(exclude=["*.log"]), delete=True)
    assert len(paths(bench.out)) == 22
    assert not bench.warnings, "protected files do not stand in the way of the switch"


def test_nothing_is_removed_if_the_list_of_what_was_left_out_is_cut_short(bench, monkeypatch):
    monkeypatch.setattr(tables, "MAX_LISTED_OMISSIONS", 1)
    bench.make({"d/f": b"f"})
    bench.make({"d/b.log": b"mine"}, bench.out)
    refused(bench, bench.scan(exclude=["a.log", "b.log"]), "more than it could list")


def test_a_protected_file_that_is_written_during_the_swap_survives(bench, monkeypatch):
    bench.make({"d/1": b"1", "d/2": b"2"})
    bench.make({"d/1": b"?"}, bench.out)
    real = swap.exchange
    monkeypatch.setattr(
        swap, "exchange", lambda *both: (bench.make({"d/late.log": b"x"}, bench.out), real(*both))
    )
    bench.get(bench.scan(exclude=["*.log"]), delete=True)
    assert paths(bench.out) == ["d/1", "d/2", "d/late.log"]


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("later", [b"2", b"a later version"])
def test_also_if_a_kill_comes_straight_after_it(bench, monkeypatch, later):
    bench.make({"d/1": b"1", "d/2": b"2"})
    bench.make({"d/1": b"?"}, bench.out)
    real, source = swap.exchange, bench.scan(exclude=["*.log"])

    def exchange(*both):
        bench.make({"d/late.log": b"x"}, bench.out)
        real(*both)
        os.kill(os.getpid(), 9)

    with monkeypatch.context() as patch:
        patch.setattr(swap, "exchange", exchange)
        assert killed_at(-1, lambda: bench.get(source, delete=True))
    bench.make({"d/2": later})
    bench.get(bench.scan(exclude=["*.log"]), delete=True)
    assert paths(bench.out) == ["d/1", "d/2", "d/late.log"]


@pytest.mark.parametrize("pattern", ["*.log", "x/"])
def test_a_folder_with_something_protected_does_not_become_a_file(bench, pattern):
    bench.make({"d/x": b"a file"})
    bench.make({"d/x/deep/a.log": b"mine"}, bench.out)
    refused(bench, bench.scan(exclude=[pattern]), "is protected")


@pytest.mark.parametrize(("exclude", "limit"), [(["*.log"], None), ([], 5)])
def test_a_folder_that_cannot_be_read_gets_past_no_guard(bench, monkeypatch, exclude, limit):
    def listing(folder, real=disk.listing):
        if folder.endswith(b"/closed"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(folder)

    bench.make({"d/f": b"f"})
    bench.make({"d/old/closed/a.log": b"mine"}, bench.out)
    monkeypatch.setattr(disk, "listing", listing)
    refused(bench, bench.scan(exclude=exclude), "cannot read .*closed", max_delete=limit)


@pytest.mark.parametrize("target", ["d", "d/inner", "."])
def test_top_level_links_that_overlap_are_refused(bench, target):
    bench.make({"d/1": b"1", "e/2": b"2"})
    bench.make({"d/inner/2": b"2", "e": target}, bench.out)
    refused(bench, bench.scan(), "remove the link")


@pytest.mark.parametrize("in_place", [False, True])
def test_a_new_mode_does_not_reach_another_name_outside_the_mirror(bench, in_place):
    bench.make({"d/f": b"f"})
    bench.get(delete=True)
    os.link(bench.out / "d/f", bench.out / "snapshot")
    before = modes(bench.out)["snapshot"]
    (bench.home / "d/f").chmod(0o777)
    bench.get(delete=True, in_place=in_place)
    assert (modes(bench.out)["snapshot"], modes(bench.out)["d/f"]) == (before, 0o777)


@pytest.mark.parametrize("sent", [{"d": None}, {"d/only/folders": None}, {"d": None, "e/f": b"f"}])
def test_an_empty_source_empties_no_mirror_unless_it_says_so(bench, sent):
    bench.make(sent)
    bench.make({"d/f": b"f"}, bench.out)
    refused(bench, source := bench.scan(), "--allow-empty")
    source.manifest.entries.allows_empty = True
    bench.get(source, delete=True)
    bench.assert_identical()


def test_empty_folders_still_make_a_new_mirror(bench):
    bench.make({"d/a/b": None})
    for _ in range(2):
        bench.get(delete=True)
    bench.assert_identical()


@pytest.mark.parametrize("reused", ["d/v1", "d/v1/a", "d/v1/deep"])
def test_what_reuse_names_stays(bench, reused):
    bench.make({"d/a": b"a"})
    bench.make({"d/v1/a": b"a", "d/v1/deep/notes": b"mine", "d/stale": b""}, bench.out)
    bench.get(delete=True, reuse=bytes(bench.out / reused))
    kept = [each for each in ("d/v1/a", "d/v1/deep/notes") if each.startswith(reused)]
    assert paths(bench.out) == ["d/a", *kept]


def test_reuse_of_a_sent_folder_is_refused_if_that_would_lose_something(bench):
    bench.make({"d/v1/a": b"a"})
    bench.make({"d/v1/notes": b"mine"}, bench.out)
    refused(bench, bench.scan(), "under --reuse", reuse=bytes(bench.out / "d/v1"))


def test_max_delete_counts_the_files_in_folders_that_go_or_are_replaced(bench):
    bench.make({"d/x": b"a file"})
    bench.make({"d/x/1": b"", "d/x/2": b"", "d/old/3": b"", "d/4": b""}, bench.out)
    refused(bench, bench.scan(), "4 files would be removed", max_delete=3)
    bench.get(delete=True, max_delete=4)
    bench.assert_identical()


def test_max_delete_counts_what_appears_during_the_download(bench):
    bench.make({"d/f": b"f"})
    bench.make({"d": None}, bench.out)
    destination, _ = bench.start(bench.scan(), delete=True, max_delete=0)
    bench.make({"d/late": b"mine"}, bench.out)
    with pytest.raises(ShiftcastError, match="--max-delete is 0"):
        destination.commit()
    assert paths(bench.out / "d") == ["late"]


def test_a_preview_lists_each_change_and_writes_nothing(bench):
    bench.make({"d/same": b"s", "d/new/f": b"n", "d/edited": b"2", "d/run": b"r"})
    bench.make({"d/same": b"s", "d/edited": b"1", "d/run": b"r", "d/old/f": b""}, bench.out)
    (bench.home / "d/run").chmod(0o755)
    before = bench.snapshot(bench.out), bench.out.stat().st_mtime_ns
    plan = bench.destination(bench.scan(), delete=True).preview(lambda *_: None)
    assert sorted(plan.changes()) == [
        ("add", b"d/new/"),
        ("add", b"d/new/f"),
        ("chmod", b"d/run"),
        ("remove", b"d/old/f"),
        ("replace", b"d/edited"),
    ]
    assert (bench.snapshot(bench.out), bench.out.stat().st_mtime_ns) == before


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(("file", "folder"), [(0o666, 0o777), (0o600, 0o700), (0o444, 0o555), (0o751, 0o751)])
def test_a_mirror_takes_the_sources_modes_and_fetches_nothing_for_them(bench, file, folder, in_place):
    bench.make({"d/a": noise(3000), "d/sub/b": noise(3000, 1)})
    os.link(bench.home / "d/a", bench.home / "d/link")
    bench.get(delete=True)
    for name, mode in (("d/a", file), ("d/sub/b", file), ("d/sub", folder), ("d", folder)):
        (bench.home / name).chmod(mode)
    assert bench.get(delete=True, in_place=in_place) == []
    assert modes(bench.out) == modes(bench.home)
    assert (bench.out / "d/a").samefile(bench.out / "d/link")
    disk.remove(bytes(bench.out))
    bench.get(delete=True)
    assert modes(bench.out) == modes(bench.home)


def test_a_disk_without_modes_does_not_have_every_file_copied(bench, monkeypatch):
    monkeypatch.setattr(names, "probe", lambda scratch: names.Rules(holds_modes=False))
    bench.make({"d/a": b"a", "d/b": b"b"})
    bench.get(delete=True)
    for name in ("a", "b"):
        (bench.out / "d" / name).chmod(0o666)
    inode = (bench.out / "d/a").stat().st_ino
    bench.get(delete=True)
    assert (bench.out / "d/a").stat().st_ino == inode


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("text", [b"old", b"new"])
def test_a_kill_finds_all_the_new_modes_or_none(bench, text):
    def state(root):
        return modes(root / "d"), (root / "d/f").read_bytes()

    bench.make({"d/f": text, "d/run": b"r", "d/sub/private": b"p"})
    for name, mode in (("d/run", 0o755), ("d/sub/private", 0o600), ("d/sub", 0o750)):
        (bench.home / name).chmod(mode)
    source = bench.scan()
    for step in itertools.count():
        bench.make({"d/f": b"old", "d/run": b"r", "d/sub/private": b"p"}, bench.out)
        versions = [state(bench.out), state(bench.home)]
        killed = killed_at(step, lambda: bench.get(source, delete=True))
        assert state(bench.out) in versions[not killed :]
        shutil.rmtree(bench.out)
        if not killed:
            break


def test_in_place_keeps_the_folders_that_others_hold_open(bench):
    bench.make({"d/a": b"2", "d/sub/b": b"2", "d/sub/c": b"2"})
    bench.make({"d/a": b"1", "d/sub/b": b"1", "d/sub/gone": b"1"}, bench.out)
    with disk.opened(bytes(bench.out / "d/sub")) as held:
        bench.get(delete=True, in_place=True)
        assert sorted(os.listdir(held)) == ["b", "c"]
    bench.assert_identical()
    assert not bench.warnings


@pytest.mark.parametrize("delete", [False, True])
def test_a_kept_file_may_gain_a_name_a_time_and_a_mode_at_once(bench, delete):
    bench.make({"d/a": noise(5000)})
    os.utime(bench.home / "d/a", (1e9, 1e9))
    bench.get()
    os.utime(bench.home / "d/a")
    (bench.home / "d/a").chmod(0o755)
    os.link(bench.home / "d/a", bench.home / "d/b")
    bench.get(delete=delete)
    bench.assert_identical()
    assert (bench.out / "d/a").samefile(bench.out / "d/b")


def test_an_older_versions_stage_goes_before_the_fetching_and_what_it_shares_is_kept(bench):
    bench.make({"d/w": noise(8192)})
    bench.start(bench.scan(), only=range(4))[0].close()
    bench.make({"d/w": noise(8192) + b"more"})
    _, fetched = bench.start(bench.scan())
    assert fetched == [4, 5, 6, 7, 8] and len(bench.stages()) == 1


def test_a_channels_stage_goes_even_if_the_next_version_has_other_names(bench):
    installed = InstalledIndex(bytes(bench.out / "ledger"), replaces=True)
    bench.make({f"step-{number}/w": noise(4096, number) for number in range(3)})
    for number in range(3):
        bench.start(bench.scan(bench.home / f"step-{number}"), only=[0], installed=installed)[0].close()
        assert len(bench.stages()) == 1


@pytest.mark.parametrize("left", [{"probe/case": b"", "lock": b""}, {"tree/d/f": b"f"}, {"state": b"torn"}])
def test_a_stage_without_a_state_is_removed(bench, left):
    bench.make({"d/f": b"f"})
    bench.make(left, bench.out / ".shiftcast-0123456789abcdef.partial")
    bench.get()
    assert not bench.stages()


@pytest.mark.parametrize(("size", "goes"), [(1000, False), (500_000, True), (2_000_000, False)])
def test_an_unrelated_stage_goes_only_if_that_makes_the_room(bench, monkeypatch, size, goes):
    bench.make({"other": noise(600_000), "new": noise(size, 1)})
    bench.start(bench.scan(bench.home / "other", size=1 << 16))[0].close()
    (other,) = bench.stages()
    usage = lambda _: SimpleNamespace(total=10**6, free=10**6 - 600_000 * other.exists())  # noqa: E731
    monkeypatch.setattr(shutil, "disk_usage", usage)
    source = bench.scan(bench.home / "new", size=1 << 16)
    if size > 10**6:
        with pytest.raises(ShiftcastError, match="no space left"):
            bench.get(source)
    else:
        bench.get(source)
    assert (other.exists(), len(bench.warnings)) == (not goes, goes)


def test_what_cannot_be_removed_from_a_stage_blocks_no_later_version(bench, monkeypatch):
    real = os.unlink

    def unlink(path, **where):
        if os.fsencode(path).endswith(b"foreign"):
            raise PermissionError(errno.EACCES, "Permission denied")
        real(path, **where)

    monkeypatch.setattr(os, "unlink", unlink)
    bench.make({"d/w": noise(3000), "d/cache/foreign": b""}, bench.out)
    for seed in (1, 2, 3):
        bench.make({"d/w": noise(3000, seed)})
        bench.get(delete=True)
        assert bench.snapshot(bench.out / "d") == bench.snapshot(bench.home / "d")
    (stage,) = bench.stages()
    assert {os.path.basename(each) for each in paths(stage)} == {"foreign", "lock"}
