"""Any message that the wire format lets through, and a peer to bear them. `rng` is a `Random`, or a fuzzer."""

import gc
import sys
from dataclasses import replace
from random import Random
from types import FunctionType, ModuleType
from typing import Literal, get_args, get_origin

from shiftcast.overlay import actions as a
from shiftcast.overlay.layout import NO_FEATURES, Feature, Kind, Plan
from shiftcast.overlay.membership.view import Membership
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire import messages as m
from shiftcast.overlay.wire.schema import Added, Records

SOURCE, SYMBOL, LINKS = bytes(16), 1024, 4
SIGNATURE = b"g" * 64


def value(rng, kind):
    """Mostly small, so that it means something to the peer, and now and then at its limit."""
    if isinstance(kind, Added):
        return value(rng, kind.type)
    if isinstance(kind, Records):
        fields = kind.fields.values()
        return [tuple(value(rng, each) for each in fields) for _ in range(_length(rng, 0, kind.most))]
    if kind is bool:
        return bool(rng.randint(0, 1))
    if get_origin(kind) is Literal:
        return rng.choice(get_args(kind))
    if get_origin(kind) is tuple:
        return tuple(value(rng, each) for each in get_args(kind))
    base, limits = get_args(kind)
    if base is int:
        return rng.randint(limits.ge, min(limits.le, limits.ge + rng.choice((3, 3, 300, limits.le))))
    length = _length(rng, limits.min_length, limits.max_length)
    if base is bytes:
        return SIGNATURE if length == 64 else rng.choice((rng.randbytes, bytes))(length)
    return "x" * length if base is str else [value(rng, get_args(base)[0]) for _ in range(length)]


def _length(rng, least, most):
    return min(most, least + (rng.randint(0, 300) if rng.randint(0, 15) == 15 else rng.randint(0, 3)))


def message(rng):
    kind, fields = rng.choice(list(m.SCHEMA._table.values()))
    return kind(**{name: value(rng, field) for name, field in fields.items()})


class Target:
    """A peer whose neighbours say anything, and come straight back when they are dropped."""

    def __init__(self, kind, *, source, bulk=False):
        size = 9 * SYMBOL * (kind == Kind.FILES)
        plan = Plan(kind, SOURCE, SYMBOL, content_size=size, receivers=1, generation_size=3)
        if bulk:  # standing requests come into play
            plan = Plan(kind, SOURCE, 256 << 10, content_size=60 * 3 * (256 << 10), generation_size=3)
        if source:  # so that it takes requests for encodings
            plan = replace(
                plan, features=Feature.COMPRESSED * (not bulk and kind == Kind.FILES) | NO_FEATURES
            )
        membership = Membership(SOURCE if source else b"o" * 16, Random(0))
        self.peer = Peer(plan, membership, Random(0), 0, authentic=lambda signed: not source, site="ours")
        self.peer.handle_stored()
        self.now = 0.0
        self._links = 0
        self._requests = []

    def step(self, rng):
        peer = self.peer
        self.now += rng.choice((0.001, 0.001, 0.3))
        if len(peer.neighbours) < LINKS:
            self._links += 1
            name = rng.choice((SOURCE, self._links.to_bytes(16)))
            hello = m.Hello(m.VERSION, (), 0, False, False, m.CAPABILITIES)
            hello = hello._replace(site=rng.choice(("", "", "ours", "theirs")))
            peer.handle_link(self._links, name, hello, None, self.now, rng.choice((None, 0.001, 0.1)))
        if self._requests and rng.randint(0, 1):
            link, request = self._requests.pop()
            said = m.Data(request.request_id, request.generation, request.kernels[0], bytes(SYMBOL))
        else:
            link, said = rng.choice([*peer.neighbours] or [0]), message(rng)
        try:
            peer.handle_message(link, m.decode(m.encode(said)), self.now)
        except m.Violation:
            peer.handle_closed(link, self.now)
        for action in peer.poll(self.now):
            if isinstance(action, a.Send):
                m.decode(m.encode(action.message))  # nothing that it is told makes it break the protocol
                if isinstance(action.message, m.Request):
                    self._requests.append((action.link, action.message))
            elif isinstance(action, a.Dial):
                peer.handle_dial_failed(action.contact, self.now)


def memory(root):
    """Bytes in all the objects that can be reached from `root`."""
    seen, waiting, total = set(), [root], 0
    while waiting:
        each = waiting.pop()
        if id(each) not in seen and not isinstance(each, type | FunctionType | ModuleType):
            seen.add(id(each))
            total += sys.getsizeof(each)
            waiting += gc.get_referents(each)
    return total
