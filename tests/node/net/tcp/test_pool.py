import pytest

from shiftcast.node.net.tcp.pool import THROUGHPUT_BYTES, Throughput


@pytest.mark.parametrize(
    ("rate", "busy", "round_trip", "high"),
    [
        (50e6, 0.02, 0.0001, False),
        (5e6, 0.5, 0.0001, True),
        (12e6, 0.05, 0.04, False),
        (12e6, 0.05, 0.3, True),
    ],
)
def test_throughput_is_high_for_a_busy_loop_or_for_a_long_link(rate, busy, round_trip, high):
    throughput, seconds = Throughput(100.0, 7.0), THROUGHPUT_BYTES / rate
    assert throughput.sample(THROUGHPUT_BYTES, 7 + busy * seconds, 100 + seconds)
    assert throughput.is_high(round_trip) == high


def test_neither_a_short_burst_nor_an_idle_start_decides_the_throughput():
    throughput = Throughput(0.0, 0.0)
    assert not throughput.sample(THROUGHPUT_BYTES - 1, 0.001, 0.001)
    assert throughput.sample(THROUGHPUT_BYTES, 0.02, 60.0) and not throughput.is_high(0.001)
    assert throughput.sample(2 * THROUGHPUT_BYTES, 0.04, 60.05) and throughput.is_high(0.001)
