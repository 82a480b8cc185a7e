from random import Random

from shiftcast.overlay.membership.view import MAX_PICKED, Membership
from shiftcast.overlay.simulator.host import contact, identity


def test_a_search_does_not_redial_a_peer_too_soon():
    membership, contacts = Membership(identity(0), Random(0)), [contact(1), contact(1), contact(2)]
    assert membership.pick(contacts, 1, 0, 5) == [contact(1)]
    assert membership.pick(contacts, 3, 4, 5) == [contact(2)]
    assert membership.pick(contacts, 3, 5, 5) == [contact(1)]


def test_a_search_dials_neither_itself_nor_a_peer_without_an_address():
    contacts = [contact(0), contact(1)._replace(addresses=()), contact(2)]
    assert Membership(identity(0), Random(0)).pick(contacts, 3, 0, 5) == [contact(2)]


def test_a_search_dials_nobody_in_a_fixed_topology():
    assert Membership(identity(0), Random(0), closed=True).pick([contact(1)], 1, 0, 5) == []


def test_the_record_of_recent_calls_is_bounded():
    membership = Membership(identity(0), Random(0))
    assert len(membership.pick(map(contact, range(1, 501)), 500, 1, 5)) == 500
    assert membership.picked_since(0) == MAX_PICKED
