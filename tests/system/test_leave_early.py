"""A sender that leaves early stays for every receiver that could not finish without it."""

import asyncio
import socket

import pytest

from shiftcast.node import ShiftcastError, get_stream
from shiftcast.node.session import session
from shiftcast.node.session.sending import serving
from support.inprocess import local, random_file


async def test_receivers_that_come_one_by_one_each_get_a_copy(swarm, tmp_path):
    original = random_file(tmp_path / "data", 2_000_000)
    sender = await swarm.send(original, leave_early=True, receivers=2, upload_limit=4e6)
    for _ in range(2):
        (copy,) = await swarm.get(sender, timeout=10).wait()
        assert copy.read_bytes() == original.read_bytes()
    await sender.wait()


async def test_receivers_that_cannot_reach_each_other_each_get_a_copy(swarm, tmp_path):
    original = random_file(tmp_path / "data", 2_000_000)
    sender = await swarm.send(original, leave_early=True, receivers=3, upload_limit=4e6)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        swarm.configure(advertise=(f"127.0.0.1:{closed.getsockname()[1]}",), timeout=10)
        copies = await asyncio.gather(*(swarm.get(sender).wait() for _ in range(3)))
    assert all(copy.read_bytes() == original.read_bytes() for (copy,) in copies)
    await sender.wait()


async def test_the_sender_stays_for_a_reader_that_pauses_and_says_so(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr(serving, "NOTICE_SECONDS", 0.2)
    original = random_file(tmp_path / "data", 70 << 20)  # more than a reader holds
    sender = await swarm.send(original, leave_early=True, receivers=2)
    async with get_stream(sender.ticket, options=local()) as chunks:
        first, other = await anext(chunks), swarm.get(sender)
        await other.wait_for("complete")
        await other.stop()
        await sender.wait_for("waiting", lambda event: "cannot finish without the sender" in event.message)
        assert first + b"".join([chunk async for chunk in chunks]) == original.read_bytes()
    await sender.wait()


async def test_a_sender_that_times_out_on_a_receiver_that_needs_it_fails_and_names_it(swarm, tmp_path):
    sender = await swarm.send(random_file(tmp_path / "data", 70 << 20), leave_early=True, timeout=2)
    async with get_stream(sender.ticket, options=local()) as chunks:
        await anext(chunks)
        await swarm.get(sender).wait_for("complete")
        with pytest.raises(ShiftcastError, match=r"nothing moved for 2 s, and receiver .* cannot finish"):
            await sender.wait()


async def test_a_receivers_progress_keeps_an_idle_sender_from_timing_out(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr(session, "REPORT_SECONDS", 0.1)
    sender = await swarm.send(random_file(tmp_path / "data", 16 << 20), leave_early=True, timeout=2)
    async with get_stream(sender.ticket, options=local()) as chunks:
        async for chunk in chunks:  # it has all come at once, and is read at 4 MB/s
            await asyncio.sleep(len(chunk) / 4e6)
    await sender.wait()


async def test_a_receiver_that_fails_does_not_count(swarm, tmp_path):
    original = random_file(tmp_path / "data", 3_000_000)
    sender = await swarm.send(original, leave_early=True, upload_limit=2e6)
    quitter = swarm.get(sender)
    await quitter.wait_for("progress", lambda event: event.done_bytes)
    await quitter.stop()
    (copy,) = await swarm.get(sender, timeout=10).wait()
    assert copy.read_bytes() == original.read_bytes()
    await sender.wait()


async def test_the_sender_stays_for_the_rerun_of_a_receiver_that_was_killed(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr(serving, "NOTICE_SECONDS", 0.2)
    original = random_file(tmp_path / "data", 8_000_000)
    sender = await swarm.send(original, leave_early=True, receivers=2, upload_limit=4e6)
    healthy, killed = swarm.get(sender), swarm.get(sender, tmp_path / "out")
    await killed.wait_for("progress", lambda event: event.done_bytes > 3_000_000)
    await killed.kill()
    await healthy.wait_for("complete")
    await sender.wait_for("waiting", lambda event: "cannot finish without the sender" in event.message)
    (copy,) = await swarm.get(sender, tmp_path / "out").wait()
    assert copy.read_bytes() == original.read_bytes()
