"""How the UDP path shares a bottleneck, on the virtual network."""

import pytest

from shiftcast.overlay.wire import messages as m
from support.datagrams import Cubic, Network, Uplink


def flooded(links=1, **path):
    network = Network()
    uplink = Uplink(network, mbit=8, **path)
    pairs = [network.pair(uplink, Uplink(network, **path)) for _ in range(links)]
    for sender, _ in pairs:
        sender.flood()
    return network, uplink, pairs


def goodput(network, uplink, receivers, seconds=5):
    """Each one's share of what the uplink can deliver, once they have settled."""
    network.run(3)
    before = [each.received_bytes for each in receivers]
    uplink.offered = uplink.overflowed = 0
    network.run(seconds)
    most = uplink.rate * seconds * (1 - uplink.loss)
    return [(each.received_bytes - start) / most for each, start in zip(receivers, before, strict=True)]


@pytest.mark.parametrize("links", [1, 6])
def test_random_loss_does_not_slow_the_paths_of_one_uplink(links):
    network, uplink, pairs = flooded(links, loss=0.1)
    shares = goodput(network, uplink, [receiver for _, receiver in pairs])
    assert sum(shares) > 0.8
    assert min(shares) > 0.5 / links


def test_a_cubic_flow_keeps_a_third_and_does_not_take_all():
    network, uplink, [(_, receiver)] = flooded(delay=0.02)
    ours, theirs = goodput(network, uplink, [receiver, Cubic(network, uplink)], 10)
    assert theirs > 1 / 3
    assert ours > 0.25


def test_on_a_short_queue_it_backs_off_and_sends_little_repair():
    network, uplink, [(sender, receiver)] = flooded(delay=0.02, queue=0.005)
    (share,) = goodput(network, uplink, [receiver])
    assert share > 0.8
    assert uplink.overflowed < 0.03 * uplink.offered
    assert sender.selector.path.flow.random_loss < 0.03


def test_a_link_with_next_to_no_queue_is_not_flooded():
    network, uplink, [(sender, receiver)] = flooded(delay=0.02, loss=0.01, queue=0.002)
    assert goodput(network, uplink, [receiver], 3)[0] > 0.6
    assert sender.selector.on_udp


def test_a_silent_path_does_not_hold_up_the_others():
    network, uplink, [(_, receiver), (_, gone)] = flooded(2, delay=0.02)
    network.run(2)
    gone.uplink.mtu = 0
    network.run(0.5)
    before = receiver.received_bytes
    network.run(1)
    assert receiver.received_bytes - before > 0.5 * uplink.rate


def test_a_peer_that_wakes_only_once_a_round_trip_still_fills_its_uplink():
    network, uplink, pairs = flooded(6, loss=0.1)
    for end in (end for pair in pairs for end in pair):
        end.uplink.tick = 0.1
    assert sum(goodput(network, uplink, [receiver for _, receiver in pairs])) > 0.8
    assert uplink.overflowed < 0.02 * uplink.offered


@pytest.mark.parametrize("queue", [0.06, 1.0])
def test_a_receiver_behind_a_slow_link_gets_its_due_and_does_not_slow_the_rest(queue):
    network, uplink, pairs = flooded(3, loss=0.05)
    (_, slow), downlink = pairs[0], Uplink(network, mbit=1, delay=0, queue=queue)
    deliver = slow.on_datagram
    slow.on_datagram = lambda datagram: downlink.carry(len(datagram) + 48, deliver, datagram)
    own, *others = goodput(network, uplink, [receiver for _, receiver in pairs])
    assert own > 0.4 * downlink.rate / uplink.rate
    assert sum(others) > 0.65


def test_a_slow_uplink_survives_the_first_burst():
    network = Network()
    uplink = Uplink(network, mbit=1, loss=0.1)
    sender, receiver = network.pair(uplink, Uplink(network, loss=0.1))
    sender.flood(16384)
    assert goodput(network, uplink, [receiver], 10)[0] > 0.65
    assert sender.selector.on_udp


@pytest.mark.parametrize("delay", [0.005, 0.05])
def test_the_rate_follows_an_uplink_that_shrinks_and_grows_again(delay):
    network, uplink, [(_, receiver)] = flooded(delay=delay, loss=0.05)
    network.run(2)
    uplink.rate /= 8
    assert goodput(network, uplink, [receiver], 8)[0] > 0.6
    assert uplink.overflowed < 0.1 * uplink.offered
    uplink.rate *= 8
    network.run(2)
    assert goodput(network, uplink, [receiver])[0] > 0.75


def test_a_stall_that_looked_like_a_narrow_link_is_soon_forgotten():
    network, uplink, pairs = flooded(6, loss=0.1)
    network.run(4)
    uplink.rate /= 4
    network.run(1.5)
    uplink.rate *= 4
    assert sum(goodput(network, uplink, [receiver for _, receiver in pairs], 2)) > 0.75


def test_a_trickle_too_thin_to_measure_the_uplink_by_is_never_held_up():
    network = Network()
    sender, receiver = network.pair(Uplink(network, delay=0.02), Uplink(network, delay=0.02))
    network.run(1)
    began, delays = network.now, []
    receiver.on_message = lambda data: delays.append(network.now - began - data.request_id / 10)
    for index in range(50):
        network.at(began + index / 10, sender.send, m.Data(index, 0, b"k", bytes(10_000)))
    network.run(6)
    assert len(delays) == 50
    assert max(delays) < 0.06


def test_a_sender_that_pauses_between_frames_still_finds_the_rate_of_its_uplink():
    network = Network()
    uplink = Uplink(network, mbit=8, loss=0.05)
    sender, _ = network.pair(uplink, Uplink(network, loss=0.05))
    for index in range(20):
        network.at(network.now + 1 + index / 2.5, sender.send, m.Data(index, 0, b"k", bytes(120_000)))
    network.run(3)
    uplink.overflowed = 0
    network.run(7)
    assert not uplink.overflowed


def test_a_peer_with_a_wrong_clock_does_not_slow_the_uplink_for_long():
    network, uplink, pairs = flooded(3, loss=0.05)
    network.run(2)
    path = pairs[0][1].selector.path
    receive = path.receive

    def misdate(datagrams, now):
        newest = receive(datagrams, now)
        path.arrived_at += 100_000
        return newest

    path.receive = misdate
    network.run(0.3)
    path.receive = receive
    assert sum(goodput(network, uplink, [receiver for _, receiver in pairs], 3)) > 0.8
