"""Channels, patches and chunk reuse between today's commands and those of each release that has them."""

import pytest

from support.release import SECOND, both_ways, under
from support.trees import fetch, make, noise, snapshot

pytestmark = [
    pytest.mark.timeout(300),  # the first test compiles the releases
    pytest.mark.parametrize(("one", "other"), both_ways(SECOND)),
]
OLD = noise(4 << 20)
FEW_BYTES = len(OLD) // 10


def applied(follower, version):
    return follower.wait_for("complete", lambda event: event["version"] == version)


def test_a_follower_applies_the_second_version(peers, tmp_path, one, other):
    tree, out = make(tmp_path / "tree", {"large": OLD, "note": b"first"}), tmp_path / "out"
    sender = peers.start("send", tree, "--channel", tmp_path / "channel", "--watch", **under(one))
    follower = peers.start("get", sender.ticket, "-o", out, "--follow", **under(other))
    applied(follower, 1)
    (make(tmp_path, {"draft": b"the second"}) / "draft").replace(tree / "note")
    assert applied(follower, 2)["fetched_bytes"] < FEW_BYTES
    assert snapshot(out / "tree") == snapshot(tree)


def test_both_ends_of_a_channel_go_on_under_another_version(peers, tmp_path, one, other):
    """The same files keep their number. The follower may replace `note` only by its ledger."""
    tree, out = make(tmp_path / "tree", {"large": OLD, "note": b"first"}), tmp_path / "out"
    sending = "send", tree, "--channel", tmp_path / "channel"
    first = peers.start(*sending, **under(one))
    following = "get", first.ticket, "-o", out, "--follow"
    applied(follower := peers.start(*following, **under(one)), 1)
    follower.kill()
    first.kill()

    same = peers.start(*sending, **under(other))
    assert (same.ticket, same.wait_for("version")["version"]) == (first.ticket, 1)
    same.kill()

    make(tree, {"note": b"the second"})
    assert peers.start(*sending, **under(other)).ticket == first.ticket
    assert applied(peers.start(*following, **under(other)), 2)["fetched_bytes"] < FEW_BYTES
    assert snapshot(out / "tree") == snapshot(tree)


def test_chunks_that_have_moved_are_not_fetched(peers, tmp_path, one, other):
    new, out = make(tmp_path / "new", {"file": b"abc" + OLD[2 << 20 :] + OLD[: 2 << 20]}), tmp_path / "out"
    sender = peers.start("send", new / "file", **under(one))
    assert fetch(peers, sender, make(out, {"file": OLD}), "--overwrite", **under(other)) < FEW_BYTES
    assert snapshot(out) == snapshot(new)


def test_a_file_that_changed_everywhere_comes_as_patches(peers, tmp_path, one, other):
    data = bytearray(OLD)
    data[::200] = bytes(len(data[::200]))  # in every chunk
    new, out = make(tmp_path / "new", {"file": data}), make(tmp_path / "out", {"file": OLD})
    sender = peers.start("send", new / "file", "--base", make(tmp_path / "base", {"file": OLD}), **under(one))
    assert fetch(peers, sender, out, "--overwrite", **under(other)) < FEW_BYTES
    assert snapshot(out) == snapshot(new)
