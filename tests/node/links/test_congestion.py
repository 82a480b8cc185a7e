"""How the UDP path shares a bottleneck, on the virtual network."""

import pytest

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
    assert sum(shares) > 0.75
    assert min(shares) > 0.5 / links


def test_a_cubic_flow_keeps_a_third_and_does_not_take_all():
    network, uplink, [(_, receiver)] = flooded(delay=0.02)
    ours, theirs = goodput(network, uplink, [receiver, Cubic(network, uplink)], 10)
    assert theirs > 1 / 3
    assert ours > 0.15


def test_on_a_short_queue_it_backs_off_and_sends_little_repair():
    network, uplink, [(sender, receiver)] = flooded(delay=0.02, queue=0.005)
    (share,) = goodput(network, uplink, [receiver])
    assert share > 0.6
    assert uplink.overflowed < 0.05 * uplink.offered
    assert sender.channel.path.congestion.random_loss < 0.03


def test_a_silent_path_does_not_hold_up_the_others():
    network, uplink, [(_, receiver), (_, gone)] = flooded(2, delay=0.02)
    network.run(2)
    gone.uplink.mtu = 0
    network.run(0.5)
    before = receiver.received_bytes
    network.run(1)
    assert receiver.received_bytes - before > 0.5 * uplink.rate
