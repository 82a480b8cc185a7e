"""What a peer does when it is short of processor."""

import pytest

from shiftcast.node.net.udp.rate.tick import Tick
from shiftcast.overlay.wire import messages as m
from support.datagrams import Network, Uplink


def served(tick, late, worked):
    tick.allow(0.025)
    for _ in range(200):
        tick.on_served(late, worked)
    return tick


def test_a_peer_that_waits_for_a_processor_wakes_less_and_schedules_past_its_next_late_tick():
    tick = served(Tick(), late=0.05, worked=0.005)
    assert tick.period > 0.05
    assert tick.ahead > tick.period + 0.05
    assert served(tick, late=0, worked=0).period == pytest.approx(0.025, abs=0.001)


def test_a_peer_that_is_late_by_its_own_work_keeps_its_tick():
    tick = served(Tick(), late=0.02, worked=0.02)
    assert (tick.period, tick.hold) == (0.025, 0)
    assert tick.ahead > 0.045


@pytest.mark.parametrize(
    ("late", "message", "held"),
    [(0.05, m.Have((), (0, 1)), True), (0.05, m.Ping(1), False), (0, m.Have((), (0, 1)), False)],
)
def test_only_announcements_wait_for_company_and_only_while_ticks_are_late(late, message, held):
    network = Network()
    one, other = network.pair(Uplink(network, delay=0.01), Uplink(network, delay=0.01))
    network.run(1)
    served(one.uplink.shared.tick, late, 0)
    one.send(m.Ping(0))
    network.run(0.02)
    one.send(message)
    network.run(0.02)
    assert (message not in other.received) == held
    assert network.run(0.2, lambda: message in other.received)
