"""Followers that meet fast versions, full disks, damage and senders that stop."""

import asyncio
import gc
import os
import shutil
import urllib.error
import urllib.request
from itertools import count
from types import SimpleNamespace

import pytest

from shiftcast.node import ShiftcastError, get, get_stream, relay, send
from shiftcast.node.channel import following, stragglers, subscription
from shiftcast.node.fs import stored
from shiftcast.node.session.driver import Driver
from support.inprocess import address_of, eventually, has, local, said
from support.trees import make, noise, snapshot


@pytest.fixture(autouse=True)
def _quick(monkeypatch, no_fsync):
    monkeypatch.setattr(following, "SCAN_SECONDS", 0.1)
    monkeypatch.setattr(following, "SPACE_POLL_SECONDS", 0.05)
    monkeypatch.setattr(stragglers, "JOINING_SECONDS", 0.8)
    monkeypatch.setattr(subscription, "STALL_SECONDS", 1.0)


@pytest.fixture
def tree(tmp_path):
    return make(tmp_path / "model", {"weights": noise(300_000), "config": b"one"})


@pytest.fixture
def channel(tmp_path):
    return tmp_path / "model.channel"


async def publish_until(sender, tree, condition, size=1_500_000, pause=0.1):
    """Version N has the weights of seed N, written over the last ones."""
    async with asyncio.timeout(50):
        for number in count(2):
            make(tree, {"weights": noise(size, number)})
            assert await sender.publish() == number
            await asyncio.sleep(pause)
            if condition():
                return


@pytest.mark.parametrize(("pause", "delay"), [(0.3, 0), (0, 0.03)])
async def test_a_get_finishes_a_version_however_fast_they_come(swarm, tree, channel, tmp_path, pause, delay):
    make(tree, {"weights": noise(1_500_000, 1)})
    async with send(tree, channel=channel, options=local(upload_limit=1e6, delay=delay)) as sender:
        getter = swarm.get(sender.ticket, tmp_path / "out", delay=delay)
        await publish_until(sender, tree, lambda: getter.seen("complete"), pause=pause)
        await getter.wait()
    version = getter.seen("complete")[0].version
    assert (tmp_path / "out/model/weights").read_bytes() == noise(1_500_000, version)
    await said(getter, "was published while it was fetched")


async def test_a_slow_follower_finishes_versions_and_holds_back_no_fast_one(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local()) as sender:
        fast = swarm.get(sender.ticket, tmp_path / "fast", follow=True)
        slow = swarm.get(sender.ticket, tmp_path / "slow", follow=True, delay=0.15)
        await publish_until(sender, tree, lambda: len(slow.seen("complete")) >= 2, size=600_000, pause=0.3)
        assert len(fast.seen("complete")) > len(slow.seen("complete"))
    await eventually(lambda: snapshot(tmp_path / "slow/model") == snapshot(tree))
    assert not list(tmp_path.glob("slow/*.partial"))


async def test_a_follower_behind_a_relay_finishes_too(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local(upload_limit=1e6, neighbours=())) as sender:
        helper = swarm.add(relay, sender.ticket)
        await helper.wait_for("ticket")
        follower = swarm.get(helper, tmp_path / "out", follow=True, neighbours=(await address_of(helper),))
        await publish_until(
            sender, tree, lambda: follower.seen("complete", lambda e: e.version > 1), pause=0.7
        )
        await follower.stop()


async def test_a_file_that_streams_is_not_cut_off_by_a_version_that_leaves_it_alone(swarm, tree, channel):
    make(tree, {"weights": noise(1_000_000)})
    async with send(tree / "weights", channel=channel, options=local(upload_limit=1e6)) as sender:
        reader = swarm.add(get_stream, sender.ticket)
        await reader.wait_for("joined")
        await sender.publish(tree / "config")
        assert await reader.wait() == noise(1_000_000)


async def test_a_sender_that_ends_lets_its_followers_finish(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local(upload_limit=2e6)) as sender:
        followers = [swarm.get(sender.ticket, tmp_path / name, follow=True) for name in "abc"]
        for follower in followers:
            await has(follower, 1)
        for seed in (1, 2):
            make(tree, {"weights": noise(1_000_000, seed)})
            await sender.publish()
    for follower in followers:
        await has(follower, 3)


@pytest.mark.parametrize("pause", [0, 0.5])
async def test_also_one_whose_version_was_overwritten_under_it(
    swarm, tree, channel, tmp_path, monkeypatch, pause
):
    monkeypatch.setattr(subscription, "STALL_SECONDS", 1000)  # the sender's word must do
    monkeypatch.setattr(stragglers, "TICK_SECONDS", 0)  # it sees a link that lasts for a moment
    async with send(tree, channel=channel, options=local(upload_limit=1e6)) as sender:
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 1)
        for seed in (1, 2, 3):
            await asyncio.sleep(pause)
            make(tree, {"weights": noise(1_500_000, seed)})
            await sender.publish()
    await has(follower, 4)


async def test_it_does_not_wait_for_ever_for_a_frozen_one(swarm, tree, channel, tmp_path, monkeypatch):
    monkeypatch.setattr(stragglers, "DEFAULT_TIMEOUT", 0.5)
    seen = []
    async with send(tree, channel=channel, options=local(), on_event=seen.append) as sender:
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 1)
        follower.freeze()
        make(tree, {"config": b"two"})
        await sender.publish()
    assert any("no longer waiting for 1 receiver" in getattr(each, "message", "") for each in seen)
    await follower.stop()


async def test_a_sender_that_stops_says_that_a_follower_never_came(
    swarm, tree, channel, tmp_path, monkeypatch
):
    monkeypatch.setattr(stragglers, "NOTICE_SECONDS", 0)
    monkeypatch.setattr(stragglers, "ARRIVAL_SECONDS", 1.0)
    seen = []
    async with send(tree, channel=channel, options=local(), on_event=seen.append) as sender:
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 1)
        await eventually(lambda: any(each.event == "confirmed" for each in seen))
        follower.freeze()
        make(tree, {"config": b"two"})
        await sender.publish()
    assert any("1 receiver that did not come for version 2" in getattr(each, "message", "") for each in seen)
    await follower.stop()


@pytest.mark.parametrize("leaves_first", [False, True])
async def test_a_relay_that_came_is_not_missed(swarm, tree, channel, monkeypatch, leaves_first):
    monkeypatch.setattr(stragglers, "NOTICE_SECONDS", 0)
    monkeypatch.setattr(stragglers, "ARRIVAL_SECONDS", 2.0)
    seen = []

    def times(name):
        return sum(each.event == name for each in seen)

    async with send(tree, channel=channel, options=local(), on_event=seen.append) as sender:
        helper = swarm.add(relay, sender.ticket)
        await helper.wait_for("ticket")
        await eventually(lambda: times("joined"))
        make(tree, {"config": b"two"})
        await sender.publish()
        await eventually(lambda: times("joined") >= 2)  # if both ends dial at once, it joins twice
        if leaves_first:
            await helper.stop()
        seen.clear()
    assert not times("warning")
    assert leaves_first or not times("waiting")


async def test_a_full_disk_is_outlasted_and_the_same_version_tried_again(
    swarm, tree, channel, tmp_path, monkeypatch
):
    usage, seen = SimpleNamespace(total=10**9, free=10**9), []
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(following, "SPACE_RETRY_SECONDS", 1000)
    async with send(tree, channel=channel, options=local(), on_event=seen.append) as sender:
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 1)
        usage.free = 1000
        make(tree, {"weights": noise(300_000, 1)})
        await sender.publish()
        await said(follower, "no space left")
        await eventually(lambda: any(each.event == "receiver_failed" for each in seen))
        while len(follower.seen("complete")) < 2:
            usage.free += 10**6
            await asyncio.sleep(0.05)
        await eventually(lambda: sum(each.event == "confirmed" for each in seen) == 2)
    assert snapshot(tmp_path / "out/model") == snapshot(tree)


async def test_a_version_past_max_delete_is_passed_over(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local()) as sender:
        await has(
            follower := swarm.get(sender.ticket, tmp_path / "out", follow=True, delete=True, max_delete=0), 1
        )
        (tree / "config").unlink()
        await sender.publish()
        await said(follower, "--max-delete is 0")
        assert (tmp_path / "out/model/config").exists()
        make(tree, {"config": b"three"})
        await sender.publish()
        await has(follower, 3)


@pytest.mark.parametrize(
    ("delete", "damage"),
    [
        (False, os.unlink),
        (True, lambda path: shutil.rmtree(path.parent)),
        (True, lambda path: path.write_bytes(noise(300_000, 1))),
        (True, lambda path: path.chmod(0o600)),
    ],
)
async def test_a_damaged_copy_is_named_and_restored_without_the_hook(
    swarm, tree, channel, tmp_path, delete, damage
):
    sender, copy = await swarm.send(tree, channel=channel), tmp_path / "out/model/weights"
    follower = swarm.get(
        sender, tmp_path / "out", follow=True, delete=delete, on_complete=f"echo >>{tmp_path}/ran"
    )
    await eventually((tmp_path / "ran").exists)
    await asyncio.sleep(0.05)  # a tick of the file system's clock
    damage(copy)
    await said(follower, "out/model")
    await eventually(lambda: copy.exists() and copy.stat().st_mode == (tree / "weights").stat().st_mode)
    await eventually(lambda: copy.read_bytes() == noise(300_000))
    assert (tmp_path / "ran").read_text() == "\n"


async def health(peer):
    def ask(url):
        try:
            return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).status
        except urllib.error.HTTPError as error:
            with error:
                return error.code

    return await asyncio.to_thread(ask, (await peer.wait_for("http")).url.rstrip("/") + "/healthz?complete=1")


async def becomes(peer, status):
    async with asyncio.timeout(30):
        while await health(peer) != status:
            await asyncio.sleep(0.02)


async def test_an_edit_that_may_not_be_undone_is_named_and_the_follower_is_not_ready(
    swarm, tree, channel, tmp_path
):
    follower = swarm.get(await swarm.send(tree, channel=channel), tmp_path / "out", follow=True, http="0")
    await becomes(follower, 200)
    make(tmp_path / "out/model", {"config": b"my own"})
    await said(follower, "config was edited")
    assert (await health(follower), (tmp_path / "out/model/config").read_bytes()) == (503, b"my own")
    make(tmp_path / "out/model", {"config": b"one"})
    await becomes(follower, 200)


async def test_a_follower_is_not_ready_from_a_failed_hook_to_one_that_passes(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local()) as sender:
        hook = "test $SHIFTCAST_VERSION = 2"
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True, http="0", on_complete=hook)
        await said(follower, "exited with status 1")
        assert await health(follower) == 503
        make(tree, {"config": b"two"})
        await sender.publish()
        await becomes(follower, 200)


async def test_earlier_versions_leave_nothing_behind(swarm, tree, channel, tmp_path):
    def drivers():
        gc.collect()
        return sum(isinstance(each, Driver) for each in gc.get_objects())

    before = drivers()
    async with send(tree, channel=channel, options=local()) as sender:
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True, delete=True), 1)
        for number in range(2, 30):
            make(tree, {"config": b"%d" % number})
            await has(follower, await sender.publish())
        await eventually(lambda: drivers() <= before + 6)
    assert sorted(path.suffix for path in (tmp_path / "out").iterdir()) == [
        "",
        ".channel",
        ".ledger",
        ".resume",
    ]


@pytest.mark.parametrize("size", [1 << 28, 1 << 33])
def test_a_state_file_is_read_no_further_than_its_value_or_its_limit(tmp_path, size):
    path = make(tmp_path, {"state": b"first line\n\x07"}) / "state"
    os.truncate(path, size)
    assert stored.read_state(bytes(path), b"first line\n") == (7 if size <= stored.MAX_BYTES else None)


@pytest.mark.parametrize("seed", range(4))  # which of the two sorts higher depends on the files
async def test_one_number_never_means_two_versions(swarm, tree, channel, tmp_path, seed):
    async with send(tree, channel=channel, options=local()) as sender:
        old = channel.read_bytes()
        make(tree, {"config": b"two"})
        await sender.publish()
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 2)
    channel.write_bytes(old)
    make(tree, {"config": noise(10, seed)})
    with pytest.raises(ShiftcastError, match=r"version 2 .* old copy"):
        await swarm.add(send, tree, channel=channel).wait()
    assert (tmp_path / "out/model/config").read_bytes() == b"two"
    swarm.add(send, tree, channel=channel)
    await has(follower, 3)


@pytest.mark.parametrize("is_channel", [False, True])
async def test_a_dry_run_makes_not_even_the_folder_and_is_not_counted(
    swarm, tree, channel, tmp_path, is_channel
):
    sender = await swarm.send(tree, receivers=1, channel=channel if is_channel else None)
    looker = swarm.get(sender, tmp_path / "out", dry_run=True, on_complete=f"mkdir {tmp_path}/out")
    await looker.wait()
    assert [each.path for each in looker.seen("planned")] == ["model/", "model/config", "model/weights"]
    assert looker.seen("previewed")[0].counts["add"] == 3
    assert not (tmp_path / "out").exists() and not looker.seen("complete") and not sender.seen("confirmed")


async def test_an_empty_word_is_no_folder(swarm, tree):
    with pytest.raises(ValueError, match="empty word"):
        await get((await swarm.send(tree)).ticket, "", options=local())
