"""The faults of the `shiftcast_swarm` fixture, in the middle of a transfer."""

import asyncio

import pytest

from shiftcast.node import ShiftcastError, get_stream, send_stream
from shiftcast.node.session.sending import content
from support.inprocess import random_file


@pytest.fixture
def data(tmp_path):
    return random_file(tmp_path / "data", 500_000)


def packets(peer):
    return peer.seen("progress")[-1].traffic.received_packets


async def ticks(peer, count=1):
    """Until so many more progress events have come."""
    before = len(peer.seen("progress"))
    await peer.wait_for("progress", lambda _: len(peer.seen("progress")) >= before + count)


@pytest.mark.parametrize(
    ("fault", "settings"),
    [
        ("frozen sender", "large packets"),
        ("frozen receiver", {}),
        ("partition", {"loss": 0.05, "delay": 0.002}),
    ],
    ids=str,
)
async def test_a_fault_stops_a_transfer_until_it_is_lifted(swarm, data, fault, settings, monkeypatch):
    if settings == "large packets":
        monkeypatch.setattr(content, "shape_for", lambda *_: (16, 64 << 10))
        settings = {}
    swarm.configure(**settings)
    sender = await swarm.send(data, upload_limit=1e6)
    receiver = swarm.get(sender)
    await receiver.wait_for("joined")
    frozen = sender if fault == "frozen sender" else receiver
    swarm.partition(receiver) if fault == "partition" else frozen.freeze()
    await ticks(receiver, 2)
    before = packets(receiver)
    await ticks(receiver, 2)
    assert packets(receiver) == before
    assert not receiver.seen("complete") and not receiver.seen("left")
    swarm.heal() if fault == "partition" else frozen.thaw()
    assert (await receiver.wait())[0].read_bytes() == data.read_bytes()


async def test_peers_on_one_side_of_a_partition_go_on_without_the_rest(swarm, data):
    sender = await swarm.send(data)
    near, far = swarm.get(sender), swarm.get(sender)
    swarm.partition(sender, near)
    await near.wait()
    assert not far.seen("joined")
    swarm.heal()
    await far.wait()


@pytest.mark.parametrize(("ending", "reason"), [("stop", "leaving"), ("kill", "connection lost")])
async def test_only_a_peer_that_is_stopped_says_goodbye(swarm, data, ending, reason):
    sender = await swarm.send(data, upload_limit=1e5)
    receiver = swarm.get(sender)
    await sender.wait_for("receiver_progress")
    await getattr(receiver, ending)()
    assert (await sender.wait_for("left")).reason == reason
    assert bool(receiver.seen("summary")) == (ending == "stop")
    with pytest.raises(AssertionError, match="stopped or killed"):
        await receiver.wait()


async def test_a_stream_takes_as_long_as_the_delay(swarm):
    async def chunks():
        yield b"one"

    swarm.configure(delay=0.05)
    sender = swarm.add(send_stream, chunks())
    ticket, began = (await sender.wait_for("ticket")).ticket, asyncio.get_running_loop().time()
    assert await swarm.add(get_stream, ticket).wait() == b"one"
    assert asyncio.get_running_loop().time() - began > 4 * 0.05


async def test_waiting_for_a_peer_that_has_failed_raises_its_failure(swarm, tmp_path):
    with pytest.raises(ShiftcastError, match="cannot send"):
        await swarm.send(tmp_path / "missing")


@pytest.mark.parametrize("settings", [{"loss": 5}, {"delay": -1}, {"loss": 0.1, "transport": "tcp"}], ids=str)
async def test_a_setting_that_cannot_be_imitated_is_refused(swarm, settings):
    with pytest.raises(ValueError, match="loss"):
        swarm.configure(**settings)
