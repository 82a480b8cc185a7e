import asyncio
import contextlib
import json
import random
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from shiftcast.node import ShiftcastError, get_stream, send_stream
from shiftcast.node.api import opening
from shiftcast.node.streams import feed as publishing
from support.commands import LOOPBACK, run
from support.inprocess import local, random_file, streaming
from support.web import tool

MIB = 1 << 20


async def drain(queue):
    while (chunk := await queue.get()) is not None:
        yield chunk


@pytest.mark.parametrize("size", [0, 5 * MIB + 1])
def test_a_pipe_reaches_every_receiver_exactly(tmp_path, peers, size):
    original = random_file(tmp_path / "data", size)
    with original.open("rb") as stdin:
        sender = peers.start("send", "-", "--receivers", 3, stdin=stdin)
    readers = [peers.start("get", sender.ticket, "-o", "-") for _ in range(2)]
    saver = peers.start("get", sender.ticket, "-o", tmp_path / "out")
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(lambda reader: reader.process.stdout.read(), readers))
    assert [each.finish() for each in (*readers, saver, sender)] == [0] * 4
    assert [*outputs, (tmp_path / "out" / "stream").read_bytes()] == [original.read_bytes()] * 3


def test_a_stream_whose_sender_is_killed_is_a_failure_not_an_end(peers):
    sender = peers.start("send", "-", stdin=subprocess.PIPE)
    reader = peers.start("get", sender.ticket, "-o", "-", "--timeout", 2)
    sender.process.stdin.write(b"a trickle")
    sender.process.stdin.flush()
    assert reader.process.stdout.read(9) == b"a trickle"
    sender.kill()
    assert reader.finish() == 1
    assert "cut off" in reader.wait_for("error")["message"]


def test_a_reader_that_quits_ends_get_quietly_and_the_sender_hears(peers):
    with open("/dev/zero", "rb") as endless:
        sender = peers.start("send", "-", stdin=endless)
    reader = peers.start("get", sender.ticket, "-o", "-")
    assert reader.process.stdout.read(10) == bytes(10)
    reader.process.stdout.close()
    assert reader.finish() == 141
    assert not reader.seen("error")
    assert sender.finish() == 1
    assert "every receiver has gone" in sender.wait_for("error")["message"]


def test_a_single_file_can_go_to_standard_output(tmp_path, peers):
    original = random_file(tmp_path / "data", 3 * MIB)
    done = run("get", peers.start("send", original).ticket, "-o", "-", *LOOPBACK, text=False)
    assert (done.returncode, done.stdout) == (0, original.read_bytes())


async def test_a_folder_cannot_be_read_as_a_stream(swarm, tmp_path):
    random_file(tmp_path / "data", 10)
    sender = await swarm.send(tmp_path)
    with pytest.raises(ShiftcastError, match="single file"):
        await swarm.add(get_stream, sender.ticket).wait()


async def test_a_file_larger_than_the_window_streams_in_order(swarm, tmp_path):
    sender = await swarm.send(original := random_file(tmp_path / "data", 80 * MIB))
    assert await swarm.add(get_stream, sender.ticket).wait() == original.read_bytes()


async def test_the_slowest_reader_holds_the_producer_back_and_a_latecomer_is_told(swarm):
    block, produced = random.Random(0).randbytes(MIB), []

    async def producer():
        for index in range(60):
            produced.append(index)
            yield bytes([index]) + block[1:]

    sender = await streaming(swarm, producer(), receivers=2, compress=False)
    quick = swarm.add(get_stream, sender.ticket)
    async with get_stream(sender.ticket, options=local()) as chunks:
        await sender.wait_for("progress", lambda event: event.traffic.uploaded_bytes >= 30 * MIB)
        assert len(produced) <= 38
        received = bytearray()
        while len(received) < 50 * MIB:
            received += await anext(chunks)
        with pytest.raises(ShiftcastError, match="moved on"):
            await swarm.add(get_stream, sender.ticket).wait()
        async for chunk in chunks:
            received += chunk
    assert received == await quick.wait() == b"".join(bytes([index]) + block[1:] for index in range(60))
    await sender.wait()


async def test_a_producer_that_fails_fails_the_receivers(swarm, tmp_path):
    async def producer():
        yield b"some"
        raise OSError("the camera fell over")

    sender = await streaming(swarm, producer())
    for peer in (sender, swarm.get(sender, tmp_path)):
        with pytest.raises(ShiftcastError, match="camera"):
            await peer.wait()
    assert not list(tmp_path.iterdir())


async def test_a_live_latecomer_starts_at_the_edge_and_a_laggard_skips(swarm, monkeypatch):
    monkeypatch.setattr(publishing, "STREAM_GENERATIONS", 3)
    queue, written = asyncio.Queue(), 0

    async def write(data):
        nonlocal written
        written += len(data)
        queue.put_nowait(data)
        await sender.wait_for("progress", lambda event: event.done_bytes == written)

    async def lag(**settings):
        async with get_stream(sender.ticket, **settings) as chunks:
            assert await anext(chunks) == b"edge"
            for index in range(5):
                await write(b"%d" % index)
            await laggard.wait_for("progress", lambda event: event.traffic.received_packets >= 6)
            assert await anext(chunks) == b"4"
            queue.put_nowait(None)
            assert not [chunk async for chunk in chunks]

    sender = await streaming(swarm, drain(queue), live=True)
    await write(b"old")
    await write(b"edge")
    await (laggard := swarm.add(lag)).wait()
    await sender.wait()
    (skip,) = laggard.seen("skipped")
    assert skip.generations == 4 and "reader" in skip.reason


def test_a_live_mpeg_ts_stream_decodes_at_a_receiver_that_joined_late(tmp_path, peers):
    source = ["-re", "-f", "lavfi", "-i", "testsrc=size=320x240:rate=25", "-c:v", "mpeg2video", "-g", "5"]
    command = [tool("ffmpeg"), "-v", "error", "-nostdin", *source, "-t", "100", "-f", "mpegts", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as camera:
        try:
            sender = peers.start("send", "-", "--live", stdin=camera.stdout)
            sender.wait_for("progress", lambda event: event["done_bytes"] > 50_000)
            viewer = peers.start("get", sender.ticket, "-o", "-")
            (tmp_path / "late.ts").write_bytes(viewer.process.stdout.read(120_000))
        finally:
            camera.kill()
    probe = [
        tool("ffprobe"),
        "-v",
        "fatal",
        "-of",
        "json",
        "-count_frames",
        "-show_streams",
        tmp_path / "late.ts",
    ]
    (video,) = json.loads(subprocess.check_output(probe))["streams"]
    assert (video["width"], video["height"]) == (320, 240)
    assert int(video["nb_read_frames"]) >= 10
    assert float(video["start_time"]) > 1.6  # ffmpeg's clock starts at 1.4


async def test_a_producer_whose_own_task_is_cancelled_fails_both_ends(swarm):
    async def producer():
        yield b"first"
        (query := asyncio.Future()).cancel()
        await query

    sender = await streaming(swarm, producer())
    for peer in (swarm.add(get_stream, sender.ticket), sender):
        with pytest.raises(ShiftcastError, match="producer was cancelled"):
            await peer.wait()


@pytest.mark.parametrize("last", [0, 1])
async def test_an_end_that_is_cancelled_while_it_fails_ends_cancelled(last, monkeypatch):
    """The other end has gone first, and the cancellation comes as this one winds up."""
    ticket, reading = asyncio.Future(), asyncio.Event()

    async def publish(**settings):
        async with send_stream(endless(), **settings) as sender:
            ticket.set_result(sender.ticket)
            await sender.wait()

    async def endless():
        while True:
            yield bytes(MIB)

    async def read(**settings):
        async with get_stream(await ticket, **settings) as chunks:
            async for _ in chunks:
                reading.set()

    @contextlib.asynccontextmanager
    async def cancelled_at_its_end(session, reporting=opening.reporting):
        async with reporting(session):
            try:
                yield
            finally:
                if asyncio.current_task() is tasks[last]:
                    asyncio.get_running_loop().call_soon(tasks[last].cancel)

    monkeypatch.setattr(opening, "reporting", cancelled_at_its_end)
    tasks = [asyncio.create_task(end(options=local())) for end in (publish, read)]
    await reading.wait()
    tasks[1 - last].cancel()
    await asyncio.wait(tasks)
    assert all(task.cancelled() for task in tasks)
