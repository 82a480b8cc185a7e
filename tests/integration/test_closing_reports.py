"""What a receiver says and offers once it has finished."""

import asyncio

from shiftcast.node.testing.faults import FaultyLink
from shiftcast.overlay.wire import messages as m
from support.inprocess import random_file, streaming


async def test_a_live_recording_reports_the_size_that_was_saved(swarm, tmp_path):
    joined = asyncio.Event()

    async def producer():
        await joined.wait()
        yield bytes(100_000)

    recorder = swarm.get(await streaming(swarm, producer(), live=True, receivers=1), tmp_path)
    await recorder.wait_for("joined")
    joined.set()
    complete = await recorder.wait_for("complete")
    assert complete.total_bytes == complete.fetched_bytes == (tmp_path / "stream").stat().st_size == 100_000


async def test_the_seed_of_a_stream_serves_all_that_it_saved(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr("shiftcast.node.streams.feed.STREAM_GENERATIONS", 2)
    monkeypatch.setattr("shiftcast.node.streams.reader.HEARTBEAT_SECONDS", 0.02)
    original = random_file(tmp_path / "data", 7 << 20)
    sender = await streaming(swarm, command=f"cat {original}")
    seed = swarm.get(sender, tmp_path / "first", seed=True)
    await seed.wait_for("ticket")
    await sender.wait()
    (copy,) = await swarm.get(seed, tmp_path / "second").wait()
    assert (copy.name, copy.read_bytes()) == ("stream", original.read_bytes())


async def test_a_receiver_is_counted_though_its_link_died_as_it_finished(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr("shiftcast.node.session.incoming.ANSWER_SECONDS", 0.05)
    dead, send = set(), FaultyLink.send

    def send_until_finished(link, message):
        if isinstance(message, m.Finished):
            dead.add(link)
            link._unsent.clear()
        if link not in dead:
            send(link, message)

    monkeypatch.setattr(FaultyLink, "send", send_until_finished)
    sender = await swarm.send(random_file(tmp_path / "data", 1000), receivers=1)
    await swarm.get(sender, tmp_path / "out").wait()
    await sender.wait()
    assert dead
