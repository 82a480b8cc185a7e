"""Swarms of real sockets whose members leave, freeze and lie."""

import asyncio
import random
import signal

from shiftcast.node.net.link import Link
from shiftcast.overlay.membership.view import RESERVE_SLOTS, SOURCE_TARGET, SPARE_SLOTS
from shiftcast.overlay.wire.messages import Data
from support.commands import LOOPBACK, run
from support.inprocess import random_file


async def test_a_burst_of_30_receivers_all_finish_and_are_counted(swarm, tmp_path):
    sender = await swarm.send(original := random_file(tmp_path / "data", 300_000), receivers=30)
    copies = await asyncio.gather(*(swarm.get(sender).wait() for _ in range(30)))
    await sender.wait()
    assert all(copy.read_bytes() == original.read_bytes() for (copy,) in copies)
    slots = SOURCE_TARGET + SPARE_SLOTS + RESERVE_SLOTS
    assert max(event.neighbours for event in sender.seen("progress")) <= slots < 30


async def test_peers_finish_among_themselves_after_the_source_leaves_early(swarm, tmp_path):
    original = random_file(tmp_path / "data", 3_000_000)
    sender = await swarm.send(original, leave_early=True, upload_limit=2e6)
    copies = await asyncio.gather(*(swarm.get(sender).wait() for _ in range(5)))
    await sender.wait()
    assert all(copy.read_bytes() == original.read_bytes() for (copy,) in copies)
    assert sender.seen("summary")[0].traffic.uploaded_bytes <= 1.1 * 3_000_000


def test_a_newcomer_joins_through_a_seed_after_the_sender_has_gone(tmp_path, peers):
    original = random_file(tmp_path / "data", 1_000_000)
    sender = peers.start("send", original, "--receivers", 1)
    seed = peers.start("get", sender.ticket, "-o", tmp_path / "seed", "--seed")
    assert sender.finish() == 0
    assert run("get", seed.ticket, "-o", tmp_path / "late", *LOOPBACK).returncode == 0
    assert (tmp_path / "late" / "data").read_bytes() == original.read_bytes()
    seed.process.terminate()
    assert seed.finish() == 0


def test_the_others_finish_around_a_frozen_peer_and_it_catches_up(tmp_path, peers):
    original = random_file(tmp_path / "data", 4_000_000)
    limit = ["--upload-limit", "2MB"]
    sender = peers.start("send", original, "--receivers", 4, *limit)
    frozen, *others = [peers.start("get", sender.ticket, "-o", tmp_path / str(n), *limit) for n in range(4)]
    frozen.wait_for_share(0.3)
    frozen.process.send_signal(signal.SIGSTOP)
    for other in others:
        other.wait_for("complete")
    frozen.process.send_signal(signal.SIGCONT)
    assert [each.finish() for each in (frozen, *others, sender)] == [0] * 5
    assert all((tmp_path / str(n) / "data").read_bytes() == original.read_bytes() for n in range(4))


async def test_a_corrupting_peer_is_banned_and_nobody_else(swarm, tmp_path, monkeypatch):
    original = random_file(tmp_path / "data", 3_000_000)
    transmit, rng = Link.send, random.Random(0)

    def corrupt(link, message):
        if isinstance(message, Data) and link._limiter.rate == 9e6:
            message = message._replace(payload=rng.randbytes(len(message.payload)))
        transmit(link, message)

    monkeypatch.setattr(Link, "send", corrupt)
    source = await swarm.send(original, upload_limit=2e6)
    liar = swarm.get(source, seed=True, upload_limit=9e6)
    culprit = (await source.wait_for("joined")).peer
    honest = [swarm.get(source) for _ in range(4)]
    copies = await asyncio.gather(*(peer.wait() for peer in honest))
    assert all(copy.read_bytes() == original.read_bytes() for (copy,) in copies)
    assert {event.peer for peer in (*honest, liar, source) for event in peer.seen("banned")} == {culprit}
