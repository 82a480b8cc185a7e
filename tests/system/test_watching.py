"""What `send --watch` publishes, and what it holds back."""

import asyncio
import errno
import os
import shutil
import sys
from itertools import count

import pytest
import watchfiles

from shiftcast.node import ShiftcastError, send
from shiftcast.node.channel import emptying, watching
from shiftcast.node.source import busy
from support.inprocess import eventually, local, said
from support.trees import make, noise, snapshot

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
OLD = noise(300_000)


@pytest.fixture(autouse=True)
def _quick(monkeypatch, no_fsync):
    monkeypatch.setattr(watching, "DEBOUNCE_SECONDS", 0.3)
    monkeypatch.setattr(watching, "SAMPLE_SECONDS", 0.3)
    monkeypatch.setattr(busy, "NAMING_SECONDS", 0.5)


@pytest.fixture
def tree(tmp_path):
    return make(tmp_path / "model", {"weights": OLD, "config": b"one"})


async def following(swarm, sent, out, **flags):
    sender = await swarm.send(sent, watch=True, **flags)
    follower = swarm.get(sender, out, follow=True, delete=True)
    await follower.wait_for("complete")
    return sender, follower


@on_linux
@pytest.mark.parametrize("half", [b"", b"the first half"])
async def test_an_open_file_keeps_its_last_whole_content_and_holds_back_nothing(swarm, tree, tmp_path, half):
    sender, follower = await following(swarm, tree, tmp_path / "out")
    copy = tmp_path / "out/model"
    with (tree / "weights").open("wb", buffering=0) as writer:
        writer.write(half)
        await said(sender, "model/weights is still being written")
        assert len(sender.seen("version")) == 1, "that a file is busy is no news"
        make(tree, {"config": b"two"})
        await follower.wait_for("complete", lambda event: event.version == 2)
        assert ((copy / "config").read_bytes(), (copy / "weights").read_bytes()) == (b"two", OLD)
    await follower.wait_for("complete", lambda event: event.version == 3)
    assert (copy / "weights").read_bytes() == half


@on_linux
async def test_a_newcomer_gets_the_rest_while_a_file_is_rewritten(swarm, tree, tmp_path):
    sender = await swarm.send(tree, watch=True)
    with (tree / "weights").open("wb"):
        newcomer = swarm.get(sender, tmp_path / "out")
        await newcomer.wait()
    assert os.listdir(tmp_path / "out/model") == ["config"]
    await said(newcomer, "model/weights: it is still being written")


@on_linux
async def test_a_file_that_is_watched_alone_is_published_only_when_closed(swarm, tree, tmp_path):
    with (tree / "weights").open("wb", buffering=0) as writer:
        sender = swarm.add(send, tree / "weights", watch=True)
        await said(sender, "weights is still being written")
        writer.write(b"whole")
    await sender.wait_for("ticket")
    await swarm.get(sender, tmp_path / "out").wait()
    assert (tmp_path / "out/weights").read_bytes() == b"whole"


@pytest.mark.parametrize("name", ["train.log", "new-{}"])
async def test_files_that_keep_changing_hold_back_nothing(swarm, tree, tmp_path, monkeypatch, name):
    monkeypatch.setattr(watching, "OVERDUE_SECONDS", 1 if "{}" in name else 1000)
    sender, _ = await following(swarm, tree, tmp_path / "out")
    make(tree, {"result": b"done"})
    async with asyncio.timeout(30):
        for step in count():
            make(tree, {name.format(step): b"x" * step})
            await asyncio.sleep(0.03)
            if (tmp_path / "out/model/result").exists() and ("{}" in name or sender.seen("warning")):
                break
    assert "{}" in name or "model/train.log" in sender.seen("warning")[0].message
    last = tmp_path / "out/model" / name.format(step)
    await eventually(lambda: last.exists() and last.read_bytes() == b"x" * step)


@pytest.mark.parametrize("is_silent", [False, True])
async def test_without_notices_it_warns_and_polls(swarm, tree, tmp_path, monkeypatch, is_silent):
    real = watchfiles.watch

    def watch(*paths, **settings):
        if not is_silent:
            raise OSError(errno.ENOSPC, "OS file watch limit reached")
        return (set() for _ in real(*paths, **settings))

    monkeypatch.setattr(watchfiles, "watch", watch)
    monkeypatch.setattr(watching, "RESCAN_SECONDS", 0.5 if is_silent else 1000)
    sender, follower = await following(swarm, tree, tmp_path / "out")
    make(tree, {"config": b"two"})
    await follower.wait_for("complete", lambda event: event.version == 2)
    await said(sender, "cannot watch")


async def test_an_emptied_folder_is_held_back_until_it_has_files_again(swarm, tree, tmp_path):
    sender, follower = await following(swarm, tree, tmp_path / "out")
    tree.rename(tmp_path / "away")
    tree.mkdir()
    await said(sender, "--allow-empty")
    assert len(sender.seen("version")) == 1
    make(tree, {"config": b"two"})
    assert (await follower.wait_for("complete", lambda event: event.version == 2)).removed_files == 1


async def test_allow_empty_empties_the_mirrors(swarm, tree, tmp_path):
    _, follower = await following(swarm, tree, tmp_path / "out", allow_empty=True)
    for path in tree.iterdir():
        path.unlink()
    assert (await follower.wait_for("complete", lambda event: event.version == 2)).removed_files == 2
    assert snapshot(tmp_path / "out/model") == {}


async def test_a_restart_on_an_empty_folder_is_refused(swarm, tree, tmp_path):
    sender = await swarm.send(tree, channel=tmp_path / "keys")
    await eventually((tmp_path / "keys.hashes").exists)
    await sender.stop()
    shutil.rmtree(tree)
    tree.mkdir()
    with pytest.raises(ShiftcastError, match="no files left"):
        await swarm.add(send, tree, channel=tmp_path / "keys").wait()


async def test_a_folder_inside_that_is_unmounted_is_not_published(swarm, tree, tmp_path, monkeypatch):
    mounted = {bytes((make(tree, {"sets/f": b"f"}) / "sets").resolve())}
    monkeypatch.setattr(emptying, "mount_points", mounted.copy)
    async with send(tree, channel=tmp_path / "keys", options=local()) as sender:
        mounted.clear()
        (tree / "sets/f").unlink()
        with pytest.raises(ShiftcastError, match="sets is no longer mounted"):
            await sender.publish()
        await eventually((tmp_path / "keys.hashes").exists)
    with pytest.raises(ShiftcastError, match="sets is no longer mounted"):
        await swarm.add(send, tree, channel=tmp_path / "keys").wait()
    (tree / "sets").rmdir()
    assert (await (await swarm.send(tree, channel=tmp_path / "keys")).wait_for("version")).version == 2


async def test_what_was_written_just_before_the_end_is_published(swarm, tree, tmp_path):
    async with send(tree, watch=True, options=local()) as sender:
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True)
        await follower.wait_for("complete")
        make(tree, {"config": b"the last"})
    await follower.wait_for("complete", lambda event: event.version == 2)
