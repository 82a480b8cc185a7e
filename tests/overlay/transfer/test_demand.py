"""What a relay fetches for its neighbours, and for whom a source that leaves early must stay."""

from random import Random

import pytest

from shiftcast.overlay import actions as a
from shiftcast.overlay.layout import Kind, Plan
from shiftcast.overlay.membership.view import Membership
from shiftcast.overlay.peer import TICK_SECONDS, Peer
from shiftcast.overlay.reports import GONE, SILENT_SECONDS
from shiftcast.overlay.wire import messages as m

SOURCE, END = bytes(16), 200
PLAN = Plan(Kind.FILES, SOURCE, 8192, content_size=END * 2 * 8192, generation_size=2, leave_early=True)
TODAY = m.Hello(m.VERSION, (), 0, False, False, m.CAPABILITIES)
RELEASED = TODAY._replace(capabilities=m.CAPABILITIES & ~m.Capability.INTEREST)
KEEPS = m.Interest(keeps=True)


def name(link):
    return bytes([link]) * 16


def peer_with(own, hellos, capacity=None):
    peer = Peer(PLAN, Membership(own, Random(0)), Random(0), 0, authentic=bool, capacity=capacity)
    peer.handle_stored()
    for link, hello in hellos.items():
        peer.handle_link(link, name(link), hello, None, 0)
    return peer


def tell(peer, link, *messages):
    for message in messages:
        peer.handle_message(link, m.decode(m.encode(message)), 0)
    peer.poll(0)


def sent(peer, link):
    return [each.message for each in peer.poll(0) if isinstance(each, a.Send) and each.link == link]


def status(link, *suppliers, serial=1, position=0, host="host"):
    report = m.Report(name(link), serial, position, False, host, suppliers=tuple(map(name, suppliers)))
    return m.Statuses([report])


def dependants(source, now=0):
    return sorted(each.peer[0] for each in source.dependants(now))


@pytest.fixture
def source():
    """Its two neighbours are linked, and hold a half each."""
    source = peer_with(SOURCE, {1: TODAY, 2: TODAY})
    tell(source, 1, KEEPS, m.Have((), (0, END // 2)), status(1, 2))
    tell(source, 2, KEEPS, m.Have((), (END // 2, END)), status(2, 1))
    assert not dependants(source)
    return source


@pytest.mark.parametrize(
    ("news", "left"),
    [
        ([status(2, serial=2)], [2]),
        ([m.Interest(0, 12)], [1, 2]),
        ([m.Retract(END - 1, False)], [1, 2]),
        ([status(2, 1, serial=2, position=GONE)], [1]),
        ([status(3)], [3]),
        ([status(3, 2)], [3]),
        ([status(3, 2), status(2, 1, 3, serial=2)], []),
    ],
    ids=["no link", "keeps nothing", "a gap", "gave up", "a loner", "half a link", "a chain"],
)
def test_receivers_need_the_source_unless_they_can_reach_everything(source, news, left):
    tell(source, 2, *news)
    assert dependants(source) == left


def test_a_neighbour_that_has_not_reported_needs_the_source(source):
    source.handle_link(3, name(3), RELEASED, None, 0)
    assert dependants(source) == [3]


def test_a_finished_receiver_helps_only_while_it_is_there():
    source = peer_with(SOURCE, {1: RELEASED, 2: TODAY})
    tell(source, 1, m.Have((), (0, END)), m.Finished(), m.Statuses([m.Report(name(1), 1, END, True)]))
    tell(source, 2, KEEPS, status(2, 1))
    assert not dependants(source)
    source.handle_closed(1, 0)
    assert dependants(source) == [2]


def test_a_silent_receiver_is_given_up_unless_it_has_no_heartbeat_and_a_relay_still_asks():
    source = peer_with(SOURCE, {1: TODAY._replace(relay=True)})
    tell(source, 1, status(2), status(3, host=""))
    source.handle_message(1, m.SeedRequest(1, [0], 1), 10)
    assert [dependants(source, SILENT_SECONDS + each) for each in (-1, 1, 11)] == [[2, 3], [3], []]


@pytest.mark.parametrize(("capacity", "keeps"), [(None, True), (END, True), (END - 1, False)])
def test_a_relay_says_that_it_keeps_all_only_if_it_has_the_room(capacity, keeps):
    assert (KEEPS in sent(peer_with(name(9), {1: TODAY}, capacity), 1)) == keeps


@pytest.mark.parametrize("pause", [lambda peer: peer.set_window(0, 12), lambda peer: peer.hold_back(5)])
def test_a_receiver_counts_on_neighbours_that_keep_and_on_none_if_it_may_pause(pause):
    peer = peer_with(name(9), {1: TODAY, 2: TODAY, 3: RELEASED})
    tell(peer, 1, KEEPS)
    peer.poll(TICK_SECONDS)
    assert peer.roster.own.suppliers == (name(1),)
    pause(peer)
    peer.poll(2 * TICK_SECONDS)
    assert peer.roster.own.suppliers == ()


def test_a_receiver_does_not_count_on_a_neighbour_that_has_stopped_answering():
    peer = peer_with(name(9), {1: TODAY})
    tell(peer, 1, KEEPS, m.Have((), (0, END)))
    peer.poll(TICK_SECONDS)
    assert peer.roster.own.suppliers
    for now in (5, 6):
        peer.poll(now)
    assert not peer.roster.own.suppliers


def test_a_relay_fetches_only_a_readers_window():
    relay = peer_with(name(9), {1: TODAY}, capacity=4)
    tell(relay, 1, m.Interest(50, 53))
    assert set(relay.picker.open) == {50, 51, 52}


def test_a_relay_puts_a_seek_first_even_with_a_full_window():
    relay = peer_with(name(9), {1: TODAY}, capacity=100)
    relay.poll(0)
    assert len(relay.picker.open) == relay.picker.width
    tell(relay, 1, m.Interest(urgent=(150, END + 5)))
    assert relay.picker.urgent == {150} < set(relay.picker.open)


def test_one_neighbours_seeks_take_only_its_share_of_a_relay():
    relay = peer_with(name(9), {1: TODAY, 2: TODAY}, capacity=4)
    tell(relay, 1, m.Interest(urgent=[*range(100, 100 + m.MAX_URGENT)]))
    assert set(relay.picker.open) == {100, 101, 0, 1}


def test_a_new_link_learns_where_a_reader_is():
    reader = peer_with(name(9), {})
    reader.set_window(50, 62)
    reader.handle_link(1, name(1), TODAY, None, 0)
    assert m.Interest(50, 62) in sent(reader, 1)
    reader.handle_link(2, name(2), RELEASED._replace(relay=True), None, 0)
    assert [each for each in sent(reader, 2) if isinstance(each, m.Have | m.Interest)] == [
        m.Have((), (0, 50))
    ]
