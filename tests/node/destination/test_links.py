"""Links that lead out of the tree arrive as links, and nothing passes through them."""

import os
import shutil

import pytest

from shiftcast.node.destination import swap
from shiftcast.node.errors import ShiftcastError
from shiftcast.node.web.tree import find


def targets(root):
    return {str(path.relative_to(root)): os.readlink(path) for path in root.rglob("*") if path.is_symlink()}


def test_they_keep_their_targets_and_send_no_bytes(bench):
    links = {"up": "../secret", "chain": "up", "absolute": str(bench.home / "secret"), "gone": "/no/such"}
    bench.make({"secret": b"secret", "d/f": b"x", **{f"d/{name}": to for name, to in links.items()}})
    source = bench.scan(bench.home / "d")
    bench.get(source)
    assert (targets(bench.out / "d"), source.manifest.size) == (links, 1)


def test_only_those_that_led_somewhere_at_the_sender_and_dangle_here_are_named(bench):
    bench.make({"blob": b"1", "d/f": b"x", "d/shared": str(bench.home / "blob"), "d/gone": "/no/such"})
    bench.get(bench.scan(bench.home / "d"))
    assert not bench.warnings
    bench.make({"d/a-chain": "weights", "d/weights": "../blob"})
    bench.get(bench.scan(bench.home / "d"))
    [warning] = bench.warnings
    assert (
        "d/weights is a link to ../blob, which only the sender has (2 links dangle here)" in warning
        and "-L" in warning
    )


def test_a_file_gives_way_only_to_one_that_leads_somewhere_here(bench):
    bench.make({"blob": b"weights", "d/f": b"x", "d/weights": "../blob"})
    bench.get(bench.scan(bench.home / "d", follow_links=True))
    with pytest.raises(ShiftcastError, match=r"d/weights would give way to a link.*-L"):
        bench.get(bench.scan(bench.home / "d"), delete=True)
    assert (bench.out / "d/weights").read_bytes() == b"weights"
    bench.make({"blob": b"weights"}, under=bench.out)
    bench.get(bench.scan(bench.home / "d"), delete=True)
    assert targets(bench.out) == {"d/weights": "../blob"}


def test_a_link_to_an_excluded_file_is_named(bench):
    bench.make({"d/f": b"x", "d/blobs/1": b"1", "d/weights": "blobs/1"})
    bench.get(bench.scan(exclude=["blobs"]))
    assert "d/weights is a link to blobs/1, which only the sender has" in bench.warnings[0]


@pytest.mark.parametrize(
    "policy", [{"overwrite": True}, {"delete": True}, {"delete": True, "in_place": True}]
)
def test_a_later_version_writes_and_removes_nothing_through_one(bench, tmp_path, policy):
    bench.make({"victim/f": b"old", "victim/extra": b"old"}, under=tmp_path)
    victim, before = tmp_path / "victim", bench.snapshot(tmp_path / "victim")
    bench.make({"d/a": b"1", "d/sub": str(victim), "d/file": str(victim / "f"), "d/dropped": str(victim)})
    bench.get()
    shutil.rmtree(bench.home / "d")
    bench.make({"d/a": b"1", "d/sub/f": b"new", "d/sub/empty": b"", "d/file": b"new"})
    bench.get(**policy)
    assert bench.snapshot(victim) == before
    assert (bench.out / "d/sub/f").read_bytes() == (bench.out / "d/file").read_bytes() == b"new"


def test_an_excluded_file_is_not_brought_back_through_one(bench, tmp_path, monkeypatch):
    (victim := tmp_path / "victim").mkdir()
    bench.make({"d/a": b"1", "d/logs/kept": b"1"}, under=bench.out)
    bench.make({"d/a": b"2", "d/logs": str(victim)})
    exchange = swap.exchange

    def write_and_exchange(*paths):
        (bench.out / "d/logs/late.log").write_bytes(b"late")
        exchange(*paths)

    monkeypatch.setattr(swap, "exchange", write_and_exchange)
    with pytest.raises(ShiftcastError, match="d/logs: it is a link now"):
        bench.get(bench.scan(exclude=["*.log"]), delete=True)
    assert not list(victim.iterdir())
    assert [path.read_bytes() for path in bench.out.rglob("late.log")] == [b"late"]


def test_one_does_not_stop_a_download_into_a_linked_folder(bench, tmp_path):
    (big := tmp_path / "big").mkdir()
    bench.make({"d": str(big)}, under=bench.out)
    bench.make({"d/f": b"x", "d/shell": "/bin/sh"})
    bench.get()
    assert targets(big) == {"shell": "/bin/sh"}


def test_http_finds_nothing_behind_one(bench):
    bench.make({"d/etc/passwd": b"ours", "d/absolute": "/etc/passwd", "d/up": "../../etc", "d/in": "etc"})
    entries = bench.scan().manifest.entries
    assert [find(entries, path) for path in (b"d/absolute", b"d/up/passwd")] == [None, None]
    assert find(entries, b"d/in/passwd") == find(entries, b"d/etc/passwd") is not None
