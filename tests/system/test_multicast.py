"""Multicast through real sockets, only ever inside namespaces."""

import os
import subprocess
import sys
import threading

import pytest

from support import release
from support.namespaces import isolated
from support.trees import noise, prose

SIZE = 3_000_000
SLOWLY = ("--upload-limit", "1MB")
GROUP, PORT = "239.1.2.3", 7001
# The product's `get`, which also sends the group wrong pieces of generations that are still to come.
SPOILER = """
import socket, sys
from shiftcast.node.cli import main
from shiftcast.node.net.multicast.keys import Keys
from shiftcast.node.net.multicast.reception import Reception
from shiftcast.overlay.multicast.wire import Label, Shape

start, take = Reception.__init__, Reception._on_pieces
def remember(self, group, *rest):
    start(self, group, *rest)
    self.group = group
def spoil(self, label, pieces, now):
    take(self, label, pieces, now)
    sealer, udp = Keys(self.group).sealer(), socket.socket(type=socket.SOCK_DGRAM)
    sealer.next = self._opener.newest + 500
    udp.setsockopt(0, socket.IP_MULTICAST_IF, socket.inet_aton("10.0.0.9"))
    udp.setsockopt(0, socket.IP_MULTICAST_LOOP, 0)
    wrong = Label(label.generation + 2, Shape(1, False), 0).pack() + bytes(1 + self.group.piece_bytes)
    with udp:
        udp.sendto(sealer.seal([wrong])[0], (self.group.address, self.group.port))
Reception.__init__, Reception._on_pieces = remember, spoil
main()
"""


@pytest.fixture
def network():
    with isolated("nft") as made:
        yield made


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "data").write_bytes(noise(SIZE))
    return path


def hosts(network, count, prefix="10.0.0."):
    return [network.host(f"{prefix}{number}") for number in range(1, count + 1)]


def drop(host, match):
    host.nft(
        f"table inet test {{\n chain in {{ type filter hook prerouting priority 0; {match} drop; }}\n}}\n"
    )


def fetch(peers, host, sender, tmp_path, **options):
    return host.shiftcast(peers, "get", sender.ticket, "-o", tmp_path / host.namespace, **options)


def completed(receiver, source):
    """Its traffic, once its copy is known to be right."""
    event = receiver.wait_for("complete")
    with open(event["paths"][0], "rb") as copy:
        assert copy.read() == source.read_bytes()
    return event["traffic"]


def warnings(peer):
    return [each["message"] for each in peer.seen("warning", lambda event: "multicast" in event["message"])]


@pytest.mark.parametrize("prefix", ["10.0.0.", "fd00::"])
def test_a_file_goes_by_multicast_through_loss_on_the_interface_of_the_receivers(
    network, peers, source, tmp_path, prefix
):
    home = network.host("10.9.9.1")  # the first address in the ticket, which leads to nobody
    network.plug(home, f"{prefix}99")
    for host in (room := hosts(network, 2, prefix)):
        drop(host, "udp dport 27182 numgen inc mod 25 == 0")
    sender = home.shiftcast(peers, "send", source, "--multicast", "--receivers", 2, *SLOWLY)
    receivers = [fetch(peers, host, sender, tmp_path) for host in room]
    assert all(completed(each, source)["multicast_bytes"] > SIZE / 2 for each in receivers)
    assert max(each.wait_for("complete")["seconds"] for each in receivers) > 0.9 * SIZE / 1e6
    assert [each.finish() for each in (sender, *receivers)] == [0, 0, 0]
    assert sender.wait_for("summary")["traffic"]["multicast_bytes"] > SIZE / 2
    assert [warnings(each) for each in (sender, *receivers)] == [[]] * (1 + len(receivers))


def test_compressed_content_goes_by_multicast(network, peers, source, tmp_path):
    source.write_bytes(prose(2 * SIZE))
    home, *room = hosts(network, 3)
    sender = home.shiftcast(peers, "send", source, "--multicast", "--receivers", 2, *SLOWLY)
    for receiver in [fetch(peers, host, sender, tmp_path) for host in room]:
        assert SIZE / 4 < completed(receiver, source)["multicast_bytes"] < SIZE


def test_a_receiver_that_cannot_join_the_group_says_so_and_finishes(network, peers, source, tmp_path):
    network.plug(home := network.host("10.0.0.1"), "fd00::99")
    sender = home.shiftcast(peers, "send", source, "--multicast-group", GROUP, *SLOWLY)
    receiver = fetch(peers, network.host("fd00::1"), sender, tmp_path)
    assert completed(receiver, source).get("multicast_bytes", 0) == 0
    (warning,) = warnings(receiver)
    assert "the group cannot be joined" in warning


def test_the_group_port_and_ttl_are_those_given_and_a_blocked_receiver_says_so_once(
    network, peers, source, tmp_path
):
    home, open_, blocked = hosts(network, 3)
    drop(open_, f"ip daddr 224.0.0.0/4 ip daddr . udp dport . ip ttl != {{ {GROUP} . {PORT} . 3 }}")
    drop(blocked, "ip daddr 224.0.0.0/4")
    settings = "--multicast-group", GROUP, "--multicast-port", PORT, "--multicast-ttl", 3
    sender = home.shiftcast(peers, "send", source, *settings, *SLOWLY)
    listening, deaf = (fetch(peers, host, sender, tmp_path) for host in (open_, blocked))
    assert completed(listening, source)["multicast_bytes"] > 0
    assert completed(deaf, source)["multicast_bytes"] == 0
    assert (warnings(listening), len(warnings(deaf))) == ([], 1)


def test_when_it_stops_arriving_both_ends_say_so_once_and_finish_by_unicast(network, peers, source, tmp_path):
    home, host = hosts(network, 2)
    sender = home.shiftcast(peers, "send", source, "--multicast", "--upload-limit", "700kB")
    (receiver := fetch(peers, host, sender, tmp_path)).wait_for("progress", lambda event: event["done_bytes"])
    drop(host, "ip daddr 224.0.0.0/4")
    assert 0 < completed(receiver, source)["multicast_bytes"] < SIZE
    assert ["stopped arriving" in each for each in warnings(receiver)] == [True]
    assert len(warnings(sender)) == 1


def test_a_member_that_spoils_it_stops_nothing_and_gets_nobody_banned(network, peers, source, tmp_path):
    (home, honest), liar = hosts(network, 2), network.host("10.0.0.9")
    sender = home.shiftcast(peers, "send", source, "--multicast", *SLOWLY)
    command = liar.command(
        sys.executable, "-Pc", SPOILER, "get", sender.ticket, "-o", tmp_path / "liar", "--seed"
    )
    receiver = fetch(peers, honest, sender, tmp_path)
    spoiler = network.enter_context(
        subprocess.Popen(command, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    )
    network.callback(spoiler.kill)
    completed(receiver, source)
    assert ["wrong data" in each for each in warnings(receiver)] == [True]
    assert not receiver.seen("banned") + sender.seen("banned")


def test_a_lossless_stream_goes_by_multicast(network, peers, source, tmp_path):
    home, *room = hosts(network, 3)
    with source.open("rb") as stdin:
        sender = home.shiftcast(peers, "send", "-", "--multicast", "--receivers", 2, stdin=stdin)
    receivers = [fetch(peers, host, sender, tmp_path) for host in room]
    assert all(completed(each, source)["multicast_bytes"] > SIZE / 2 for each in receivers)
    assert sender.finish() == 0


def test_a_live_stream_goes_by_multicast_and_reaches_a_blocked_receiver_through_the_mesh(
    network, peers, tmp_path
):
    home, open_, blocked = hosts(network, 3)
    drop(blocked, "ip daddr 224.0.0.0/4")
    sender = home.shiftcast(
        peers, "send", "-", "--live", "--multicast", "--receivers", 2, stdin=subprocess.PIPE
    )
    listening, deaf = (fetch(peers, host, sender, tmp_path) for host in (open_, blocked))
    enough, chunks = threading.Event(), []

    def produce():
        with sender.process.stdin as pipe:
            while not enough.wait(0.05):
                chunks.append(noise(20_000, seed=len(chunks)))
                pipe.write(chunks[-1])
                pipe.flush()

    (producer := threading.Thread(target=produce)).start()
    try:
        listening.wait_for("progress", lambda event: event["traffic"]["multicast_bytes"] > 600_000)
        deaf.wait_for("progress", lambda event: event["done_bytes"] > 600_000)
    finally:
        enough.set()
        producer.join()
    for receiver in (listening, deaf):
        with open(receiver.wait_for("complete")["paths"][0], "rb") as copy:
            assert b"".join(chunks).endswith(copy.read())
    assert not warnings(listening)
    assert sender.finish() == 0


def test_a_released_receiver_is_served_by_unicast(network, peers, source, tmp_path):
    if not release.in_history() and not os.environ.get("CI"):
        pytest.skip(f"commit {release.COMMIT} is not here; run git fetch --unshallow")
    variables, (home, new, old) = release.environment(), hosts(network, 3)
    sender = home.shiftcast(peers, "send", source, "--multicast", "--receivers", 2, *SLOWLY)
    receivers = fetch(peers, new, sender, tmp_path), fetch(peers, old, sender, tmp_path, env=variables)
    assert [completed(each, source).get("multicast_bytes", 0) > 0 for each in receivers] == [True, False]
    assert sender.finish() == 0
