"""Channels, with all peers in one loop."""

import asyncio
import os
import shutil
import socket
from dataclasses import replace

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from shiftcast.node import ShiftcastError, get_stream, relay, send
from shiftcast.node.api.opening import open_session
from shiftcast.node.channel import watching
from shiftcast.node.fs import disk
from shiftcast.node.metadata.metainfo import Publisher
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.node.session.sending import hashing
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.text import parse_address
from shiftcast.overlay.wire import messages as m
from support.inprocess import eventually, has, local
from support.release import side_to_upgrade
from support.trees import make, noise, snapshot


@pytest.fixture(autouse=True)
def _quick(monkeypatch, no_fsync):
    monkeypatch.setattr(watching, "DEBOUNCE_SECONDS", 0.3)


@pytest.fixture
def tree(tmp_path):
    return make(tmp_path / "model", {"weights": noise(300_000), "config": b"one", "sub/notes": b"notes"})


@pytest.fixture
def channel(tmp_path):
    return tmp_path / "model.channel"


async def test_a_follower_applies_each_version_and_fetches_only_what_changed(swarm, tree, channel, tmp_path):
    hook = f'echo "$SHIFTCAST_VERSION $(cat "$SHIFTCAST_PATH/config")" >> {tmp_path}/seen'
    async with send(tree, channel=channel, options=local()) as sender:
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True, on_complete=hook)
        await has(follower, 1)
        assert await sender.publish() == 1
        for version, text in ((2, b"two"), (3, b"and three")):
            (tree / "config").write_bytes(text)
            assert await sender.publish(tree) == version
            assert (await has(follower, version)).fetched_bytes < 50_000
            assert snapshot(tmp_path / "out/model") == snapshot(tree)
        await eventually(lambda: (tmp_path / "seen").read_text() == "1 one\n2 two\n3 and three\n")
        late = swarm.get(sender.ticket, tmp_path / "late")
        assert await late.wait() == [tmp_path / "late/model"]
        assert snapshot(tmp_path / "late/model") == snapshot(tree)
        assert (await has(late, 3)).total_bytes == 300_014


async def test_a_restart_keeps_the_ticket_and_the_number_and_reads_no_unchanged_file(
    swarm, tree, channel, tmp_path, monkeypatch
):
    make(tree, {"weights": noise(8_000_000), "twin": noise(8_000_000), "zeros": bytes(1 << 20)})
    first = await swarm.send(tree, channel=channel)
    assert channel.stat().st_mode & 0o777 == 0o600
    follower = swarm.get(first, tmp_path / "out", follow=True)
    await has(follower, 1)
    await first.kill()
    read, read_at = [], disk.read_at
    monkeypatch.setattr(disk, "read_at", lambda *given: read.append(len(given[1])) or read_at(*given))
    second = await swarm.send(tree, channel=channel)
    assert second.ticket == first.ticket
    await second.wait_for("confirmed")
    assert [each.version for each in follower.seen("complete")] == [1]
    assert sum(read) < 600_000  # the samples for compression
    await second.kill()
    (tree / "config").write_bytes(b"a longer one, which would move all that follows")
    await swarm.send(tree, channel=channel)
    await has(follower, 2)
    assert sum(read) < 7_000_000  # by both ends, of the two generations that differ
    assert snapshot(tmp_path / "out/model") == snapshot(tree)


async def test_a_follower_replaces_only_what_versions_put_there(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local()) as sender:
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True)
        await has(follower, 1)
        (tree / "config").unlink()
        await sender.publish()
        await has(follower, 2)
        await follower.kill()
        make(tree, {"config": b"back again", "sub/notes": b"other notes"})
        await sender.publish()
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True)
        await has(follower, 3)
        assert snapshot(tmp_path / "out/model") == snapshot(tree)
        make(tmp_path / "out/model", {"config": b"my changes"})
        make(tree, {"config": b"a fourth"})
        await sender.publish()
        with pytest.raises(ShiftcastError, match=r"config already exists.*--overwrite"):
            await follower.wait()
        assert (tmp_path / "out/model/config").read_bytes() == b"my changes"


async def test_a_restarted_follower_serves_while_the_sender_is_away(swarm, tree, channel, tmp_path):
    sender = await swarm.send(tree, channel=channel)
    follower = swarm.get(sender, tmp_path / "out", follow=True)
    await has(follower, 1)
    await sender.kill()
    await follower.kill()
    follower = swarm.get(sender, tmp_path / "out", follow=True)
    await has(follower, 1)
    await swarm.get(follower, tmp_path / "late").wait()
    assert snapshot(tmp_path / "late/model") == snapshot(tree)


async def test_a_version_supersedes_a_download_and_keeps_what_was_fetched(swarm, tree, channel, tmp_path):
    make(tree, {"weights": noise(6_000_000)})
    async with send(tree, channel=channel, options=local(upload_limit=3e6)) as sender:
        getter = swarm.get(sender.ticket, tmp_path / "out")
        await getter.wait_for("progress", lambda event: event.done_bytes > 1_400_000)
        make(tree, {"added": b"new", "config": b"two"})
        await sender.publish()
        await getter.wait()
    (complete,) = getter.seen("complete")
    assert complete.version == 2
    assert complete.fetched_bytes < 5_000_000
    assert snapshot(tmp_path / "out/model") == snapshot(tree)


async def test_a_relay_follows_the_channel(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local(neighbours=())) as sender:
        helper = swarm.add(relay, sender.ticket)
        await helper.wait_for("ticket")
        only = (parse_address(helper.seen("listening")[0].addresses[0]),)
        follower = swarm.get(helper, tmp_path / "out", follow=True, neighbours=only)
        await has(follower, 1)
        make(tree, {"weights": noise(200_000, 1)})
        await sender.publish()
        assert (await has(follower, 2)).traffic.peer_bytes >= 200_000
        assert snapshot(tmp_path / "out/model") == snapshot(tree)


async def test_a_seed_of_an_old_version_rolls_nobody_back(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local()) as sender:
        await has(stale := swarm.get(sender.ticket, tmp_path / "stale", seed=True), 1)
        await stale.stop()
        make(tree, {"config": b"two"})
        await sender.publish()
        await swarm.get(sender.ticket, tmp_path / "out").wait()
    await has(stale := swarm.get(sender.ticket, tmp_path / "stale", seed=True), 1)
    await has(swarm.get(stale, tmp_path / "out", overwrite=True), 2)
    assert (tmp_path / "out/model/config").read_bytes() == b"two"
    assert "moved on" in (await stale.wait_for("warning")).message


async def test_a_holder_of_the_ticket_cannot_publish(swarm, tree, channel, tmp_path):
    sender = await swarm.send(tree, channel=channel)
    await has(follower := swarm.get(sender, tmp_path / "out", follow=True), 1)
    ticket = Ticket.parse(follower.ticket)
    async with open_session(ticket.secret, local(), None) as session:
        metainfo, (versions, _) = await session.join(ticket), session.open_channel(ticket.key)
        real = versions.newest
        forger = Publisher(metainfo.plan, metainfo.manifest, Ed25519PrivateKey.generate())
        resigned = forger.sign(real._replace(number=2, metainfo=forger.metainfo.encoded))
        for count, forged in enumerate([real._replace(number=2), resigned], 1):
            link = await session._handshaker.connector.dial(ticket.addresses)
            for message in (
                m.Hello(m.VERSION, (), 0, False, False),
                versions.mark,
                forged,
            ):
                link.send(message)
            link.flush()
            await eventually(lambda link=link: link.closed.done())
            assert len(follower.seen("version")) == 1, count
    await has(swarm.get(follower), 1)


async def test_an_old_copy_of_the_channel_file_is_stopped_once(swarm, tree, channel, tmp_path):
    async with send(tree, channel=channel, options=local()) as sender:
        old = channel.read_bytes()
        for text in (b"two", b"three"):
            make(tree, {"config": text})
            await sender.publish()
        await has(follower := swarm.get(sender.ticket, tmp_path / "out", follow=True), 3)
    channel.write_bytes(old)
    make(tree, {"config": b"from the backup"})
    with pytest.raises(ShiftcastError, match=r"version 3 .* old copy"):
        await swarm.add(send, tree, channel=channel).wait()
    assert (tmp_path / "out/model/config").read_bytes() == b"three"
    swarm.add(send, tree, channel=channel)
    await has(follower, 4)


async def test_a_draft_that_fails_leaves_followers_waiting_for_the_next(swarm, tree, channel, monkeypatch):
    monkeypatch.setattr(hashing, "SMALL_BYTES", 0)
    gate, run = asyncio.Event(), Hasher.run

    def held(hasher, progress):
        while not gate.is_set():
            progress(0, 0)
            os.sched_yield()
        run(hasher, progress)

    monkeypatch.setattr(Hasher, "run", held)
    sender = await swarm.send(tree, channel=channel, watch=True)
    follower = swarm.get(sender, follow=True)
    await follower.wait_for("joined")
    make(tree, {"weights": b"shorter"})
    gate.set()
    assert "weights" in (await follower.wait_for("warning")).message
    await has(follower, 2)


async def test_watch_debounces_and_sees_through_noise_and_swaps(swarm, tree, tmp_path):
    (current := tmp_path / "current").symlink_to(tree)
    sender = await swarm.send(current, watch=True, exclude=["*.log"], channel=tree / "sub/keys")
    follower = swarm.get(sender, tmp_path / "out", follow=True, delete=True)
    await has(follower, 1)
    assert os.listdir(tmp_path / "out/current/sub") == ["notes"]
    for number in range(8):  # with no await, so that a busy machine cannot make a rest of a pause
        make(tree, {f"shard-{number}": noise(1000, number)})
    while not follower.seen("complete", lambda event: event.version == 2):
        make(tree, {"train.log": os.urandom(8)})
        await asyncio.sleep(0.02)
    assert len(list(tmp_path.glob("out/current/shard-*"))) == 8
    other = make(tmp_path / "other", {"config": b"swapped"})
    (tmp_path / "next").symlink_to(other)
    os.replace(tmp_path / "next", current)
    await has(follower, 3)
    make(other, {"config": b"and still watched"})
    await has(follower, 4)
    assert snapshot(tmp_path / "out/current") == snapshot(other)
    shutil.rmtree(other)
    assert "nothing new is published" in (await sender.wait_for("warning")).message


async def test_watch_goes_on_with_a_name_that_the_watcher_cannot_decode(swarm, tree, tmp_path):
    sender = await swarm.send(tree, watch=True)
    try:
        make(tree, {b"\xff": b"not UTF-8"})
    except (OSError, UnicodeError):
        pytest.skip("this file system holds only UTF-8 names")
    await sender.wait_for("version", lambda event: event.version == 2)
    await swarm.get(sender, tmp_path / "out").wait()
    assert snapshot(tmp_path / "out/model") == snapshot(tree)


async def test_a_change_before_it_is_published_does_not_end_the_sender(swarm, tree, channel, tmp_path):
    seen = []
    async with send(tree, channel=channel, options=local(), on_event=seen.append) as sender:
        make(tree, {"weights": noise(300_000, 1)})
        getter = swarm.get(sender.ticket, tmp_path / "out")
        await eventually(lambda: any(each.event == "warning" for each in seen))
        with pytest.raises(ShiftcastError, match="missing"):
            await sender.publish(tmp_path / "missing")
        await sender.publish()
        await getter.wait()
    assert snapshot(tmp_path / "out/model") == snapshot(tree)


async def test_a_single_file_of_a_channel_streams(swarm, tree, channel):
    async with send([tree / "config", tree / "weights"], channel=channel, options=local()) as sender:
        await sender.publish(tree / "weights")
        assert await swarm.add(get_stream, sender.ticket).wait() == noise(300_000)


async def test_what_cannot_work_is_refused(swarm, tree, channel, tmp_path):
    async def refusal(peer):
        with pytest.raises(ShiftcastError) as caught:
            await peer.wait()
        return str(caught.value)

    assert "missing" in await refusal(swarm.add(send, tmp_path / "missing", channel=channel))
    assert not channel.exists()
    assert "not a channel file" in await refusal(swarm.add(send, tree, channel=tree / "config"))
    assert (tree / "config").read_bytes() == b"one"
    sender = await swarm.send(tree, channel=channel)
    assert "another sender" in await refusal(swarm.add(send, tree, channel=channel))
    plain = str(replace(Ticket.parse(sender.ticket), key=b"", info_hash=bytes(32)))
    assert "--channel" in await refusal(swarm.get(plain, follow=True))
    await sender.stop()
    with socket.create_server(Ticket.parse(sender.ticket).addresses[0]):
        assert "ticket names, is in use" in await refusal(swarm.add(send, tree, channel=channel))
    os.link(channel, tree / "innocent")
    assert "is the channel file" in await refusal(swarm.add(send, tree, channel=channel))
    whole = channel.read_bytes()
    refusals = []
    for data in (whole[:100], whole.replace(b"channel 1", b"channel 2")):
        channel.write_bytes(data)
        refusals.append(await refusal(swarm.add(send, tree, channel=channel)))
        assert channel.read_bytes() == data
    assert "damaged" in refusals[0] and side_to_upgrade(refusals[1]) == "this"
    async with send(tree, options=local()) as once:
        with pytest.raises(ShiftcastError, match="channel="):
            await once.publish()


async def test_no_other_send_passes_a_channels_keys_on(swarm, tree, tmp_path):
    await (await swarm.send(tree / "config", channel=tree / "keys")).stop()
    make(tree, {"same-size": noise((tree / "keys").stat().st_size)})
    receiver = swarm.get(await swarm.send(tree), tmp_path / "out")
    (copy,) = await receiver.wait()
    assert (copy / "same-size").exists() and not (copy / "keys").exists()
    assert "model/keys: it is a channel file" in receiver.seen("warning")[0].message
    with pytest.raises(ShiftcastError, match="put --channel before it"):
        await swarm.send(tree / "keys")
