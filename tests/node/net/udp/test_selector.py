"""Exactly once and in order, whatever the network does and whichever way the frames take."""

import random

import pytest

from shiftcast.overlay.wire import messages as m
from support.datagrams import Network, Uplink


def linked(seed=0, prefer_udp=True, **path):
    network = Network(seed)
    return network, *network.pair(Uplink(network, **path), Uplink(network, **path), prefer_udp)


def chatter(network, end, count, seconds):
    rng = random.Random(network.rng.random())
    for index in range(count):
        if index % 3:
            message = m.Metadata(rng.randbytes(rng.choice([1, 40, 40, 40, 900, 5000])))
        else:
            message = m.Data(index, 0, b"k", rng.randbytes(rng.choice([1, 1190, 8192, 30_000])))
        network.at(network.now + seconds * index / count, end.send, message)


def assert_delivered(network, *ends, seconds=0):
    network.run(seconds)
    assert network.run(60, lambda: all(len(end.other.received) >= len(end.sent) for end in ends))
    network.run(3)
    for end in ends:
        control, data = (
            [
                [each for each in messages if isinstance(each, m.Data) == wanted]
                for messages in (end.sent, end.other.received)
            ]
            for wanted in (False, True)
        )
        assert control[0] == control[1]
        assert sorted(data[0]) == sorted(data[1])


@pytest.mark.parametrize(("loss", "jitter"), [(0, 0), (0.1, 0), (0.3, 0), (0.1, 0.04)])
def test_every_message_arrives_once_over_udp_and_then_the_link_sleeps(loss, jitter):
    network, one, other = linked(loss=loss, jitter=jitter)
    for end in (one, other):
        chatter(network, end, 150, 2)
    assert_delivered(network, one, other, seconds=2)
    assert one.selector.on_udp and other.selector.on_udp
    assert network.asleep


@pytest.mark.parametrize("mtu", [1280, 1499, 1500])
def test_datagrams_grow_only_where_the_path_carries_large_ones(mtu):
    network, one, _ = linked(loss=0.05)
    one.uplink.mtu = mtu
    network.run(1)
    one.datagrams.clear()
    one.send(m.Data(0, 0, b"k", bytes(200_000)))
    assert_delivered(network, one)
    assert one.selector.on_udp
    assert max(map(len, one.datagrams)) + 48 == (1500 if mtu == 1500 else 1280)


def test_a_path_that_stops_carrying_large_datagrams_comes_back_with_small_ones():
    network, one, _ = linked(loss=0.05)
    one.uplink.mtu = 1500
    chatter(network, one, 100, 14)
    network.run(2)
    one.uplink.mtu = 1280
    assert network.run(6, lambda: not one.selector.on_udp)
    assert network.run(8, lambda: one.selector.on_udp)
    assert_delivered(network, one, seconds=12)
    assert one.selector.on_udp


def test_the_largest_frames_of_both_kinds_arrive():
    network, one, _ = linked(loss=0.3)
    assert network.run(5, lambda: one.selector.on_udp)
    payload = network.rng.randbytes(m.MAX_SYMBOL_BYTES)
    one.send(m.Data(0, 0, b"k", payload))
    one.send(m.Metadata(payload))
    assert_delivered(network, one)
    assert one.selector.on_udp


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("mtu", [0, 600], ids=["dies", "black hole"])
def test_nothing_is_lost_when_udp_fails_and_comes_back(seed, mtu):
    network, one, other = linked(seed, loss=0.1)
    one.stream_delay = other.stream_delay = 0.4
    for end in (one, other):
        chatter(network, end, 200, 14)
    network.run(1 + seed / 7)
    assert one.selector.on_udp
    one.uplink.mtu = mtu
    assert network.run(4, lambda: not one.selector.on_udp)
    one.uplink.mtu = 1280
    assert network.run(12, lambda: one.selector.on_udp)
    assert_delivered(network, one, other, seconds=14)


def test_what_a_stalled_connection_holds_is_sent_again_by_udp():
    network, one, other = linked(loss=0.05)
    one.stream_delay = 30
    chatter(network, one, 15, 0.01)
    assert network.run(3, lambda: len(other.received) == 15)
    assert_delivered(network, one, seconds=31)


def test_a_path_that_drops_large_datagrams_is_never_taken():
    network, one, other = linked()
    one.uplink.mtu = 1200
    chatter(network, one, 30, 5)
    assert not network.run(30, lambda: one.selector.on_udp)
    assert other.selector.on_udp
    assert_delivered(network, one)


def test_control_overtakes_a_backlog_of_data():
    network, one, other = linked(mbit=2)
    network.run(1)
    for index in range(10):
        one.send(m.Data(index, 0, b"k", bytes(30_000)))
    one.send(m.Ping(1))
    assert network.run(1, lambda: other.received)
    assert other.received[0] == m.Ping(1)


def test_lost_control_seldom_costs_a_round_trip():
    network, one, other = linked(loss=0.1)
    network.run(1)
    delays = []
    other.on_message = lambda ping: delays.append(network.now - ping.token / 1e6)
    for index in range(400):
        network.at(network.now + index / 50, lambda: one.send(m.Ping(int(network.now * 1e6))))
    network.run(10)
    assert sum(delay < 0.11 for delay in delays) > 0.9 * 400


def test_auto_leaves_a_clean_link_on_tcp():
    network, one, other = linked(prefer_udp=False)
    chatter(network, one, 30, 1)
    assert not network.run(5, lambda: one.selector.on_udp or other.selector.on_udp)
    assert network.asleep


@pytest.mark.parametrize("seed", range(5))
def test_auto_moves_a_lossy_link_within_a_few_round_trips(seed):
    network, one, other = linked(seed, prefer_udp=False, loss=0.1)
    chatter(network, one, 30, 1)
    assert network.run(0.6, lambda: one.selector.on_udp and other.selector.on_udp)


def test_auto_finds_slight_loss_when_tcp_complains_and_returns_once_it_is_over():
    network, one, _ = linked(prefer_udp=False, loss=0.01)
    for step in range(20):
        network.at(network.now + step / 10, lambda: (one.selector.suspect_loss(network.now), one.poll()))
    assert network.run(2, lambda: one.selector.on_udp)
    one.uplink.loss, one.uplink.queue = 0, 1
    one.flood()
    one.poll()
    assert network.run(10, lambda: not one.selector.on_udp)


def test_auto_leaves_a_lossy_link_on_tcp_while_tcp_outruns_the_processor():
    network, one, other = linked(prefer_udp=False, loss=0.1)
    one.selector.tcp_rate = other.selector.tcp_rate = 1e12
    chatter(network, one, 30, 1)
    assert not network.run(5, lambda: one.selector.on_udp or other.selector.on_udp)


@pytest.mark.parametrize(("tcp_rate", "stays"), [(1e5, True), (1e7, False)])
def test_auto_keeps_udp_only_if_it_proves_faster_than_tcp_was(tcp_rate, stays):
    network, one, _ = linked(prefer_udp=False, loss=0.1)
    one.selector.tcp_rate = tcp_rate
    one.flood()
    assert network.run(1, lambda: one.selector.on_udp)
    network.run(12)
    assert one.selector.on_udp == stays
