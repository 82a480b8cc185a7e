from collections import Counter
from random import Random

import pytest

from shiftcast.overlay.layout import Kind, Layout, Plan
from shiftcast.overlay.membership.view import Membership
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.transfer import deltas
from shiftcast.overlay.transfer.component import PeerContext
from shiftcast.overlay.transfer.deltas import Deltas, Key, cut
from shiftcast.overlay.transfer.demand import next_needed
from shiftcast.overlay.transfer.neighbour import Neighbour
from shiftcast.overlay.wire import messages as m

LAYOUT = Layout(Plan(Kind.FILES, bytes(16), 1024, content_size=128 * 1024, generation_size=1))
KEYS = [Key(1, generation) for generation in range(128)]
SIGNATURE = b"s" * 64


def body(key):
    return bytes([key.generation]) * 40_000


def is_signed(part):
    return part.signature == SIGNATURE


class Swarm:
    """Peer 0 is the source. A link has the number of the peer at its far end."""

    def __init__(self, edges, uplinks):
        self.now, self.uplinks, self.mute, self.served = 0.0, uplinks, set(), Counter()
        self.actions = {n: [] for edge in edges for n in edge}
        self.peers = {n: self._deltas(n) for n in self.actions}
        self.seen = {}
        for near, far in (*edges, *(edge[::-1] for edge in edges)):
            self.seen[near, far] = Neighbour(
                far, m.Contact(bytes([far]) * 16, ()), LAYOUT, relay=False, now=0
            )
            self.seen[near, far].capabilities = m.CAPABILITIES
            self.peers[near].join(self.seen[near, far], 0)

    def _deltas(self, n):
        context = PeerContext(LAYOUT, {}, Random(0), is_signed, not n, False, None, None, self.actions[n])
        return Deltas(context, lambda: self.seen.get((n, self.uplinks.get(n))))

    def step(self):
        self.now += 0.05
        source, posted = self.peers[0], []
        while source.to_make:
            key = source.to_make.popleft()
            source.settle(key, [part._replace(signature=SIGNATURE) for part in cut(key, body(key))])
        for n, peer in self.peers.items():
            peer.poll(self.now)
            sent = [*self.actions[n], *iter(lambda peer=peer: peer.next_part(lambda _: True), None)]
            self.actions[n].clear()
            posted += [(n, far, said) for far, said in sent if n not in self.mute and (n, far) in self.seen]
        for near, far, said in posted:
            self.served[near] += isinstance(said, m.Delta) and not said.number
            self.peers[far].handle(self.seen[far, near], m.decode(m.encode(said)), self.now)

    def cut_off(self, n):
        for near, far in [edge for edge in self.seen if n in edge]:
            self.peers[near].leave(self.seen.pop((near, far)), self.now)

    def want(self, n, keys=KEYS):
        for key in Random(n).sample(keys, len(keys)):
            self.peers[n].want(key, self.now)

    def results(self, n, keys=KEYS):
        while len(self.peers[n].arrived) < len(keys):
            self.step()
            assert self.now < 60
        return [self.peers[n].arrived[key] for key in keys]


def test_the_source_sends_each_delta_little_more_than_once():
    swarm = Swarm([(a, b) for b in range(7) for a in range(b)], dict.fromkeys(range(1, 7), 0))
    for n in range(1, 7):
        swarm.want(n)
    assert all(swarm.results(n) == list(map(body, KEYS)) for n in range(1, 7))
    assert 128 <= swarm.served[0] < 1.6 * 128


@pytest.mark.parametrize("cache_bytes", [deltas.CACHE_BYTES, 100_000])
def test_uplinks_fetch_for_those_behind_them(monkeypatch, cache_bytes):
    monkeypatch.setattr(deltas, "CACHE_BYTES", cache_bytes)
    swarm = Swarm([(0, 1), (1, 2), (2, 3), (1, 4), (3, 4)], {1: 0, 2: 1, 3: 2, 4: 1})
    for n in (3, 4):
        swarm.want(n)
    assert swarm.results(3) == swarm.results(4) == list(map(body, KEYS))
    assert swarm.now < deltas.PART_TIMEOUT_SECONDS


@pytest.mark.parametrize("fate", ["leaves", "freezes"])
def test_what_a_neighbour_announced_and_does_not_send_comes_from_the_uplink(fate):
    swarm = Swarm([(0, 1), (0, 2), (1, 2)], {1: 0, 2: 0})
    swarm.want(1)
    swarm.results(1)
    swarm.step()
    swarm.want(2)
    swarm.step()
    swarm.cut_off(1) if fate == "leaves" else swarm.mute.add(1)
    assert swarm.results(2) == list(map(body, KEYS))


@pytest.mark.parametrize("uplinks", [{}, {1: 2, 2: 1}], ids=["no route", "a circle"])
def test_without_a_way_to_the_source_the_wait_ends(uplinks):
    swarm = Swarm([(0, 3), (1, 2)], uplinks)
    swarm.want(1, KEYS[:3])
    assert swarm.results(1, KEYS[:3]) == [None] * 3


def test_requests_that_wait_in_a_circle_are_made_again_when_an_uplink_changes():
    swarm = Swarm([(0, 1), (1, 2)], {1: 2, 2: 1})
    for n in (1, 2):
        swarm.want(n, KEYS[:3])
    swarm.step()
    swarm.uplinks[1] = 0
    assert swarm.results(1, KEYS[:3]) == swarm.results(2, KEYS[:3]) == list(map(body, KEYS[:3]))
    assert swarm.now < deltas.ROUTE_TIMEOUT_SECONDS


def test_a_peer_that_went_by_a_stale_route_asks_the_source_once_it_is_back():
    plan = LAYOUT.plan
    hello = m.Hello(m.VERSION, (), 0, False, False, m.CAPABILITIES)
    peer = Peer(plan, Membership(b"a" * 16, Random(0)), Random(0), 0, authentic=bool)

    def asked():
        return [each.link for each in peer.poll(0) if isinstance(getattr(each, "message", 0), m.WantDelta)]

    peer.handle_link(1, b"b" * 16, hello, None, 0)
    peer.handle_message(1, m.Hops(1), 0)  # it has not said yet that it has lost the source too
    peer.deltas.want(KEYS[0], 0)
    assert asked() == [1]
    peer.handle_link(2, plan.source, hello, None, 0)
    assert asked() == [2]


def test_a_relay_fetches_no_content_for_a_neighbour_while_it_rebuilds():
    swarm = Swarm([(0, 1), (1, 2)], {1: 0, 2: 1})
    swarm.want(2)
    swarm.results(2)
    relay, neighbours = swarm.peers[1], [swarm.seen[1, 2]]
    relay.tick(swarm.now)
    assert next_needed(neighbours, 2) == []
    relay.tick(swarm.now + 1)
    assert next_needed(neighbours, 2) == [0, 1]


def test_a_forged_part_is_a_violation():
    swarm = Swarm([(0, 1)], {1: 0})
    swarm.want(1, KEYS[:1])
    swarm.step()
    with pytest.raises(m.Violation, match="forged"):
        swarm.peers[1].handle(swarm.seen[1, 0], cut(KEYS[0], b"x")[0]._replace(signature=b"f" * 64), 0)


def test_a_neighbour_can_make_the_source_work_only_so_far_ahead():
    swarm = Swarm([(0, 1)], {})
    for kind, generation in [(9, 0), (1, 128), *KEYS]:
        swarm.peers[0].handle(swarm.seen[0, 1], m.WantDelta(kind, generation, True), 0)
    assert list(swarm.peers[0].to_make) == KEYS[: deltas.MAX_WAITING]
    assert len(swarm.actions[0]) == 130 - deltas.MAX_WAITING
