"""One live peer, fed message by message."""

from random import Random

import pytest

from shiftcast.overlay import actions as a
from shiftcast.overlay.live import repairs, window
from shiftcast.overlay.live.generation import Generation
from shiftcast.overlay.live.partner import Urgency
from shiftcast.overlay.live.stripes import ANY, digest_of, live_plan
from shiftcast.overlay.membership.view import Membership
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire import messages as m

PLAN, SIGNED = live_plan(bytes(16)), b"g" * 64
DATA = Random(0).randbytes(5000)
CHILD = 9


def name(link):
    return bytes([link]) * 16


def signed(number=0, data=DATA, signature=SIGNED):
    return m.SignedHash(number, len(data), digest_of(PLAN, data, number / 10), 0, signature)


def push(stripe, number=0, *, systematic=True, data=DATA):
    generation = Generation(number, 0)
    generation.signed_hash, generation.small = signed(number, data), len(data) <= 1024
    generation.complete(data)
    return generation.push(stripe, Random(stripe), systematic=systematic)


def spoilt(sound):
    return sound._replace(payload=sound.payload[::-1])


def of(kind, actions):
    """(link, message) for the messages of that kind."""
    return [tuple(each) for each in actions if isinstance(each, a.Send | a.Forward) and type(each[1]) is kind]


class Rig:
    """Link s + 1 is the parent for stripe s. Link 5 offers nothing, and CHILD draws stripe 0."""

    def __init__(self, edge=1):
        self.edge = edge
        self.peer = Peer(
            PLAN, Membership(b"o" * 16, Random(0)), Random(0), 0, authentic=lambda each: SIGNED in each
        )
        self.mesh, self.now = self.peer.mesh, 0.0
        for link in (1, 2, 3, 4, 5, CHILD):
            self.peer.handle_link(link, name(link), m.Hello(m.VERSION, (), 0, False, False), None, 0)
            self.peer.handle_path(link, 0.04, 0, lossy=False)
        for stripe in range(4):
            assert self.offer(stripe + 1, stripe)
            self.tell(stripe + 1, m.Route(stripe, (bytes(16), name(stripe + 1)), False, False, ()))
        self.tell(CHILD, m.Subscribe(0, 0, Urgency.NEEDED, 0, True, False, False))

    def offer(self, link, stripe, depth=2):
        depths = bytes(depth * (each == stripe) for each in range(m.STRIPES))
        return of(m.Subscribe, self.tell(link, m.Offer(self.edge, depths, b"\1" * 5, b"\xff" * 5, True)))

    def tell(self, link, message):
        self.peer.handle_message(link, message, self.now)
        return self.peer.poll(self.now)

    def wait(self, seconds, mute=()):
        """All but the `mute` answer pings."""
        actions, until = [], self.now + seconds
        while self.now < until:
            self.now += 0.05
            actions += (new := self.peer.poll(self.now))
            for link, ping in of(m.Ping, new):
                actions += [] if link in mute else self.tell(link, m.Pong(0xFFFFFFFFF + ping.token))
        return actions


@pytest.fixture
def rig():
    return Rig()


@pytest.mark.parametrize("left_out", range(m.STRIPES))
def test_any_four_stripes_give_the_generation(rig, left_out):
    for stripe in set(range(m.STRIPES)) - {left_out}:
        assert rig.mesh.data(0) is None
        rig.tell(5, push(stripe))
    assert rig.mesh.data(0) == DATA


def test_a_relay_pushes_a_mixture_before_it_holds_the_generation(rig):
    assert not of(m.Push, rig.tell(2, push(1)))
    ((link, mixture),) = of(m.Push, rig.tell(1, push(0)))
    assert link == CHILD
    assert rig.mesh.data(0) is None
    other = Rig()  # it never sees stripe 1 itself
    for each in (mixture, push(0), push(2), push(3)):
        other.tell(5, each)
    assert other.mesh.data(0) == DATA


def test_a_stripe_that_fails_its_hash_bans_its_sender(rig):
    actions = rig.tell(1, spoilt(push(0)))
    assert a.Ban(name(1), 0) in actions
    assert not of(m.Push, actions)


def test_a_ban_is_told_to_the_other_neighbours_and_to_later_ones(rig):
    complaint = m.Complaint([name(1)])
    told = of(m.Complaint, rig.tell(1, spoilt(push(0))))
    assert told == [(link, complaint) for link in (2, 3, 4, 5, CHILD)]
    rig.peer.handle_link(6, name(6), m.Hello(m.VERSION, (), 0, False, False), None, 0)
    assert of(m.Complaint, rig.peer.poll(0)) == [(6, complaint)]


@pytest.mark.parametrize(
    ("accusers", "accused", "dismissed"),
    [((2,), (1,), []), ((2, 3), (1,), [1]), ((5, 6), (1, 2, 3, 4), [])],
    ids=["one accuser", "two", "two who accuse most"],
)
def test_the_source_dismisses_a_child_that_stands_out_by_its_accusers(accusers, accused, dismissed):
    source = Peer(PLAN, Membership(PLAN.source, Random(0)), Random(0), 0, authentic=lambda _: True)
    for link in range(1, 7):
        source.handle_link(link, name(link), m.Hello(m.VERSION, (), 0, False, False), None, 0)
    for stripe in range(4):
        source.handle_message(stripe + 1, m.Subscribe(stripe, 0, Urgency.NEEDED, 4, True, False, False), 0)
    source.poll(0)
    for link in accusers:
        source.handle_message(link, m.Complaint([name(each) for each in accused]), 0)
    assert [link for link, route in of(m.Route, source.poll(0)) if not route.path] == dismissed
    assert len(source.neighbours) == 6


def test_a_wrong_mixture_bans_nobody_and_brings_systematic_stripes(rig):
    actions = rig.tell(1, spoilt(push(0, systematic=False)))
    for stripe in (1, 2, 3):
        actions += rig.tell(stripe + 1, push(stripe))
    assert rig.mesh.data(0) is None
    assert not [each for each in actions if isinstance(each, a.Ban)]
    assert {link for link, config in of(m.Subscribe, actions) if config.systematic and config.start == 0} == {
        1,
        2,
        3,
        4,
    }
    rig.tell(1, push(0))
    assert rig.mesh.data(0) == DATA


@pytest.mark.parametrize(
    "bad",
    [
        push(0)._replace(signature=b"f" * 64),
        push(0)._replace(size=1 << 30),
        push(0)._replace(generation=999),
        push(0)._replace(payload=b"short"),
        push(0, systematic=False)._replace(kernels=b"odd"),
        push(0, systematic=False)._replace(kernels=bytes(88)),
        push(0, systematic=False)._replace(kernels=b"\xff" * 88),
        push(0)._replace(stripe=ANY),
    ],
    ids=[
        "signature",
        "size",
        "number",
        "payload",
        "kernel length",
        "zero kernels",
        "null kernels",
        "no stripe",
    ],
)
def test_a_malformed_push_costs_the_link_and_goes_no_further(rig, bad):
    assert not of(m.Push, rig.tell(1, bad))
    assert 1 not in rig.peer.neighbours


def test_a_neighbour_that_overstates_the_edge_does_not_keep_the_stream_away():
    rig = Rig(edge=1 << 40)
    renewals = of(m.Subscribe, rig.tell(5, push(0, number=3)))
    assert {link: config.start for link, config in renewals} == {1: 4, 2: 4, 3: 4, 4: 4}


def test_a_neighbour_that_understates_the_edge_does_not_start_us_far_behind(rig):
    rig.tell(1, push(0, number=200))
    assert rig.mesh.window.start == 200 - window.MOST_BEHIND_GENERATIONS


def test_a_later_push_cannot_change_what_was_signed(rig):
    rig.tell(2, push(1))
    rig.tell(1, push(0, data=DATA[::-1]))
    assert 1 not in rig.peer.neighbours


def test_a_small_generation_travels_whole_and_asks_for_no_receipt(rig):
    ((link, passed),) = of(m.Push, rig.tell(1, push(0, data=b"a line\n")))
    assert (link, passed.payload, passed.serial) == (CHILD, b"a line\n", 0)
    assert rig.mesh.data(0) == b"a line\n"


@pytest.mark.parametrize("mute", [(), (1,)])
def test_a_parent_that_sends_nothing_is_left_at_once_only_if_it_does_not_answer(rig, mute):
    rig.offer(5, 0, depth=3)
    for stripe in (1, 2, 3):
        rig.tell(stripe + 1, push(stripe))
    moves = [link for link, config in of(m.Subscribe, rig.wait(1.0, mute)) if not config.renewal]
    assert moves == [5] * len(mute)


def test_what_nobody_sends_is_asked_for_and_then_skipped_with_a_reason(rig):
    for stripe in (1, 2, 3):
        rig.tell(stripe + 1, push(stripe))
    rig.wait(0.2)
    assert of(m.Repair, rig.tell(1, m.Decline(0, 0)))
    rig.wait(window.WAIT_SECONDS)
    assert rig.mesh.window.skipped == {0: repairs.OVERLOADED}


def test_a_request_for_packets_that_are_not_here_is_declined_at_once(rig):
    assert of(m.Decline, rig.tell(5, m.Repair(0, 1, 4, False, 0))) == [(5, m.Decline(0, 1))]
    rig.tell(2, push(1))
    assert [link for link, _ in of(m.Push, rig.tell(5, m.Repair(0, 1, 4, False, 0)))] == [5]


def test_an_earlier_release_that_withdraws_a_request_gets_no_answer(rig):
    rig.tell(2, push(1))
    actions = rig.tell(5, m.Repair(0, ANY, 0, False, 0))
    assert not of(m.Decline, actions) + of(m.Push, actions)


def test_a_whole_generation_from_outside_is_checked_and_passed_on(rig):
    assert not rig.mesh.take_complete(signed(signature=b"f" * 64), DATA, 0)
    assert not rig.mesh.take_complete(signed(), DATA[::-1], 0)
    assert rig.mesh.data(0) is None
    assert rig.mesh.take_complete(signed(), DATA, 0)
    assert rig.mesh.data(0) == DATA
    assert [link for link, _ in of(m.Push, rig.peer.poll(0))] == [CHILD]


def test_under_multicast_only_the_stripes_of_children_are_drawn(rig):
    rig.mesh.set_multicast(True)
    assert {link for link, _ in of(m.Unsubscribe, rig.wait(2))} == {2, 3, 4}
    rig.mesh.set_multicast(False)
    assert {link for link, config in of(m.Subscribe, rig.wait(0.1)) if not config.renewal} == {2, 3, 4}
