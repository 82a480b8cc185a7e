"""The stat cache between one send and the next."""

import os
import sys
import time

import pytest

from shiftcast.node.fs import status
from shiftcast.node.fs.volumes import Mount
from shiftcast.node.source import saved_cache
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.source.origin import Origin
from shiftcast.node.source.saved_cache import SavedStatCache
from shiftcast.node.source.source import Source, list_source
from support.trees import noise

STEP, FILES = 1024, saved_cache.MIN_ENTRIES
WHOLE = STEP * FILES


def quietly(*_):
    pass


class Send:
    def __init__(self, path, save=True, **options):
        origin = Origin([path], **options)
        self.cache = SavedStatCache(origin)
        draft = list_source(origin, lambda *_: STEP, quietly, quietly, self.cache).manifest
        self.source = Source(self.cache.lay_out(draft), origin)
        (hasher := Hasher(self.source.manifest, origin)).run(quietly)
        self.hashed_bytes, self.encoded = hasher.total_bytes, self.source.manifest.encode()
        if save:
            self.cache.save(self.source.manifest)


@pytest.fixture
def tree(bench):
    bench.make({f"d/{number % 4}/{number}": noise(STEP, number) for number in range(FILES)})
    return bench.home / "d"


@pytest.fixture
def saved(cache_home):
    return lambda: list((cache_home / "shiftcast/sent").glob("*"))


def test_the_last_manifest_is_kept_and_an_unchanged_tree_gives_it_again(bench, tree):
    bench.make({"d/0/holes": bytes(99_000) + b"x", "d/a": noise(5000), "d/b": noise(5000), "d/link": "a"})
    os.link(tree / "b", tree / "c")
    first = Send(tree)
    assert first.cache.manifest is None
    bench.make({"d/0/added": b"new"})
    (tree / "2/2").unlink()
    second, third = Send(tree), Send(tree)
    assert second.cache.manifest.encode() == first.encoded
    assert second.hashed_bytes <= 4 * STEP
    assert (third.cache.manifest.encode(), third.encoded, third.hashed_bytes) == (
        second.encoded,
        second.encoded,
        0,
    )
    bench.get(third.source)
    bench.assert_identical()


def test_a_rewrite_that_keeps_the_size_and_the_mtime_is_noticed(bench, tree):
    Send(tree)
    listed = (tree / "1/5").stat()
    (tree / "1/5").write_bytes(bytes(STEP))
    os.utime(tree / "1/5", ns=(listed.st_atime_ns, listed.st_mtime_ns))
    again = Send(tree)
    bench.get(again.source)
    bench.assert_identical()
    assert again.hashed_bytes == STEP


def test_a_file_that_changed_within_a_tick_of_its_read_is_read_again(tree, monkeypatch):
    monkeypatch.setattr(status, "FINE_TICK_NS", 3600 * 10**9)
    monkeypatch.setattr(saved_cache, "COARSE_TICK_NS", 3600 * 10**9)
    Send(tree)
    assert Send(tree).hashed_bytes == WHOLE


@pytest.mark.parametrize(("kind", "hashed"), [(b"exfat", WHOLE), (b"fuse.sshfs", WHOLE), (b"nfs4", 0)])
def test_times_are_not_trusted_where_there_is_no_true_change_time(tree, monkeypatch, kind, hashed):
    monkeypatch.setattr(saved_cache, "mounts", lambda: [Mount(b"/", tree.stat().st_dev, kind)])
    Send(tree)
    assert Send(tree).hashed_bytes == hashed


def test_a_status_file_that_rested_between_sends_may_still_change_during_one(bench, tree):
    newest_ns = max(path.stat().st_ctime_ns for path in tree.rglob("*"))
    bench.make({"d/status": b"first"})
    while (tree / "status").stat().st_ctime_ns <= newest_ns:
        os.utime(tree / "status")
    Send(tree)
    again = Send(tree)
    bench.make({"d/status": b"the second"})
    bench.get(again.source)
    assert (bench.out / "d/status").read_bytes() == b"first"


FAULTS = {
    "cut short": lambda path: os.truncate(path, 200),
    "one bit": lambda path: path.write_bytes(
        (data := path.read_bytes())[:900] + bytes([data[900] ^ 1]) + data[901:]
    ),
    "newer": lambda path: path.write_bytes(path.read_bytes().replace(b"cache 1", b"cache 2")),
    "not a map": lambda path: path.write_bytes(b"shiftcast stat cache 1\n\x01"),
    "open to others": lambda path: path.chmod(0o666),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_file_is_passed_over_and_replaced(tree, saved, fault):
    Send(tree)
    FAULTS[fault](*saved())
    assert [Send(tree).hashed_bytes for _ in range(2)] == [WHOLE, 0]
    assert [each.stat().st_mode & 0o777 for each in (*saved(), saved()[0].parent)] == [0o600, 0o700]


def test_a_cache_that_cannot_be_written_only_costs_time(tree, cache_home):
    cache_home.write_bytes(b"not a folder")
    assert [Send(tree).hashed_bytes for _ in range(2)] == [WHOLE, WHOLE]


@pytest.mark.skipif(sys.platform == "win32" or os.geteuid(), reason="only root can give files away")
def test_root_neither_believes_nor_takes_over_another_users_cache(tree, saved, cache_home, monkeypatch):
    Send(tree)
    os.chown(*saved(), 1, 1)
    assert Send(tree).hashed_bytes == WHOLE
    (home := cache_home / "user").mkdir()
    os.chown(home, 1, 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(home / ".cache"))
    Send(tree)
    assert not list(home.iterdir())


def test_a_user_with_no_home_gets_no_cache(tree, tmp_path_factory, monkeypatch):
    monkeypatch.chdir(here := tmp_path_factory.mktemp("here"))
    monkeypatch.setattr("platformdirs.user_cache_dir", lambda *_: "~/.cache/shiftcast")
    assert [Send(tree).hashed_bytes for _ in range(2)] == [WHOLE, WHOLE]
    assert not list(here.iterdir())


def test_a_tiny_tree_gets_no_file(tree, cache_home):
    Send(tree / "0")
    assert not cache_home.exists()


@pytest.mark.parametrize("limit", ["MAX_TREES", "MAX_BYTES"])
def test_the_trees_that_were_sent_longest_ago_are_forgotten(tree, saved, monkeypatch, limit):
    Send(tree, exclude=["a"])
    monkeypatch.setattr(saved_cache, limit, 2 if limit == "MAX_TREES" else 2 * saved()[0].stat().st_size)
    Send(tree, exclude=["b"])
    for path in saved():
        os.utime(path, (time.time() - 60,) * 2)
    hashed = [Send(tree, exclude=[pattern]).hashed_bytes for pattern in "acab"]
    assert (hashed, len(saved())) == ([0, WHOLE, 0, WHOLE], 2)


def test_the_cache_is_not_sent_with_a_folder_that_holds_it(tree, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tree / ".cache"))
    Send(tree)
    again = Send(tree)
    assert (again.source.manifest.file_count, again.hashed_bytes) == (FILES, 0)


def test_two_sends_at_once_leave_a_cache_that_is_right(bench, tree):
    slow = Send(tree, save=False)
    bench.make({"d/0/0": noise(STEP, 99)})
    Send(tree)
    slow.cache.save(slow.source.manifest)
    bench.get(Send(tree).source)
    bench.assert_identical()


def test_what_is_forgotten_is_not_saved_afterwards(tree, saved):
    Send(tree)
    again = Send(tree, save=False)
    again.cache.forget()
    again.cache.save(again.source.manifest)
    assert not saved()
