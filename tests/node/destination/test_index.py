import os
import shutil
import socket
import stat

import pytest

from shiftcast.node.destination import compare, destination, index, swap
from shiftcast.node.errors import ConflictError, ShiftcastError
from shiftcast.node.fs import disk, survey
from shiftcast.node.metadata.manifest import Manifest

TREE = {f"d/{folder}/{number}": f"{folder}{number}".encode() for folder in "ab" for number in range(3)}
TREE |= {"d/empty": b"", "d/large": bytes(range(256)) * 20, "d/link": "large"}
LONG_AGO = 1_000_000_000_123_456_789


@pytest.fixture(autouse=True, params=["extension", "python"])
def cache(request, tmp_path, monkeypatch):
    if request.param == "extension" and not survey.NATIVE:
        pytest.skip("the extension is not built")
    monkeypatch.setattr(survey, "NATIVE", request.param == "extension")
    monkeypatch.setattr(index, "MIN_ENTRIES", 5)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache/shiftcast/installed"


@pytest.fixture
def get(bench, monkeypatch):
    """Downloads the tree, and returns the destination's files that were read to compare them."""
    read, real = [], disk.file_digest
    monkeypatch.setattr(disk, "file_digest", lambda path, *a, **k: read.append(path) or real(path, *a, **k))
    bench.make(TREE)
    for path in bench.home.rglob("*"):
        os.utime(path, ns=(LONG_AGO, LONG_AGO))

    def get(source=None, **policy):
        source = source or bench.scan()
        read.clear()
        bench.get(source, **policy)
        return {os.path.relpath(os.fsdecode(path), bench.out) for path in read}

    return get


def rewrite(path):
    status = path.stat()
    path.write_bytes(b"!" * status.st_size)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("delete", [False, True])
def test_a_second_download_reads_nothing_and_a_checksum_everything(bench, get, delete):
    os.link(bench.home / "d/a/0", bench.home / "d/second name")
    assert get(delete=delete) == get(delete=delete) == set()
    source = bench.scan()
    source.manifest.entries.checksum = True
    assert len(get(source, delete=delete)) == 8
    bench.assert_identical()


@pytest.mark.parametrize("policy", [{"delete": True}, {"overwrite": True}])
def test_our_own_swaps_renames_and_chmods_cost_the_next_download_nothing(bench, get, policy):
    get(**policy)
    bench.make({"d/a/new": b"new", "d/b/1": b"longer"})
    (bench.home / "d/a/1").chmod(0o700)
    os.utime(bench.home / "d/a/2", ns=(5, 5))
    assert get(**policy) <= {"d/a/1", "d/b/1"}  # what is replaced may be searched for old bytes
    assert get(**policy) == set()
    bench.assert_identical()


def test_a_rewrite_with_the_same_size_and_mtime_is_noticed_and_not_overwritten(bench, get):
    get()
    rewrite(bench.out / "d/a/1")
    with pytest.raises(ConflictError):
        get()
    assert get(overwrite=True) == {"d/a/1"}
    bench.assert_identical()


def test_the_index_gives_no_leave_to_replace_what_it_lists(bench, get):
    get()
    bench.make({"d/a/1": b"A1"})
    with pytest.raises(ConflictError):
        get()


def test_a_rewrite_before_the_index_is_saved_is_noticed_next_time(bench, get, monkeypatch):
    get()
    real = destination._remember
    with monkeypatch.context() as patch:
        patch.setattr(destination, "_remember", lambda *a: rewrite(bench.out / "d/a/1") or real(*a))
        get()
    get(overwrite=True)
    bench.assert_identical()


def test_a_swap_does_not_vouch_for_a_file_that_was_rewritten_during_the_transfer(bench, get, monkeypatch):
    get(delete=True)
    bench.make({"d/a/new": b"new", "d/b/new": b"newer"})
    swaps, real = [], swap.exchange
    monkeypatch.setattr(swap, "exchange", lambda *paths: swaps.append(real(*paths)))
    download, _ = bench.start(bench.scan(), delete=True)
    rewrite(bench.out / "d/a/1")
    download.commit()
    assert swaps
    assert get(delete=True) == {"d/a/1"}
    bench.assert_identical()


@pytest.mark.parametrize(("tick_ns", "is_trusted"), [(-(10**9), True), (10**12, False)])
def test_a_file_that_was_read_is_trusted_only_if_it_was_older_than_a_tick(
    bench, get, monkeypatch, tick_ns, is_trusted
):
    shutil.copytree(bench.home, bench.out, symlinks=True)
    monkeypatch.setattr(compare, "tick_ns", lambda _: tick_ns)
    first = get()
    assert len(first) == 7
    assert get() == (set() if is_trusted else first)


def test_with_a_coarse_clock_the_newest_files_are_read_again(get, monkeypatch):
    monkeypatch.setattr(survey, "tick_ns", lambda _: 10**12)
    get()
    assert len(get()) == 7


@pytest.mark.parametrize("fault", ["damaged", "cut", "later", "other host", "unwritable"])
def test_an_index_that_cannot_be_used_only_costs_reading(bench, get, cache, monkeypatch, fault):
    get()
    (path,) = cache.iterdir()
    assert (stat.S_IMODE(path.stat().st_mode), stat.S_IMODE(cache.stat().st_mode)) == (0o600, 0o700)
    data = path.read_bytes()
    changes = {"damaged": data[:-1] + bytes([data[-1] ^ 1]), "cut": data[:-9]}
    changes["later"] = data.replace(b"installed 1", b"installed 2")
    path.write_bytes(changes.get(fault, data))
    if fault == "other host":
        monkeypatch.setattr(socket, "gethostname", lambda: "another host")
    elif fault == "unwritable":
        monkeypatch.setenv("XDG_CACHE_HOME", str(path))
    assert list(index.earlier_manifests(bench.out)) == []
    assert len(get()) == 7
    assert bench.warnings == []


def test_the_newest_manifests_are_offered_and_the_oldest_dropped(bench, get, cache, monkeypatch):
    monkeypatch.setattr(index, "MAX_TREES", 2)
    sent = []
    for number, name in enumerate("xyz"):
        shutil.copytree(bench.home / "d", bench.home / name)
        get(source := bench.scan(bench.home / name))
        sent.insert(0, source.manifest.encode())
        os.utime(max(cache.iterdir(), key=os.path.getmtime), (number, number))
    get(bench.scan(bench.home / "d/empty"))  # too small to be remembered
    assert list(index.earlier_manifests(bench.out)) == sent[:2]
    assert list(index.earlier_manifests(bench.home)) == []


def test_a_parsed_manifest_encodes_to_its_own_bytes_even_if_a_lower_version_would_do(bench):
    bench.make(TREE)
    encoded = b"\3" + bench.scan(exclude=["*.log"]).manifest.encode()[1:]
    assert Manifest.parse(encoded).encode() == encoded


@pytest.mark.parametrize("during", [False, True])
def test_an_extra_file_in_a_trusted_folder_is_removed(bench, get, monkeypatch, during):
    get(delete=True)
    monkeypatch.setattr(compare, "tick_ns", lambda _: 0)
    if not during:
        (bench.out / "d/a/0").rename(bench.out / "d/a/extra")
    download, _ = bench.start(bench.scan(), delete=True)
    (bench.out / "d/a/extra").touch()
    assert download.commit() == 1
    bench.assert_identical()


@pytest.mark.parametrize(("name", "early"), [("d/a/1", False), ("d/large", False), ("d/large", True)])
def test_a_staged_file_that_is_overwritten_fails_the_commit_and_is_fetched_again(bench, get, name, early):
    source = bench.scan()
    download, fetched = bench.start(source, only=range(2) if early else None)
    with (bench.stages()[0] / "tree" / name).open("r+b") as file:
        file.write(b"!")
    for generation in range(len(fetched), source.manifest.generations):
        download.store.write(generation, source.read(generation))
    with pytest.raises(ShiftcastError, match=f"{name} changed during the transfer"):
        download.commit()
    download.close()
    get()
    bench.assert_identical()


def test_a_survey_passes_no_link_below_the_top_level(bench):
    bench.make({"d/a/f": b"f"})
    bench.make({"real/a": "../other", "other/f": b"f", "d": "real"}, bench.out)
    found = survey.Survey(bench.scan().manifest.entries)
    found.update(bytes(bench.out) + b"/", bytearray([1, 1, 1]))
    assert list(map(stat.S_IFMT, found.column(survey.MODE))) == [stat.S_IFDIR, stat.S_IFLNK, 0]


@pytest.mark.skipif(os.name != "posix" or os.geteuid(), reason="only root can give files away")
def test_root_makes_no_folder_in_another_users_home(bench, get, tmp_path, monkeypatch):
    (home := tmp_path / "user").mkdir()
    os.chown(home, 1, 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(home / ".cache"))
    get()
    bench.assert_identical()
    assert not list(home.iterdir())
