"""The source compresses as hard as its uplink leaves it time for."""

import itertools

import pytest

from shiftcast.node.data import levels
from shiftcast.node.net.tcp.meter import TcpSample
from support.trees import noise, prose

TEXT = prose(1 << 20)
SPEED = 400e6  # of one thread, at the first level


@pytest.fixture
def chooser(monkeypatch):
    """Of two threads, once it has timed one generation."""

    class Clock:
        step = len(TEXT) / SPEED * levels.COSTS[levels.FIRST_LEVEL]
        monotonic, thread_time = (itertools.count(0, each).__next__ for each in (step, step))

    monkeypatch.setattr(levels, "time", Clock)
    made = levels.LevelChooser(2, None)
    assert made.encode(TEXT)[0].level == levels.FIRST_LEVEL
    return made


def upload(chooser, rate, capacity, seconds=2.0, began=0.0):
    for step in range(int(seconds * 10)):
        sample = TcpSample(0, 0, 0, rate / 10 / capacity, int(rate / 10))
        chooser.measure(began + step / 10, int(rate * step / 10), [sample])


@pytest.mark.parametrize(
    ("rate", "capacity", "level"),
    [
        (10e6, 10e6, 6),
        (50e6, 50e6, 3),
        (120e6, 120e6, 1),  # the processor is the limit, but the link would be a narrower one
        (200e6, 3e9, None),
        (2e6, 3e9, 6),  # a slow tunnel, whose mouth is on this machine
    ],
)
def test_the_level_follows_the_uplink(chooser, rate, capacity, level):
    upload(chooser, rate, capacity)
    assert chooser.is_outrun == (level is None)
    made = chooser.encode(TEXT)
    assert (made and made[0].level) == level


def test_a_shapers_first_burst_does_not_switch_it_off(chooser):
    chooser.measure(0, 0, [])
    chooser.measure(0.02, 4 << 20, [TcpSample(0, 0, 600e6, 0, 200_000)])
    assert not chooser.is_outrun


def test_it_compresses_again_once_nothing_has_moved_for_a_while(chooser):
    upload(chooser, 200e6, 3e9)
    for now in 3, 5, 7:
        chooser.measure(now, 1 << 30, [])
    assert not chooser.is_outrun


def test_a_fast_link_stays_so_while_a_busy_processor_slows_it(chooser):
    upload(chooser, 200e6, 3e9)
    chooser.measure(2, 450_000_000, [TcpSample(0, 0, 0, 1.0, 100_000_000)])
    assert chooser.is_outrun


def test_the_pause_after_the_manifest_does_not_make_a_fast_link_look_slow(chooser):
    chooser.measure(0, 0, [])
    chooser.measure(0.05, 300_000, [])
    chooser.restart_rate(0.5)
    chooser.measure(0.6, 12_000_000, [TcpSample(0, 0, 0, 0.02, 12_000_000)])
    assert chooser.is_outrun


def test_noise_goes_as_it_is(chooser):
    assert chooser.encode(noise(1 << 20)) is None
