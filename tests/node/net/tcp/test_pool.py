import pytest

from shiftcast.node.net.tcp.pool import THROUGHPUT_BYTES, Throughput


@pytest.mark.parametrize(
    ("rate", "round_trip", "high"),
    [(5e6, 0.04, False), (100e6, 0.0001, True), (12e6, 0.04, False), (12e6, 0.3, True)],
)
def test_throughput_is_high_for_the_loop_or_for_a_long_link(rate, round_trip, high):
    throughput = Throughput(100.0)
    assert throughput.sample(THROUGHPUT_BYTES, 100 + THROUGHPUT_BYTES / rate)
    assert throughput.is_high(round_trip) == high


def test_neither_a_short_burst_nor_an_idle_start_decides_the_throughput():
    throughput = Throughput(0.0)
    assert not throughput.sample(THROUGHPUT_BYTES - 1, 0.001)
    assert throughput.sample(THROUGHPUT_BYTES, 60.0) and not throughput.is_high(0.001)
    assert throughput.sample(2 * THROUGHPUT_BYTES, 60.05) and throughput.is_high(0.001)
