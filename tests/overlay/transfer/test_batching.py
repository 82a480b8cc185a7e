from shiftcast.overlay.layout import Kind, Layout, Plan
from shiftcast.overlay.transfer.picker import PiecePicker
from shiftcast.overlay.transfer.requester import batch_size

PACKET = 256 << 10


def batch_at(rate, first_open=0, symbol_size=PACKET):
    picker = PiecePicker(Layout(Plan(Kind.FILES, b"s", symbol_size, 0, 1 << 30, generation_size=16)))
    picker.begin(first_open, 0)
    return batch_size(picker, rate / symbol_size)


def test_a_batch_grows_with_the_rate_up_to_a_generation():
    assert [batch_at(rate) for rate in (1_000_000, 6_000_000, 1_000_000_000)] == [1, 4, 16]


def test_batches_shrink_toward_the_end():
    assert [batch_at(1_000_000_000, first_open) for first_open in (224, 248, 255)] == [16, 4, 1]


def test_content_of_small_packets_is_not_batched():
    assert batch_at(1_000_000_000, symbol_size=96 << 10) == 1
