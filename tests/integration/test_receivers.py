"""What a sender learns of its receivers, and a seed that starts again without it."""

import socket

import pytest

from shiftcast.node import ShiftcastError, get_stream, send_stream
from shiftcast.node.session.sending import receiver_count
from shiftcast.node.source.origin import Origin
from shiftcast.node.streams import audience
from support.inprocess import random_file


async def test_two_runs_into_one_folder_are_one_copy(swarm, tmp_path):
    sender = await swarm.send(random_file(tmp_path / "f", 100_000), receivers=2)
    assert (await sender.wait_for("waiting")).command == f"shiftcast get {sender.ticket}"
    await (first := swarm.get(sender, tmp_path / "one")).wait()
    (tmp_path / "alias").symlink_to("one")
    await (second := swarm.get(sender, tmp_path / "alias")).wait()
    assert (await sender.wait_for("reconfirmed")).receivers == 1
    await swarm.get(sender).wait()
    await sender.wait()
    confirmed = sender.seen("confirmed")
    assert [(each.receivers, each.name) for each in confirmed] == [(n, socket.gethostname()) for n in (1, 2)]
    assert confirmed[0].address == first.seen("listening")[0].addresses[0]
    assert [each.seen("complete")[0].fetched_bytes for each in (first, second)] == [100_000, 0]


async def test_the_sender_hears_why_a_receiver_failed(swarm, tmp_path):
    (tmp_path / "out").mkdir()
    random_file(tmp_path / "out" / "f", 10, seed=1)
    sender = await swarm.send(random_file(tmp_path / "f", 1000))
    with pytest.raises(ShiftcastError) as failure:
        await swarm.get(sender, tmp_path / "out").wait()
    assert (await sender.wait_for("receiver_failed")).reason == str(failure.value)


async def test_progress_silence_and_interruption_are_reported(swarm, tmp_path, monkeypatch):
    sender = await swarm.send(random_file(tmp_path / "f", 30_000_000), upload_limit=4e6)
    receiver = swarm.get(sender)
    assert (
        await sender.wait_for("receiver_progress", lambda each: each.done_bytes)
    ).total_bytes == 30_000_000
    monkeypatch.setattr(receiver_count, "SILENT_SECONDS", 0.1)
    await sender.wait_for("receiver_failed", lambda each: "nothing has been heard" in each.reason)
    await receiver.stop()
    await sender.wait_for("receiver_failed", lambda each: each.reason == "it was interrupted")


async def test_the_receiver_that_holds_up_a_stream_is_named(swarm, monkeypatch):
    monkeypatch.setattr(audience, "HOLD_UP_SECONDS", 0.2)

    async def read(**settings):
        async with get_stream(ticket, **settings) as stream:
            async for _ in stream:
                pass

    async def endless():
        while True:
            yield bytes(1 << 20)

    async def stall(**settings):
        async with get_stream(ticket, **settings):
            await sender.wait_for("warning")

    sender = swarm.add(send_stream, endless(), receivers=2)
    ticket = (await sender.wait_for("ticket")).ticket
    quick, slow = swarm.add(read), swarm.add(stall)
    assert (await sender.wait_for("receiver_failed")).reason == "its reader quit"
    await sender.stop()
    with pytest.raises(ShiftcastError, match="the sender gave up"):
        await quick.wait()
    assert (
        f"({slow.seen('listening')[0].addresses[0]}) holds up the stream" in sender.seen("warning")[0].message
    )


@pytest.mark.parametrize(("files", "late"), [(1, False), (700, False), (700, True)])
async def test_a_whole_seed_restarts_without_its_sender(swarm, tmp_path, monkeypatch, files, late):
    async def seed():
        peer = swarm.get(sender, tmp_path / "seed", seed=True, overwrite=True)
        await peer.wait_for("ticket")
        return peer

    monkeypatch.setattr(Origin, "is_local", not late)  # so the hashes follow the ticket
    (tmp_path / "tree").mkdir()
    for number in range(files):
        random_file(tmp_path / "tree" / str(number), 50, number)
    for _ in range(2):  # the second ticket's metadata replaces the first's
        sender = await swarm.send(tmp_path / "tree")
        await (await seed()).stop()
        await sender.stop()
    (saved,) = (tmp_path / "seed").glob(".*")
    (copy,) = await swarm.get(restarted := await seed()).wait()
    await restarted.stop()
    assert (copy / "0").read_bytes() == (tmp_path / "tree/0").read_bytes()
    saved.write_bytes(saved.read_bytes()[:-20] + b"\xff" * 5 + saved.read_bytes()[-15:])
    with pytest.raises(ShiftcastError, match="cannot reach the sender"):
        await swarm.get(sender, tmp_path / "seed", seed=True, timeout=0.1).wait()


async def test_peers_of_different_address_families_stay_on_tcp(swarm, tmp_path, caplog):
    if not socket.has_dualstack_ipv6():
        pytest.skip("needs IPv6")
    swarm.configure(transport="udp")
    await swarm.get(await swarm.send(random_file(tmp_path / "f", 1_000_000), listen="[::1]:0")).wait()
    assert not caplog.records
