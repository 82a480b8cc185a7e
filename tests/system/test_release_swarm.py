"""Released peers and today's pass content to each other."""

import asyncio
import filecmp
import signal
import socket
from pathlib import Path

import pytest

from support.inprocess import random_file
from support.namespaces import isolated
from support.origins import WebServer, keep_to_loopback
from support.release import FIRST, RELEASES, SECOND, TODAY, both_ways, under
from support.trees import noise

pytestmark = pytest.mark.timeout(300)  # the first test compiles the releases
DATA = noise(3_000_000)


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "data").write_bytes(DATA)
    return path


def traffic_of(receiver):
    """Once its copy is known to be right."""
    complete = receiver.wait_for("complete")
    assert Path(complete["paths"][0]).read_bytes() == DATA
    assert not receiver.seen("banned")
    return complete["traffic"]


@pytest.mark.parametrize(
    ("release", "sends"), [(each, sends) for each in RELEASES for sends in (each, TODAY)]
)
def test_a_released_receiver_and_todays_feed_each_other(peers, source, tmp_path, release, sends):
    """The sender meets both at once and gives out one copy, so each must get the rest from the other."""
    flags = "--receivers", 2, "--leave-early", "--upload-limit", "2MB"
    sender = peers.start("send", source, *flags, **under(sends))
    ticket, versions = sender.ticket, {each: under(each) for each in (release, TODAY)}
    sender.process.send_signal(signal.SIGSTOP)
    receivers = [peers.start("get", ticket, "-o", tmp_path / name, **each) for name, each in versions.items()]
    for receiver in receivers:
        receiver.wait_for("listening")
    sender.process.send_signal(signal.SIGCONT)
    assert [traffic_of(each)["peer_bytes"] > 0 for each in receivers] == [True, True]
    assert sum(traffic_of(each)["peer_bytes"] for each in receivers) > len(DATA) / 2


@pytest.mark.parametrize(("ends", "relays"), both_ways(FIRST))
def test_a_relay_carries_all_between_ends_of_another_version(peers, source, tmp_path, ends, relays):
    with isolated() as network:
        home, middle, far = map(network.host, ("10.0.0.1", "10.0.0.2", "10.0.1.1"))
        network.plug(middle, "10.0.1.2")
        sender = home.shiftcast(peers, "send", source, **under(ends))
        relay = middle.shiftcast(peers, "relay", sender.ticket, **under(relays))
        traffic = traffic_of(far.shiftcast(peers, "get", relay.ticket, "-o", tmp_path / "out", **under(ends)))
    assert traffic["source_bytes"] == 0
    assert traffic["peer_bytes"] >= len(DATA)


@pytest.mark.parametrize(("gets", "relays"), both_ways(FIRST))
def test_a_relay_of_another_version_carries_a_piped_file_larger_than_its_storage(
    peers, tmp_path, gets, relays
):
    source, copy = random_file(tmp_path / "data", 90 << 20), tmp_path / "copy"
    with isolated() as network, copy.open("wb") as output:
        home, middle, far = map(network.host, ("10.0.0.1", "10.0.0.2", "10.0.1.1"))
        network.plug(middle, "10.0.1.2")
        sender = home.shiftcast(peers, "send", source)
        relay = middle.shiftcast(peers, "relay", sender.ticket, "--storage", "16MiB", **under(relays))
        reader = far.shiftcast(peers, "get", relay.ticket, "-o", "-", stdout=output, **under(gets))
        assert reader.finish() == 0
    assert filecmp.cmp(source, copy, shallow=False)


@pytest.mark.parametrize("release", RELEASES)
def test_a_sender_that_leaves_early_stays_for_released_receivers_that_are_apart(
    peers, source, tmp_path, release
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        hidden = "--advertise", f"127.0.0.1:{closed.getsockname()[1]}"
        sender = peers.start("send", source, "--receivers", 2, "--leave-early", "--upload-limit", "3MB")
        receivers = [
            peers.start("get", sender.ticket, "-o", tmp_path / name, *hidden, **under(release))
            for name in "ab"
        ]
        assert [traffic_of(each)["peer_bytes"] for each in receivers] == [0, 0]
    assert sender.finish() == 0


@pytest.mark.parametrize(("sends", "gets"), both_ways(SECOND))
async def test_content_arrives_ahead_of_its_last_hashes(peers, tmp_path, monkeypatch, sends, gets):
    keep_to_loopback(monkeypatch)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    async with WebServer() as server:
        server.files["/data"], server.hold_at = DATA, 2_000_000
        flags = "--cache", tmp_path / "cache", *["--no-compress"] * (sends == TODAY)
        sender = peers.start("send", server.url + "/data", *flags, **under(sends))
        ticket = await asyncio.to_thread(lambda: sender.ticket)
        receiver = peers.start("get", ticket, "-o", tmp_path / "out", **under(gets))
        await asyncio.to_thread(receiver.wait_for_share, 0.1)
        assert not receiver.seen("complete")
        server.release()
        await asyncio.to_thread(traffic_of, receiver)


@pytest.mark.parametrize(("sends", "gets"), both_ways(SECOND))
def test_multicast_is_heard(peers, source, tmp_path, sends, gets):
    with isolated() as network:
        home, host = network.host("10.0.0.1"), network.host("10.0.0.2")
        sender = home.shiftcast(peers, "send", source, "--multicast", "--upload-limit", "1MB", **under(sends))
        receiver = host.shiftcast(peers, "get", sender.ticket, "-o", tmp_path / "out", **under(gets))
        assert traffic_of(receiver)["multicast_bytes"] > len(DATA) / 4
