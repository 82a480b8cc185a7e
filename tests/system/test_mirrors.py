"""Mirrors and followers through the command line, with real signals and permissions."""

import os
import signal

import pytest

from support.commands import LOOPBACK, run
from support.trees import bound_by_permissions, fetch, make, noise, snapshot


def test_a_dry_run_lists_the_plan_and_the_real_one_counts_what_it_removed(peers, tmp_path):
    sender = peers.start("send", make(tmp_path / "d", {"new": b"n"}))
    out = make(tmp_path / "out", {"d/old\x1b": b"o"})
    assert run("get", sender.ticket, "-o", "", "--delete", *LOOPBACK, cwd=out).returncode == 2
    unset = os.environ | {"SHIFTCAST_OUTPUT": ""}
    for flag in ("--delete", "--delete-excluded"):
        assert run("get", sender.ticket, flag, *LOOPBACK, cwd=out, env=unset).returncode == 2
    looked = run("get", sender.ticket, out, "--delete", "--dry-run", *LOOPBACK)
    assert (looked.returncode, looked.stdout) == (0, "add d/new\nremove d/old\\x1b\n")
    assert "removed 1 file" in run("get", sender.ticket, out, "--delete", *LOOPBACK).stderr


def test_a_mirror_of_read_only_folders_can_be_updated(peers, tmp_path):
    tree, out = make(tmp_path / "d", {"sub/a": b"1", "sub/b": b"1", "gone/f": b"1"}), tmp_path / "out"
    changes = [
        {},
        {"sub/a": b"2"},
        {"sub/a": b"3", "sub/b": b"3", "new/f": b"3"},
        {"sub/c": b"4", "top": b"4"},
    ]
    for change, flags in zip(changes, [[], [], [], ["--in-place"]], strict=True):
        for folder in (tree, *tree.glob("*/")):
            folder.chmod(0o755)
        make(tree, change)
        if flags:
            (tree / "gone/f").unlink()
            (tree / "gone").rmdir()
        folders = [each for each in (tree, *tree.iterdir()) if each.is_dir()]
        for folder in folders:
            folder.chmod(0o555)
        fetch(peers, peers.start("send", tree), out, "--delete", *flags, **bound_by_permissions())
        assert snapshot(out / "d") == snapshot(tree) and os.listdir(out) == ["d"]
        assert {(out / each.relative_to(tmp_path)).stat().st_mode & 0o777 for each in folders} == {0o555}


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_signal_lets_the_followers_finish_unless_it_is_repeated(peers, tmp_path, number, code, is_repeated):
    tree = make(tmp_path / "d", {"w": noise(30_000_000 if is_repeated else 3_000_000)})
    sender = peers.start("send", tree, "--channel", tmp_path / "keys", "--upload-limit", "1MB")
    follower = peers.start("get", sender.ticket, tmp_path / "out", "--follow")
    sender.wait_for("joined")
    sender.process.send_signal(number)
    sender.wait_for("waiting", lambda event: "before stopping" in event["message"])
    if is_repeated:
        sender.process.send_signal(number)
    else:
        follower.wait_for("complete")
    assert (sender.finish(), sender.process.stderr.read()) == (code, b"")
    assert (tmp_path / "out/d/w").exists() != is_repeated
