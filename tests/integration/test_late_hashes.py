"""Sending while hashing, from an origin that gives its bytes only when the test says so."""

import asyncio
import random
import threading

import pytest

from shiftcast import node
from shiftcast.node import origins
from shiftcast.node.metadata.metainfo import Publisher
from shiftcast.node.source.origin import Origin
from support.inprocess import address_of, pointing_at
from support.trees import make

SIZE = 3 << 20
DATA = random.Random(0).randbytes(SIZE)


class Gated(Origin):
    """Gives the first two thirds of its large file at once."""

    is_local = False
    opened = failure = None

    def wait(self, index, stop, heartbeat):
        while stop > SIZE * 2 // 3 and not self.opened.wait(0.01):
            heartbeat()
        if self.failure and stop == SIZE:
            raise node.ShiftcastError(self.failure)


@pytest.fixture
def gate(monkeypatch):
    monkeypatch.setattr(origins, "Origin", Gated)
    monkeypatch.setattr(Gated, "opened", threading.Event())
    return Gated.opened


@pytest.fixture
def tree(tmp_path):
    make(tmp_path / "from", {"d/large": DATA, **{f"d/small/{n}": b"%d" % n for n in range(20)}})
    return tmp_path / "from/d"


def half_done(peer):
    return peer.wait_for("progress", lambda event: event.done_bytes >= SIZE // 2)


def fetched(peer):
    traffic = peer.seen("complete")[0].traffic
    return traffic.source_bytes + traffic.peer_bytes


async def test_bytes_are_verified_early_and_placed_only_after_the_signed_end(swarm, gate, tree, tmp_path):
    sender = await swarm.send(tree)
    await half_done(first := swarm.get(sender, tmp_path / "a"))
    second = swarm.get(pointing_at(sender.ticket, await address_of(first)), tmp_path / "b", neighbours=())
    await half_done(second)  # its hashes came through the first
    assert not (tmp_path / "a/d").exists()
    gate.set()
    await asyncio.gather(first.wait(), second.wait())
    for name in "ab":
        assert (tmp_path / name / "d/large").read_bytes() == DATA
        assert [path.name for path in (tmp_path / name).iterdir()] == ["d"]


@pytest.mark.parametrize("after_the_end", [False, True])
async def test_a_download_begun_early_resumes(swarm, gate, tree, tmp_path, after_the_end):
    sender = await swarm.send(tree)
    await half_done(receiver := swarm.get(sender, tmp_path / "to"))
    await receiver.stop()
    await sender.stop()
    if after_the_end:
        gate.set()
    await half_done(receiver := swarm.get(await swarm.send(tree), tmp_path / "to"))
    gate.set()
    await receiver.wait()
    assert fetched(receiver) <= SIZE * 0.51
    assert (tmp_path / "to/d/large").read_bytes() == DATA
    assert [path.name for path in (tmp_path / "to").iterdir()] == ["d"]


async def test_files_that_are_there_are_compared_after_the_end(swarm, gate, tree, tmp_path):
    receiver = swarm.get(await swarm.send(tree), make(tmp_path / "to", {"d/large": DATA}))
    await receiver.wait_for("waiting", lambda event: "finish hashing" in event.message)
    gate.set()
    await receiver.wait()
    assert fetched(receiver) < SIZE / 20
    assert (tmp_path / "to/d/small/19").read_bytes() == b"19"


async def test_an_origins_failure_reaches_every_peer(swarm, gate, tree, tmp_path, monkeypatch):
    monkeypatch.setattr(Gated, "failure", "the checksum is wrong")
    sender = await swarm.send(tree)
    await half_done(receiver := swarm.get(sender, tmp_path / "to"))
    gate.set()
    with pytest.raises(node.ShiftcastError, match="checksum is wrong"):
        await sender.wait()
    with pytest.raises(node.ShiftcastError, match="gave up: the checksum is wrong"):
        await receiver.wait()
    assert not (tmp_path / "to/d").exists()


async def test_a_receiver_that_has_all_the_hashed_bytes_notices_that_the_sender_is_gone(swarm, gate, tree):
    sender = await swarm.send(tree)
    await half_done(receiver := swarm.get(sender, timeout=1))
    await sender.stop()
    with pytest.raises(node.ShiftcastError, match="nothing arrived"):
        await receiver.wait()


async def test_forged_hashes_are_refused(swarm, gate, tree, monkeypatch):
    monkeypatch.setattr(Publisher, "sign", lambda self, notice: notice._replace(signature=bytes(64)))
    receiver = swarm.get(await swarm.send(tree))
    await receiver.wait_for("left", lambda event: "forged hashes" in event.reason)
    assert not receiver.seen("progress", lambda event: event.done_bytes)
