"""Requests for encodings go up to the source once, and only settled generations are opened."""

from random import Random

import pytest

from shiftcast.overlay.layout import Feature, Kind, Layout, Plan
from shiftcast.overlay.ranges import Ranges, pairs
from shiftcast.overlay.transfer.component import PeerContext
from shiftcast.overlay.transfer.encodings import EncodingRequests
from shiftcast.overlay.transfer.neighbour import Neighbour
from shiftcast.overlay.transfer.picker import PiecePicker
from shiftcast.overlay.wire import messages as m

PLAN = Plan(Kind.FILES, bytes(16), 1 << 18, 0, 100 << 22, generation_size=16, features=Feature.COMPRESSED)


def batch(plain=(), sizes=()):
    rows = [(generation, size, bytes(32), 1, 1, 0) for generation, size in sizes]
    return m.Hashes(0, 0, b"", b"", b"", plain, rows)


class Receiver:
    def __init__(self):
        self.layout = Layout(PLAN)
        self.picker = PiecePicker(self.layout)
        self.picker.ready, self.picker.width = True, 4
        self.context = PeerContext(self.layout, {}, Random(0), bool, False, False, None, None)
        self.uplink = self.neighbour(1)
        self.requests = EncodingRequests(self.context, self.picker, lambda: self.uplink)

    def neighbour(self, link):
        return Neighbour(link, m.Contact(bytes([link]) * 16, ()), self.layout, relay=False, now=0)

    def hear(self, *edges, plain=False):
        self.requests.handlers[m.WantEncodings](self.neighbour(9), m.WantEncodings(edges, plain), 0)

    def said(self):
        self.requests.poll(0)
        said = [(each.link, *each.message) for each in self.context.actions]
        self.context.actions.clear()
        return said


def test_it_asks_ahead_for_what_it_lacks_in_batches():
    peer = Receiver()
    peer.picker.complete.add(0, 50)
    assert (peer.said(), peer.said()) == ([(1, [50, 56], False)], [])
    peer.picker.complete.add(50, 52)
    assert peer.said() == []
    peer.picker.complete.add(52, 53)
    assert peer.said() == [(1, [56, 59], False)]


def test_a_neighbours_request_is_passed_on_once_and_again_to_a_new_uplink():
    peer = Receiver()
    peer.picker.ready = False
    peer.hear(90, 1 << 60, plain=True)
    assert peer.said() == [(1, [90, 100], True)]
    peer.hear(88, 95)
    assert peer.said() == [(1, [88, 90], False)]
    peer.layout.settle(batch([89, 93]))
    peer.uplink = peer.neighbour(2)
    assert peer.said() == [(2, [88, 89], False), (2, [93, 100], True)]
    with pytest.raises(m.Violation):
        peer.hear(1, 2, 3)


def test_only_settled_generations_open_each_with_packets_of_its_size():
    peer = Receiver()
    peer.layout.settle(batch([7, 8], [(3, 1 << 20)]))
    assert peer.picker.advance(peer.picker.missing(), 0) == [3, 7]
    assert [peer.picker.open[each].code.symbol_size for each in (3, 7)] == [1 << 17, 1 << 18]
    assert (peer.layout.size(3), peer.layout.length(3), peer.layout.size(4)) == (1 << 20, 1 << 22, 0)
    assert peer.picker.awaits_encodings


@pytest.mark.parametrize(
    "wrong", [batch(sizes=[(0, 1 << 22)]), batch(sizes=[(100, 5)]), batch(sizes=[(1, 5)] * 2), batch([1])]
)
def test_an_encoding_that_is_no_smaller_or_fits_no_generation_is_refused(wrong):
    with pytest.raises(m.Violation):
        Layout(PLAN).settle(wrong)


def test_a_streams_generation_cannot_claim_to_expand_past_the_plan():
    layout = Layout(Plan(Kind.STREAM, bytes(16), 1024))
    assert [layout.fits(m.SignedHash(0, 9, b"", 0, b"", length)) for length in (8, 32 << 10, 33 << 10)] == [
        False,
        True,
        False,
    ]


def test_within_gives_the_members_inside_some_runs():
    rng = Random(1)
    for _ in range(200):
        members = {rng.randrange(30) for _ in range(15)}
        edges = sorted(rng.sample(range(32), 4))
        inside = {each for run in pairs(edges) for each in range(*run)}
        assert Ranges(members).within(pairs(edges)) == list(pairs(Ranges(members & inside).edges))
