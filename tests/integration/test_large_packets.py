"""The paths that only large content takes, on little of it."""

import mmap
import os
import threading
import time

import pytest

from shiftcast.node import SourceChangedError, get, send
from shiftcast.node.fs import status
from shiftcast.node.net.connector import Connector
from shiftcast.node.net.tcp import pool, stream
from shiftcast.node.net.tcp.data_connection import DataConnection
from shiftcast.node.net.tcp.pool import ConnectionPool
from shiftcast.node.session.sending import content
from shiftcast.node.source.source import Source
from shiftcast.node.tasks import background
from shiftcast.overlay import peer
from support.inprocess import eventually, local, random_file


@pytest.fixture
def tree(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "shape_for", lambda *_: (16, 256 << 10))
    (tmp_path / "tree").mkdir()
    sizes = [1, 256 << 10, 0, 700_001, (256 << 10) - 1, 9_000_000, 5]
    return [random_file(tmp_path / "tree" / str(index), size, index) for index, size in enumerate(sizes)]


def assert_copied(tree, copy):
    assert [(copy / file.name).read_bytes() for file in tree] == [file.read_bytes() for file in tree]


@pytest.fixture
def batches(monkeypatch):
    """The thread and the connection of each batch that is sent on a data connection."""
    sent, original = [], DataConnection.send

    def noted(connection, packets):
        if packets:
            sent.append((threading.current_thread(), connection))
        original(connection, packets)

    monkeypatch.setattr(DataConnection, "send", noted)
    return sent


async def copy_of(swarm, tmp_path):
    sender = await swarm.send(tmp_path / "tree")
    (copy,) = await swarm.get(sender).wait()
    await sender.stop()
    return copy


async def test_large_packets_leave_from_threads_that_end_with_the_transfer(swarm, tmp_path, tree, batches):
    assert_copied(tree, await copy_of(swarm, tmp_path))
    threads = {thread for thread, _ in batches}
    assert threads and threading.main_thread() not in threads
    await eventually(lambda: not any(thread.is_alive() for thread in threads))


async def test_a_link_that_needs_several_connections_uses_them(swarm, tmp_path, tree, batches, monkeypatch):
    monkeypatch.setattr(ConnectionPool, "sample", lambda *_: 3)
    assert_copied(tree, await copy_of(swarm, tmp_path))
    assert len({connection for _, connection in batches}) > 1


async def test_a_data_connection_that_is_turned_away_leaves_the_link_working(
    swarm, tmp_path, tree, batches, monkeypatch
):
    monkeypatch.setattr(Connector, "_claim", lambda *_: None)
    assert_copied(tree, await copy_of(swarm, tmp_path))
    assert not batches


async def test_a_data_connection_that_breaks_costs_only_the_link(swarm, tmp_path, tree, monkeypatch):
    faults, original = [BrokenPipeError()], DataConnection.send

    def faulty(connection, packets):
        if packets and faults:
            raise faults.pop()
        original(connection, packets)

    monkeypatch.setattr(DataConnection, "send", faulty)
    assert_copied(tree, await copy_of(swarm, tmp_path))
    assert not faults


async def test_a_link_is_made_anew_before_its_tls_key_wears_out(swarm, tmp_path, tree, monkeypatch):
    monkeypatch.setattr(Connector, "open_pool", lambda *_, **__: None)
    monkeypatch.setattr(stream, "MAX_RECORDS", 450)
    receiver = swarm.get(await swarm.send(tmp_path / "tree"))
    assert_copied(tree, *await receiver.wait())
    assert len(receiver.seen("joined")) > 1


async def test_a_packet_that_takes_longer_than_every_timeout_still_arrives(swarm, tmp_path, monkeypatch):
    class Slow:
        def __init__(self, connection):
            self.connection = connection

        def __getattr__(self, name):
            return getattr(self.connection, name)

        def sendall(self, data):
            step = len(data) // 25 + 1 if len(data) > 1000 and slowed and slowed.pop() else len(data)
            for start in range(0, len(data), step):
                time.sleep(0.1 * bool(start))
                self.connection.sendall(data[start : start + step])

    slowed, original = [True], DataConnection.__init__
    monkeypatch.setattr(
        DataConnection,
        "__init__",
        lambda self, each, *keys, **mode: original(self, Slow(each), *keys, **mode),
    )
    monkeypatch.setattr(content, "shape_for", lambda *_: (16, 256 << 10))
    monkeypatch.setattr(peer, "WITHHOLDING_SECONDS", 1.2)
    receiver = swarm.get(await swarm.send(random_file(tmp_path / "data", 12 << 20)), timeout=1.5)
    await receiver.wait()
    assert not slowed
    assert len(receiver.seen("joined")) == 1


@pytest.mark.parametrize("transport", ["tcp", "udp"])
async def test_several_receivers_trade_large_packets(swarm, tmp_path, tree, transport):
    swarm.configure(transport=transport)
    sender = await swarm.send(tmp_path / "tree")
    for receiver in [swarm.get(sender) for _ in range(3)]:
        assert_copied(tree, *await receiver.wait())


@pytest.mark.parametrize("fast", [False, True])
async def test_only_fast_receivers_open_data_connections_to_each_other(
    swarm, tmp_path, tree, monkeypatch, fast
):
    pooled, original = set(), Connector.open_pool

    def noted(connector, link, **keywords):
        pooled.add(link.peer)
        original(connector, link, **keywords)

    monkeypatch.setattr(Connector, "open_pool", noted)
    monkeypatch.setattr(pool.Throughput, "is_high", lambda *_: fast)
    sender = await swarm.send(tmp_path / "tree", upload_limit=8e6)
    for receiver in [swarm.get(sender) for _ in range(3)]:
        assert_copied(tree, *await receiver.wait())
        assert len(receiver.seen("joined")) > 1
    assert len(pooled) > 1 if fast else len(pooled) == 1


@pytest.fixture
async def rested(tmp_path, monkeypatch):
    """A file whose last change is safely before the hashing."""
    monkeypatch.setattr(status, "FINE_TICK_NS", 0)
    monkeypatch.setattr(content, "shape_for", lambda *_: (16, 256 << 10))
    return random_file(tmp_path / "data", 40 << 20)


async def test_a_file_at_rest_is_not_hashed_again_to_be_sent(swarm, rested, monkeypatch):
    loaded, original = [], Source.read
    monkeypatch.setattr(Source, "read", lambda source, index: loaded.append(index) or original(source, index))
    (copy,) = await swarm.get(await swarm.send(rested)).wait()
    assert copy.read_bytes() == rested.read_bytes()
    assert len(loaded) < 10


@pytest.mark.parametrize("trace", ["only its ctime", "none"])
async def test_a_rewrite_that_keeps_the_size_and_mtime_is_named(tmp_path, rested, trace):
    with rested.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[-1] = mapped[-1]  # later writes to this page do not touch the file's times
        status = rested.stat()
        with pytest.raises(SourceChangedError, match="data was rewritten"):
            async with send(rested, options=local()) as sender, background() as tasks:
                await get(sender.ticket, tmp_path / "first", options=local())
                mapped[-1] ^= 1
                if trace != "none":
                    os.utime(rested, ns=(status.st_atime_ns, status.st_mtime_ns))
                tasks.create_task(get(sender.ticket, tmp_path / "out", options=local()))
                await sender.wait()
