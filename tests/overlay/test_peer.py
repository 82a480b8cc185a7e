"""One peer, fed by hand."""

from random import Random

import pytest

from shiftcast.codec.span import unit_kernel
from shiftcast.overlay import actions as a
from shiftcast.overlay.layout import Kind, Plan
from shiftcast.overlay.membership.view import MAX_BOOK, Membership
from shiftcast.overlay.peer import SILENCE_SECONDS, Peer
from shiftcast.overlay.wire import messages as m

SYMBOL = 8192
SOURCE, OWN = bytes(16), b"o" * 16
HELLO = m.Hello(m.VERSION, (), 0, False, False)


def name(link):
    return bytes([link]) * 16


def peer_with(*links, own=OWN, packets=2, kind=Kind.FILES):
    plan = Plan(kind, SOURCE, SYMBOL, content_size=packets * SYMBOL * (kind == Kind.FILES))
    peer = Peer(plan, Membership(own, Random(0)), Random(0), 0, authentic=lambda signed: b"g" * 64 in signed)
    peer.handle_stored()
    for link in links:
        peer.handle_link(link, name(link), HELLO, None, 0)
    peer.poll(0)
    return peer


def tell(peer, link, message, now=0):
    peer.handle_message(link, message, now)
    return peer.poll(now)


def of(kind, actions):
    """Actions of that kind, or the messages of that kind that they send."""
    unwrapped = [each.message if isinstance(each, a.Send) else each for each in actions]
    return [each for each in unwrapped if isinstance(each, kind)]


def offer_packet(peer, link, index):
    return tell(peer, link, m.Have([(0, unit_kernel(peer.layout.code(0), index), False)], ()))


def answer(peer, link, request, proof=b""):
    return tell(peer, link, m.Data(request.request_id, 0, request.kernels[0], bytes(SYMBOL), proof))


def test_a_dimension_with_a_pending_request_is_not_asked_for_again_until_its_link_dies():
    peer = peer_with(1, 2)
    assert len(of(m.Request, offer_packet(peer, 1, 0))) == 1
    assert not of(m.Request, offer_packet(peer, 2, 0))
    peer.handle_closed(1, 0)
    assert len(of(m.Request, peer.poll(0))) == 1


def test_a_request_that_times_out_goes_to_another_neighbour():
    peer = peer_with(1, 2)
    offer_packet(peer, 1, 0)
    offer_packet(peer, 2, 0)
    assert of(m.Request, peer.poll(3))
    assert peer.neighbours[1].stalled


def test_the_source_seeds_each_packet_once():
    source = peer_with(1, 2, own=SOURCE, packets=3)
    actions = tell(source, 1, m.SeedRequest(1, [0], 2)) + tell(source, 2, m.SeedRequest(1, [0], 2))
    seeded = [kernel for upload in of(a.Upload, actions) for kernel in upload.kernels]
    assert seeded == [unit_kernel(source.layout.code(0), index) for index in range(3)]
    assert of(m.Refuse, actions) == [m.Refuse(1, 1)]


def test_only_a_wrong_packet_that_was_vouched_for_bans():
    peer = peer_with(1, 2, 3)
    (relayed,) = of(m.Request, offer_packet(peer, 1, 0))
    (vouched,) = of(m.Request, tell(peer, 2, m.Have((), (0, 1))))
    answer(peer, 1, relayed)
    assert of(a.Verify, answer(peer, 2, vouched))
    peer.handle_closed(2, 0)
    peer.handle_polluted(0, [b"wrong", b"wrong too"], 0)
    assert not of(a.Ban, peer.poll(0))

    actions = tell(peer, 3, m.Have((), (0, 1)))
    while not of(a.Verify, actions):
        actions = answer(peer, 3, of(m.Request, actions)[0])
    assert of(a.Verify, actions) == [a.Verify(0, list(vouched.kernels))]
    peer.handle_verified(0, [b"true"], 0)
    assert [ban.peer for ban in of(a.Ban, peer.poll(0))] == [name(2)]
    peer.handle_link(9, name(2), HELLO, None, 0)
    assert 9 not in peer.neighbours


def test_a_relay_retracts_what_turns_out_polluted():
    peer = peer_with(1, 2)
    for index in range(2):
        answer(peer, 1, of(m.Request, offer_packet(peer, 1, index))[0])
    peer.poll(0.2)
    peer.handle_polluted(0, [b"", b""], 0.2)
    assert a.Send(2, m.Retract(0, True)) in peer.poll(0.2)


def test_a_forged_proof_bans_at_once():
    peer = peer_with(1)
    (request,) = of(m.Request, offer_packet(peer, 1, 0))
    actions = answer(peer, 1, request, proof=b"f" * 64)
    assert of(a.Ban, actions)
    assert not of(a.Keep, actions)


def test_a_banned_peer_is_told_so_by_a_code():
    peer = peer_with(1)
    (request,) = of(m.Request, offer_packet(peer, 1, 0))
    (bye,) = of(m.Bye, answer(peer, 1, request, proof=b"f" * 64))
    assert bye.code == m.ByeCode.WRONG_PACKET


@pytest.mark.parametrize("code", [*m.ByeCode, 99])
def test_a_peer_is_accused_by_the_code_whatever_the_words(code):
    peer = peer_with(1)
    tell(peer, 1, m.decode(m.encode(m.Bye("other words", code))))
    assert not peer.neighbours
    assert peer.is_accused == (code == m.ByeCode.WRONG_PACKET)


def test_an_abort_is_passed_on_once_and_told_to_newcomers_unless_it_is_forged():
    peer, abort = peer_with(1, 2, 3), m.Abort("why", b"g" * 64)
    assert not of(m.Abort | a.Published, tell(peer, 3, abort._replace(signature=b"f" * 64)))
    assert list(peer.neighbours) == [1, 2]
    assert tell(peer, 1, abort) == [a.Send(2, abort), a.Published(abort)]
    assert not tell(peer, 2, abort)
    peer.handle_link(4, name(4), HELLO, None, 0)
    assert a.Send(4, abort) in peer.poll(0)


def test_a_message_of_the_other_scheduler_is_ignored():
    live, files = peer_with(1, kind=Kind.LIVE), peer_with(1)
    assert not tell(live, 1, m.Refuse(1, 1))
    assert not tell(files, 1, m.Decline(0, 0))


def source_with_a_suspect():
    source = peer_with(1, 2, 3, own=SOURCE, packets=400)
    for link in (2, 3):
        tell(source, link, m.Complaint([name(1)]))
    return source


def is_served(source, link, now):
    request = m.Request(1, 0, [unit_kernel(source.layout.code(0), 0)], (), False)
    return bool(of(a.Upload, tell(source, link, request, now)))


def test_the_source_rations_a_suspect_while_others_draw():
    source = source_with_a_suspect()
    served = [is_served(source, 2, 0) and is_served(source, 1, 0) for _ in range(96)]
    assert sum(served) == 3
    assert of(m.Refuse, tell(source, 1, m.SeedRequest(2, [1], 2))) == [m.Refuse(2, 2)]


def test_a_suspect_is_served_once_the_others_pause_or_an_accuser_leaves():
    source = source_with_a_suspect()
    assert is_served(source, 2, 0)
    assert not is_served(source, 1, 0.5)
    assert is_served(source, 1, 1.5)
    assert is_served(source, 2, 2)
    source.handle_closed(3, 2)
    assert is_served(source, 1, 2)


@pytest.mark.parametrize(("whole", "wanted"), [((), True), ((0, 1), False)])
def test_a_generation_is_wanted_until_every_neighbour_has_it(whole, wanted):
    peer = peer_with(1, 2)
    tell(peer, 1, m.Have((), (0, 1)))
    tell(peer, 2, m.Have((), whole))
    assert peer.is_wanted(0) == wanted


@pytest.mark.parametrize(
    "messages",
    [
        [m.Have([(0, bytes(20), False)], ())] * 33,
        [m.Have([(generation, b"k", False)], ()) for generation in range(m.MAX_OPEN + 1)],
        [m.Have([(0, b"odd", False)], ())],
        [m.Refuse(1, 1)],
    ],
)
def test_a_neighbour_past_a_limit_loses_its_link(messages):
    peer = peer_with(1, 2, packets=32 * 200)
    if len(messages) > 1:
        peer.picker.open.clear()
    actions = [action for message in messages for action in tell(peer, 1, message)]
    assert [each.link for each in of(a.Close, actions)] == [1]
    assert list(peer.neighbours) == [2]


@pytest.mark.parametrize(
    "signed_hash",
    [
        m.SignedHash(0, 5, bytes(32), 0, b"f" * 64),
        m.SignedHash(0, 1 << 30, bytes(32), 0, b"g" * 64),
        m.SignedHash(999, 5, bytes(32), 0, b"g" * 64),
    ],
)
def test_a_signed_hash_that_is_forged_or_outgrows_the_window_is_not_passed_on(signed_hash):
    peer = peer_with(1, 2, kind=Kind.STREAM)
    assert not of(m.SignedHash, tell(peer, 1, signed_hash))
    assert not peer.layout.hashes
    tell(peer, 2, m.SignedHash(0, 5, bytes(32), 0, b"g" * 64))
    assert list(peer.layout.hashes) == [0]


def test_neighbours_and_contacts_stay_bounded():
    peer = peer_with()
    for link in range(1, 200):
        peer.handle_link(
            link, name(link), HELLO._replace(addresses=(("host", link),), need=link % 3), None, link
        )
    assert 6 <= len(peer.neighbours) <= 14
    assert len(peer._membership) == MAX_BOOK


def test_a_silent_neighbour_is_dropped():
    peer = peer_with(1, 2)
    tell(peer, 2, m.Ping(0), SILENCE_SECONDS - 1)
    peer.poll(SILENCE_SECONDS + 1)
    assert list(peer.neighbours) == [2]


def test_an_urgent_generation_of_short_packets_is_asked_for_in_a_gap_that_seed_requests_would_fill():
    symbol, last = 256 << 10, 40
    plan = Plan(Kind.FILES, SOURCE, symbol, content_size=last * 16 * symbol + 100_000, generation_size=16)
    peer = Peer(plan, Membership(OWN, Random(0)), Random(0), 0, authentic=bool)
    peer.handle_stored()
    peer.handle_link(1, SOURCE, HELLO, None, 0)
    peer.neighbours[1].pipeline.window = 2.6 * symbol
    (seeds,) = of(m.SeedRequest, peer.poll(0))
    peer.prioritise(last, 0)
    peer.neighbours[1].pipeline.window = 2.6 * symbol
    peer.neighbours[1].pipeline.settle(peer.neighbours[1].pipeline.requests[seeds.request_id], 1)
    assert {request.generation for request in of(m.Request, peer.poll(0))} == {last}
