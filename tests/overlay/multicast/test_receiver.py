"""A peer that listens, fed by hand."""

from random import Random

import pytest

from shiftcast.overlay import actions as a
from shiftcast.overlay.layout import Kind, Plan
from shiftcast.overlay.membership.view import Membership
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire import messages as m

SYMBOL, PACKETS = 8192, 2
SOURCE, OTHER, GOOD = bytes(16), b"n" * 16, b"g" * 64
HELLO = m.Hello(m.VERSION, (), 0, False, False)
GROUP = m.Group(0, 1, "239.192.0.1", 27182, "10.0.0.1", 27182, 1440, bytes(32), bytes(32), GOOD)
DATA = memoryview(bytes(SYMBOL * PACKETS + 100))


def make_peer(kind=Kind.FILES, *, listens=True, group=GROUP):
    size = 4 * PACKETS * SYMBOL * (kind == Kind.FILES)
    plan = Plan(kind, SOURCE, SYMBOL, content_size=size, generation_size=PACKETS)
    peer = Peer(plan, Membership(b"o" * 16, Random(0)), Random(0), 0, authentic=lambda signed: GOOD in signed)
    if listens:
        peer.multicast.listen()
    peer.handle_stored()
    peer.handle_link(1, SOURCE, HELLO, None, 0)
    peer.handle_link(2, OTHER, HELLO, None, 0)
    if group:
        peer.handle_message(1, group, 0)
    return peer


def of(kind, actions):
    unwrapped = [each.message if isinstance(each, a.Send) else each for each in actions]
    return [each for each in unwrapped if isinstance(each, kind)]


def asked(actions):
    seeded = {each for request in of(m.SeedRequest, actions) for each in request.generations}
    return seeded | {request.generation for request in of(m.Request, actions)}


def test_the_group_is_passed_on_once_and_told_to_newcomers():
    peer = make_peer()
    assert [each.link for each in peer.poll(0) if each == a.Send(each[0], GROUP)] == [2]
    peer.handle_message(2, GROUP, 0)
    assert not of(m.Group, peer.poll(0))
    peer.handle_link(3, b"3" * 16, HELLO, None, 0)
    assert of(m.Group, peer.poll(0)) == [GROUP]


def test_a_forged_group_costs_its_link_and_is_not_joined():
    peer = make_peer(group=None)
    peer.handle_message(2, GROUP._replace(signature=bytes(64)), 0)
    actions = peer.poll(0)
    assert [each.link for each in of(a.Close, actions)] == [2]
    assert not of(a.Published, actions)


def test_the_swarm_is_asked_only_for_what_is_not_deferred():
    peer = make_peer()
    assert not asked(peer.poll(0))
    peer.multicast.defer((0, 3))
    assert asked(peer.poll(0)) == {3}


def test_a_peer_that_does_not_listen_passes_the_group_on_and_asks_as_usual():
    actions = make_peer(listens=False).poll(0)
    assert of(m.Group, actions)
    assert asked(actions)


def test_a_generation_is_announced_only_once_it_is_verified():
    peer = make_peer()
    peer.multicast.take(1, DATA, 0)
    actions = peer.poll(0)
    assert (len(of(a.Keep, actions)), of(a.Verify, actions)) == (PACKETS, [a.Verify(1, [])])
    assert peer.multicast.wants.edges == [0, 1, 2, 4]
    peer.handle_link(3, b"3" * 16, HELLO, None, 0)
    assert not any(have.vectors or have.complete for have in of(m.Have, peer.poll(0.5)))
    peer.handle_verified(1, [], 0.5)
    assert any(list(have.complete) == [1, 2] for have in of(m.Have, peer.poll(1)))


def test_a_spoiled_generation_blames_nobody_and_comes_from_the_swarm_without_parole():
    peer = make_peer()
    peer.multicast.take(0, DATA, 0)
    peer.poll(0)
    peer.handle_polluted(0, [b"f"] * PACKETS, 0)
    assert peer.multicast.is_spoiled
    peer.multicast.defer(())
    peer.handle_message(1, GROUP._replace(serial=1), 0)
    actions = peer.poll(0)
    assert 0 in asked(actions)
    assert not any(each.proven for each in of(m.SeedRequest | m.Request, actions))
    assert not of(a.Ban | a.Close | m.Retract | a.Published, actions)


@pytest.mark.parametrize(("delay", "checked"), [(1, True), (60, False)])
def test_a_streams_generation_waits_a_while_for_its_hash(delay, checked):
    peer = make_peer(Kind.STREAM)
    peer.multicast.take(0, DATA, 0)
    assert not of(a.Verify, peer.poll(0))
    peer.handle_message(1, m.SignedHash(0, 5000, bytes(32), 0, GOOD), delay)
    assert bool(of(a.Verify, peer.poll(delay))) == checked


def test_a_listener_puts_off_dialling_until_multicast_fails():
    peer = make_peer()
    peer.handle_message(
        1, m.Contacts([(bytes([each]) * 16, (("host", each),)) for each in range(1, 9)], False), 0
    )
    assert not of(a.Dial, peer.poll(0))
    peer.multicast.defer(())
    assert of(a.Dial, peer.poll(0.01))
