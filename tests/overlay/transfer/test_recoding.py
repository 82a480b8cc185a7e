"""What a peer asks its neighbours for: random recodings of all that they hold."""

from random import Random

import pytest

from shiftcast.codec.span import shifted_kernel, unit_kernel
from shiftcast.overlay.actions import Send
from shiftcast.overlay.layout import Kind, Plan, features_for
from shiftcast.overlay.membership.view import Membership
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire import messages as m

SOURCE, RELAY, LINK, PACKETS = bytes(16), b"r" * 16, 1, 16
SEEDS = range(40)
any_size = pytest.mark.parametrize("symbol_size", [8 << 10, 256 << 10])


class Asker:
    def __init__(self, seed, symbol_size=8 << 10, coding=True, on_parole=False):
        plan = Plan(
            Kind.FILES,
            SOURCE,
            symbol_size,
            content_size=PACKETS * symbol_size,
            generation_size=PACKETS,
            features=features_for(coding=coding),
        )
        self.peer = Peer(plan, Membership(b"o" * 16, Random(0)), Random(seed), 0, authentic=lambda _: True)
        self.peer.handle_stored()
        self.peer.handle_link(LINK, RELAY, m.Hello(m.VERSION, (), 0, False, False), None, 0)
        if on_parole:
            self.peer._exchange._blame.alarm(0)
        self.code = self.peer.layout.code(0)
        self.units = [unit_kernel(self.code, index) for index in range(PACKETS)]

    def hears(self, message):
        """The requests that follow."""
        self.peer.handle_message(LINK, message, 0)
        sent = [action.message for action in self.peer.poll(0) if isinstance(action, Send)]
        return [each for each in sent if isinstance(each, m.Request)]

    def hears_of(self, *rows, signed=False):
        return self.hears(m.Have([(0, self.units[row], signed) for row in rows], ()))

    def receives(self, request):
        payload = bytes(self.code.payload_size)
        return [
            later
            for kernel in request.kernels
            for later in self.hears(m.Data(request.request_id, 0, kernel, payload))
        ]

    def components(self, kernel):
        bits, length = int.from_bytes(kernel, "little"), self.code.block_length
        return tuple(bits >> index * length & (1 << length) - 1 for index in range(PACKETS))

    def drains(self, requests):
        """Every kernel that it asks for, as the answers come."""
        kernels = []
        while requests:
            kernels += requests[0].kernels
            requests = requests[1:] + self.receives(requests[0])
        return kernels


@any_size
def test_a_new_packet_is_mixed_with_those_that_the_asker_has_already(symbol_size):
    recipes = set()
    for asker in (Asker(seed, symbol_size) for seed in SEEDS):
        asker.drains(asker.hears_of(0, 1))
        (request,) = asker.hears_of(2)
        (shifts,), (kernel,) = request.shifts, request.kernels
        assert shifts[2] and (shifts[0] or shifts[1])
        assert kernel == shifted_kernel(asker.code, b"".join(asker.units[:3]), shifts)
        recipes.add(shifts)
    assert all({*column} >= {1, 2, 3, 4, 5} for column in zip(*recipes, strict=True))


@any_size
def test_a_relay_with_a_whole_generation_mixes_every_packet_from_all_of_it(symbol_size):
    asker = Asker(0, symbol_size)
    kernels = [asker.components(kernel) for kernel in asker.drains(asker.hears(m.Have((), (0, 1))))]
    assert len(kernels) == PACKETS == asker.peer.counters.packets
    assert asker.peer.counters.useless == 0
    assert all(component.bit_count() <= 1 for kernel in kernels for component in kernel)
    assert min(sum(map(bool, kernel)) for kernel in kernels) > PACKETS // 2


def test_a_lone_packet_gets_a_random_shift():
    assert len({Asker(seed).hears_of(0)[0].shifts[0] for seed in SEEDS}) == 5


def test_without_coding_every_packet_is_asked_for_as_it_is():
    asker = Asker(0, coding=False)
    assert sorted(asker.drains(asker.hears_of(0, 1, 2))) == sorted(asker.units[:3])
    assert sorted(asker.drains(asker.hears(m.Have((), (0, 1))))) == sorted(asker.units[3:])


def test_on_parole_a_signed_packet_is_asked_for_as_it_is():
    asker = Asker(0, on_parole=True)
    requests = asker.hears_of(0, 1, 2, signed=True)
    assert requests and all({*request.kernels} <= {*asker.units[:3]} for request in requests)
