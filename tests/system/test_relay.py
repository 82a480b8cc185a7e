"""Peers that can only dial out meet at a relay, which serves one swarm and saves nothing."""

import asyncio
import filecmp
import os
import random
import signal
import socket
from dataclasses import replace

import pytest

from shiftcast.node import ShiftcastError, get_stream, relay
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.overlay.membership.view import Membership
from support.inprocess import address_of, eventually, pointing_at, random_file, streaming
from support.namespaces import isolated
from support.web import fetch

MIB = 1 << 20


@pytest.fixture
def ports():
    """An address that refuses calls, as a NAT does, and one that is kept free for a relay."""
    with socket.socket() as closed, socket.socket() as reserved:
        closed.bind(("127.0.0.1", 0))
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        yield [f"127.0.0.1:{each.getsockname()[1]}" for each in (closed, reserved)]


@pytest.fixture
def relayed(swarm, ports):
    """Starts a sender and its relay. Nobody can call the sender, or any peer that is added later."""
    nowhere, meeting = ports
    swarm.configure(advertise=(nowhere,))

    async def start(path, sending=None, **relaying):
        sender = await swarm.send(path, via=[meeting], **sending or {})
        helper = swarm.add(relay, sender.ticket, listen=meeting, advertise=(), **relaying)
        await helper.wait_for("ticket")
        return sender, helper

    return start


def test_three_hosts_behind_separate_nats_finish_through_a_relay(tmp_path, peers):
    size = 40 * MIB
    original, empty = random_file(tmp_path / "data", size), tmp_path / "relay"
    empty.mkdir()
    with isolated("nft") as network:
        public = network.host("198.51.100.1")
        source, early, late = (network.behind_nat(f"198.51.100.1{n}", f"10.0.{n}") for n in range(3))
        sender = source.shiftcast(peers, "send", original, "--via", "198.51.100.1:7000", "--receivers", 2)
        helper = public.shiftcast(
            peers,
            *("relay", sender.ticket, "--storage", "16MiB"),
            listen=":7000",
            cwd=empty,
            env={**os.environ, "HOME": str(empty), "TMPDIR": str(empty)},
        )
        first = early.shiftcast(peers, "get", sender.ticket, "-o", tmp_path / "early")
        first.wait_for_share(0.7)  # by now the relay has had to drop the start
        second = late.shiftcast(peers, "get", sender.ticket, "-o", tmp_path / "late")
        assert [each.finish() for each in (first, second, sender)] == [0, 0, 0]
        helper.process.send_signal(signal.SIGTERM)
        assert helper.finish() == 0
    for name, receiver in (("early", first), ("late", second)):
        assert filecmp.cmp(original, tmp_path / name / "data", shallow=False)
        assert receiver.wait_for("complete")["traffic"]["source_bytes"] == 0
    assert helper.wait_for("summary")["traffic"]["uploaded_bytes"] >= 2 * size
    assert not list(empty.iterdir())


async def test_a_relay_carries_a_stream_longer_than_its_storage(swarm, ports):
    data = random.Random(1).randbytes(24 * MIB)

    async def chunks():
        yield data

    # The sender advertises a port where nothing accepts, so the relay is the only way to it.
    nowhere, meeting = ports
    sender = await streaming(swarm, chunks(), via=[meeting], advertise=(nowhere,))
    await swarm.add(relay, sender.ticket, storage=16 * MIB, listen=meeting).wait_for("ticket")
    reader = swarm.add(get_stream, sender.ticket, advertise=(nowhere,))
    assert await reader.wait() == data
    await sender.wait()
    assert reader.seen("complete")[0].traffic.source_bytes == 0


async def test_a_relay_refuses_the_peers_of_any_other_swarm(swarm, tmp_path):
    sender = await swarm.send(original := random_file(tmp_path / "data", 100_000))
    await (helper := swarm.add(relay, sender.ticket)).wait_for("joined")
    ours = pointing_at(sender.ticket, await address_of(helper))
    theirs = str(replace(Ticket.parse(ours), secret=b"x" * 16))
    with pytest.raises(ShiftcastError, match="does not know this ticket's secret"):
        await swarm.get(theirs, tmp_path / "theirs").wait()
    assert len({event.peer for event in helper.seen("joined")}) == 1
    (copy,) = await swarm.get(ours).wait()
    assert copy.read_bytes() == original.read_bytes()
    assert not (tmp_path / "theirs").exists()


async def test_a_relay_carries_a_piped_file_larger_than_its_storage(swarm, relayed, tmp_path):
    original = random_file(tmp_path / "data", 80 * MIB)
    sender, _ = await relayed(original, storage=16 * MIB)
    readers = [swarm.add(get_stream, sender.ticket, timeout=15) for _ in range(2)]
    assert [await each.wait() == original.read_bytes() for each in readers] == [True, True]


async def test_a_relay_passes_a_seek_on(swarm, relayed, tmp_path):
    original = random_file(tmp_path / "film", 100 * MIB)
    sender, _ = await relayed(original, {"upload_limit": 2e6})
    player = swarm.get(sender, http="127.0.0.1:0")
    url = (await player.wait_for("http")).url
    await player.wait_for("progress", lambda event: event.done_bytes)
    answer = await asyncio.to_thread(fetch, url, "/files/film", Range="bytes=-1000")
    assert answer.body == original.read_bytes()[-1000:]
    assert player.seen("progress")[-1].done_bytes < 25 * MIB


@pytest.mark.parametrize("wanted", [True, False], ids=["with a receiver", "alone"])
async def test_a_relay_whose_sender_dies_gives_up_after_its_timeout(swarm, relayed, tmp_path, wanted):
    sender, helper = await relayed(random_file(tmp_path / "data", 20 * MIB), {"upload_limit": 1e6}, timeout=2)
    if wanted:
        await swarm.get(sender).wait_for("progress", lambda event: event.done_bytes)
    await sender.kill()
    with pytest.raises(ShiftcastError, match=r"nothing arrived for 2 s: .*run relay again"):
        await helper.wait()


async def test_a_relay_that_is_idle_or_holds_everything_does_not_time_out(swarm, relayed, tmp_path):
    original = random_file(tmp_path / "data", MIB)
    sender, helper = await relayed(original, timeout=1.5)

    async def outlast_the_timeout():
        ticks = len(helper.seen("progress")) + 10  # four to a second
        await helper.wait_for("progress", lambda _: len(helper.seen("progress")) > ticks)

    await outlast_the_timeout()
    await swarm.get(sender).wait()
    await sender.kill()
    await outlast_the_timeout()
    (copy,) = await swarm.get(sender).wait()
    assert copy.read_bytes() == original.read_bytes()


async def test_a_sender_warns_once_for_each_time_that_its_relay_is_down(swarm, ports, tmp_path, monkeypatch):
    failures, unanswered, meeting = [], Membership.unanswered, ports[1]
    monkeypatch.setattr(Membership, "unanswered", lambda *given: failures.append(unanswered(*given)))
    sender = await swarm.send(random_file(tmp_path / "data", 1000), via=[meeting], advertise=(ports[0],))
    await eventually(lambda: len(failures) >= 2)
    (warning,) = sender.seen("warning")
    assert f"cannot reach the relay at {meeting}" in warning.message
    helper = swarm.add(relay, sender.ticket, listen=meeting)
    await sender.wait_for("joined")
    await helper.stop()
    await eventually(lambda: len(sender.seen("warning")) == 2)


@pytest.mark.parametrize("storage", [16 * MIB, 96 * MIB])
async def test_a_sender_that_leaves_early_strands_nobody_behind_a_relay(swarm, relayed, tmp_path, storage):
    original = random_file(tmp_path / "data", 24 * MIB)
    sender, _ = await relayed(original, {"leave_early": True, "receivers": 2}, storage=storage)
    for _ in range(2):
        (copy,) = await swarm.get(sender, timeout=15).wait()
        assert filecmp.cmp(original, copy, shallow=False)
    await sender.wait()
