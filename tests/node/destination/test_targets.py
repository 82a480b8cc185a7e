"""Modes, and destinations that belong to somebody: groups, ACLs, links and other file systems."""

import errno
import os
import stat
import struct
import sys
import tempfile
from pathlib import Path

import pytest

from shiftcast.node.errors import ShiftcastError
from shiftcast.node.fs import disk

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")


@pytest.fixture(autouse=True)
def usual_umask():
    previous = os.umask(0o022)
    yield
    os.umask(previous)


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def acl(*rows):
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *row) for row in rows)


def set_acl(path, kind, *rows):
    try:
        os.setxattr(path, f"system.posix_acl_{kind}", acl(*rows))
    except (AttributeError, OSError):
        pytest.skip("no ACLs here")


@pytest.mark.parametrize("sent", [0o600, 0o640, 0o444, 0o700, 0o711])
@pytest.mark.parametrize("content", [b"", b"x", b"x" * 3000], ids=len)
def test_a_file_arrives_with_its_mode(bench, sent, content):
    bench.make({"d/f": content})
    (bench.home / "d/f").chmod(sent)
    (bench.home / "d").chmod(0o700)
    bench.get()
    assert (mode(bench.out / "d"), mode(bench.out / "d/f")) == (0o700, sent)


@pytest.mark.parametrize(
    ("sent", "old", "content", "result"),
    [
        (0o600, 0o644, b"old", 0o600),
        (0o755, 0o640, b"old", 0o750),
        (0o664, 0o664, b"old", 0o664),
        (0o600, 0o644, b"new", 0o600),
        (0o644, 0o660, b"new", 0o660),
    ],
)
def test_a_file_is_no_more_readable_than_its_source_or_what_was_there(bench, sent, old, content, result):
    for root, data, bits in ((bench.home, b"new", sent), (bench.out, content, old)):
        bench.make({"f": data}, root)
        (root / "f").chmod(bits)
    bench.get(overwrite=True)
    assert mode(bench.out / "f") == result


def test_what_was_staged_openly_is_closed_when_the_source_is(bench):
    bench.make({"d/f": b"x" * 3000})
    bench.start(bench.scan(), only=[0])[0].close()
    (bench.home / "d/f").chmod(0o600)
    (bench.home / "d").chmod(0o700)
    assert bench.get() == [1, 2]
    assert (mode(bench.out / "d"), mode(bench.out / "d/f")) == (0o700, 0o600)


@as_root
@pytest.mark.parametrize("delete", [False, True])
def test_groups_and_owners_are_those_that_cp_gives(bench, delete):
    bench.make({"d/new": b"1", "d/sub/deep": b"2", "d/old": b"3", "d/plain/f": b"4"})
    bench.make({"d/old": b"?", "d/plain": None}, bench.out)
    os.chown(bench.out / "d", 77, 4242)
    (bench.out / "d").chmod(0o2770)
    os.chown(bench.out / "d/old", 55, 66)
    bench.get(overwrite=True, delete=delete)
    owners = {path.name: (path.stat().st_uid, path.stat().st_gid) for path in bench.out.rglob("*")}
    assert owners == {
        "d": (77, 4242),
        "old": (55, 66),
        **dict.fromkeys(["new", "sub", "deep"], (0, 4242)),
        **dict.fromkeys(["plain", "f"], (0, os.getegid())),
    }
    assert (mode(bench.out / "d"), mode(bench.out / "d/sub")) == (0o2755 if delete else 0o2770, 0o2755)


def test_acls_are_inherited_from_the_folder_and_kept_from_a_replaced_file(bench):
    bench.make({"d/new": b"1", "d/old": b"2"})
    bench.make({"d/old": b"?"}, bench.out)
    for_user = [(1, 6, -1), (2, 4, 1234), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    for_group = [(1, 6, -1), (4, 0, -1), (8, 4, 4242), (16, 4, -1), (32, 0, -1)]
    set_acl(bench.out / "d/old", "access", *for_user)
    set_acl(bench.out / "d", "default", (1, 7, -1), *for_group[1:])
    bench.get(overwrite=True)
    assert os.getxattr(bench.out / "d/new", "system.posix_acl_access") == acl(*for_group)
    assert os.getxattr(bench.out / "d/old", "system.posix_acl_access") == acl(*for_user)


@pytest.fixture(params=["this disk", "another"])
def big(request, tmp_path):
    if request.param == "another" and not os.access("/dev/shm", os.W_OK):
        pytest.skip("no second file system here")
    with tempfile.TemporaryDirectory(dir="/dev/shm" if request.param == "another" else tmp_path) as folder:
        yield Path(folder)


@pytest.mark.parametrize("delete", [False, True])
def test_a_top_level_link_to_a_folder_is_that_folder(bench, big, delete):
    bench.make({"model/w": b"new" * 1000, "model/sub/v": b"v", "notes": b"n"})
    bench.make({"model/w": b"old"}, big)
    bench.make({"model": str(big / "model")}, bench.out)
    destination, _ = bench.start(bench.scan(), only=[1], overwrite=True, delete=delete)
    destination.close()
    (stage,) = [*bench.stages(), *big.glob("model/.shiftcast-*")]
    assert stage.stat().st_dev == big.stat().st_dev
    assert bench.get(overwrite=True, delete=delete) == [0, 2]
    assert (bench.out / "model").is_symlink() and sorted(os.listdir(bench.out)) == ["model", "notes"]
    assert bench.snapshot(big) | {"notes": bench.snapshot(bench.out)["notes"]} == bench.snapshot(bench.home)


@pytest.mark.parametrize(
    ("sent", "target", "cause"),
    [({"x": b"1"}, "f", "would cut it"), ({"x/f": b"1"}, "gone", "not a folder now")],
)
def test_any_other_top_level_link_is_refused_with_the_reason(bench, sent, target, cause):
    bench.make(sent)
    bench.make({"x": target, "f": b"old"}, bench.out)
    with pytest.raises(ShiftcastError, match=f"x is a link to {target}.*{cause}"):
        bench.get(overwrite=True)
    assert (bench.out / "x").is_symlink()


@pytest.mark.parametrize("code", [errno.EWOULDBLOCK, errno.EMFILE, errno.ENFILE])
@pytest.mark.usefixtures("no_snapshots")
def test_a_lease_or_a_shortage_of_descriptors_is_waited_out_but_not_for_ever(bench, monkeypatch, code):
    bench.make({"d/f": b"x" * 3000})
    real, calls = os.open, []

    def grudging(*arguments):
        calls.append(arguments)
        if len(calls) % 2:
            raise OSError(code, os.strerror(code))
        return real(*arguments)

    monkeypatch.setattr(os, "open", grudging)
    bench.get()
    bench.assert_identical()
    calls.clear()
    monkeypatch.setattr(disk, "RETRY_TIMEOUT_SECONDS", 0)
    with pytest.raises(ShiftcastError, match=os.strerror(code)):
        bench.scan()


@pytest.mark.skipif(sys.platform == "win32", reason="the other tests use these paths there")
@pytest.mark.parametrize(
    ("folder", "extended"),
    [(rb"C:\out", rb"\\?\C:\out"), (rb"\\host\share", rb"\\?\UNC\host\share"), (rb"\\?\C:\o", rb"\\?\C:\o")],
)
def test_a_windows_path_stays_extended_and_gains_no_slash(folder, extended):
    assert disk.ExtendedPath.of(folder) + b"/tree/" + b"a/b" == extended + rb"\tree\a\b"
