import pytest

from shiftcast.overlay.multicast.outgoing_generation import OutgoingGeneration
from shiftcast.overlay.multicast.wire import WIDE_BLOCK, Shape


def drain(sending):
    indices = []
    while sending.owes:
        indices += sending.take(64, 1, 0.0).indices
    return indices


@pytest.mark.parametrize("heard", [range(2), range(64), range(120, 128)])
@pytest.mark.parametrize("lost", [0, 30, -1])
def test_a_listener_that_holds_the_coded_pieces_is_soon_sent_one_that_it_lacks(heard, lost):
    sending = OutgoingGeneration(0, Shape(WIDE_BLOCK, False), 0, 0.0, fresh=True)
    drain(sending)
    for _ in range(2):  # somebody else's repair has used the coded pieces up
        sending.owe(0, WIDE_BLOCK // 2)
        coded = drain(sending)
    held = {*heard, *range(WIDE_BLOCK, coded[-1] + 1 - len(heard))}
    held.remove(sorted(held - {*heard})[lost])
    for _ in range(4):
        sending.owe(0, 1)
        held.update(drain(sending))
    assert len(held) >= WIDE_BLOCK
