"""Whatever its neighbours say, a peer stays small and its work stays short."""

from random import Random

import pytest

from shiftcast.codec.span import unit_kernel
from shiftcast.overlay.layout import STREAM_GENERATIONS, Kind, Layout, Plan
from shiftcast.overlay.ranges import Ranges
from shiftcast.overlay.transfer.demand import Coverage
from shiftcast.overlay.transfer.neighbour import Neighbour
from shiftcast.overlay.wire import messages as m
from support.arbitrary import SOURCE, Target, memory


@pytest.mark.parametrize("source", [False, True])
@pytest.mark.parametrize(("kind", "bulk"), [*((kind, False) for kind in Kind), (Kind.FILES, True)])
def test_arbitrary_messages_leave_a_peer_small(kind, bulk, source):
    target, rng = Target(kind, source=source, bulk=bulk), Random(kind)
    for _ in range(4):
        for _ in range(400):
            target.step(rng)
        assert memory(target.peer) < 2 << 20
        assert all(memory(each) < 100 << 10 for each in target.peer.neighbours.values())


@pytest.mark.parametrize("kind", [Kind.FILES, Kind.STREAM])
@pytest.mark.parametrize("naming", [lambda edges: m.Have((), edges), m.Seeded], ids=["have", "seeded"])
def test_runs_outside_the_content_take_no_memory(kind, naming):
    target = Target(kind, source=False)
    target.peer.handle_link(1, b"n" * 16, m.Hello(m.VERSION, (), 0, False, False), None, 0)
    before = memory(target.peer)
    for start in range(0, 8 * m.MAX_EDGES, m.MAX_EDGES):
        target.peer.handle_message(1, naming(range(start, start + m.MAX_EDGES)), 0)
    assert 1 in target.peer.neighbours
    assert memory(target.peer) - before < 64 * STREAM_GENERATIONS


def keepers(generations, count):
    layout = Layout(Plan(Kind.FILES, SOURCE, 8192, content_size=generations * 2 * 8192, generation_size=2))
    contacts = [m.Contact(bytes([link + 1]) * 16, ()) for link in range(count)]
    return layout, [Neighbour(0, contact, layout, relay=False, now=0) for contact in contacts]


def test_the_search_for_a_gap_resumes_where_it_stopped(monkeypatch):
    layout, (even, odd) = keepers(2001, 2)
    even.learn(m.Have((), range(2000)))
    odd.learn(m.Have((), range(1, 2001)))
    coverage = Coverage(layout)
    assert not coverage.is_complete([even, odd])
    steps, step = [], Ranges.next_missing
    monkeypatch.setattr(Ranges, "next_missing", lambda *given: steps.append(1) or step(*given))
    assert not coverage.is_complete([even, odd])
    assert len(steps) == 2


def test_a_gap_that_opens_behind_the_search_is_found():
    layout, (one, other) = keepers(1 << 40, 2)
    last = layout.end - 1
    one.learn(m.Have([(last, unit_kernel(layout.code(last), 0), False)], (0, last)))
    coverage = Coverage(layout)
    assert not coverage.is_complete([one, other])
    other.learn(m.Have([(last, unit_kernel(layout.code(last), 1), False)], ()))
    assert coverage.is_complete([one, other])
    one.forget(5)
    assert not coverage.is_complete([one, other])
