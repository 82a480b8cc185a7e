"""Readers and producers that stand still."""

import asyncio

import pytest

from shiftcast.node import ShiftcastError, get_stream
from shiftcast.node.session.receiving import stalls
from shiftcast.node.streams import feed
from support.inprocess import said, streaming

MIB = 1 << 20


@pytest.fixture
def brisk(monkeypatch):
    """Quick heartbeats, and a window of two generations."""
    monkeypatch.setattr("shiftcast.node.streams.reader.HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr("shiftcast.node.streams.audience.HOLD_UP_SECONDS", 0)
    monkeypatch.setattr(feed, "STREAM_GENERATIONS", 2)


async def zeros(size):
    yield bytes(size)


async def take_one_chunk(ticket, *, then=None, **settings):
    """It reads on only once `then` is set."""
    async with get_stream(ticket, **settings) as chunks:
        first = await anext(chunks)
        await (then or asyncio.Event()).wait()
        return first + b"".join([chunk async for chunk in chunks])


async def test_a_stuck_reader_is_named_and_left_behind_after_the_senders_timeout(swarm, brisk):
    sender = await streaming(swarm, zeros(10 * MIB), receivers=2, timeout=1.5)
    stuck, healthy = swarm.add(take_one_chunk, sender.ticket), swarm.add(get_stream, sender.ticket)
    await said(sender, "holds up the stream")
    assert await healthy.wait_for("complete", lambda event: event.total_bytes == 10 * MIB)
    with pytest.raises(ShiftcastError, match=r"only 1 of 2 .* taken nothing for 1.5 s"):
        await sender.wait()
    with pytest.raises(ShiftcastError, match="gone on without it"):
        await stuck.wait()


async def test_a_stuck_reader_gives_up_after_its_own_timeout_and_tells_the_sender(swarm, brisk):
    sender = await streaming(swarm, zeros(10 * MIB))
    with pytest.raises(ShiftcastError, match="reader of the output has taken nothing"):
        await swarm.add(take_one_chunk, sender.ticket, timeout=1.5).wait()
    assert "taken nothing" in (await sender.wait_for("receiver_failed")).reason
    with pytest.raises(ShiftcastError, match="every receiver has gone"):
        await sender.wait()


async def test_without_a_timeout_a_reader_that_pauses_is_named_and_waited_for(swarm, brisk):
    sender, go_on = await streaming(swarm, zeros(10 * MIB)), asyncio.Event()
    reader = swarm.add(take_one_chunk, sender.ticket, then=go_on)
    await said(sender, "with --timeout it would be left behind")
    await reader.wait_for("waiting", lambda event: "reader" in event.message)
    go_on.set()
    assert await reader.wait() == bytes(10 * MIB)
    await sender.wait()


async def test_a_stuck_reader_does_not_outlast_a_sender_that_gave_up(swarm, brisk):
    sender = await streaming(swarm, zeros(10 * MIB))
    stuck = swarm.add(take_one_chunk, sender.ticket)
    await said(sender, "its reader takes nothing")
    await sender.stop()
    with pytest.raises(ShiftcastError, match="the sender gave up"):
        await stuck.wait()


async def never():
    yield await asyncio.Future()


async def test_a_quiet_producer_ends_a_sender_that_has_a_timeout(swarm):
    sender = await streaming(swarm, never(), timeout=1.5)
    with pytest.raises(ShiftcastError, match=r"the producer has been quiet for 1\.5 s"):
        await swarm.add(get_stream, sender.ticket).wait()
    with pytest.raises(ShiftcastError, match="quiet"):
        await sender.wait()


async def test_heartbeats_do_not_keep_a_receiver_past_its_timeout(swarm, monkeypatch):
    monkeypatch.setattr(stalls, "MARGIN_SECONDS", 1.5)
    sender = await streaming(swarm, never())
    with pytest.raises(ShiftcastError, match="no progress for 2 s while waiting for the sender's producer"):
        await swarm.add(get_stream, sender.ticket, timeout=2).wait()
    await sender.kill()


@pytest.mark.parametrize("settings", [{}, {"live": True, "timeout": 1.5}])
async def test_a_quiet_producer_is_named_and_waited_for(swarm, brisk, monkeypatch, settings):
    monkeypatch.setattr(feed, "QUIET_INPUT_SECONDS", 2.5)
    monkeypatch.setattr(stalls, "MARGIN_SECONDS", 0)
    monkeypatch.setattr(stalls, "IDLE_NOTICE_SECONDS", 1)
    wake = asyncio.Event()

    async def producer():
        await wake.wait()
        yield b"at last"

    sender = await streaming(swarm, producer(), **settings)
    reader = swarm.add(get_stream, sender.ticket, timeout=settings.get("timeout"))
    if not settings:
        await reader.wait_for("waiting", lambda event: "producer" in event.message)
    await sender.wait_for("waiting", lambda event: "producer" in event.message)
    wake.set()
    assert await reader.wait() == b"at last"
    await sender.wait()
