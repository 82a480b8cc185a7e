"""Spreads deltas: chunk lists and patches, which the source makes and signs only when it is asked.

A peer asks a neighbour that has announced the delta, and otherwise its uplink, which fetches it in turn. A peer
announces a delta as soon as it has asked the source for it, so the source sends each about once. Waits lead to the
source in one hop, or along the uplinks. Those can form a circle while routes settle, so a new uplink is asked again.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from math import inf
from typing import NamedTuple

from ..layout import Kind
from ..ranges import Ranges
from ..wire import messages as m
from .component import Component, PeerContext
from .neighbour import Neighbour

WINDOW = 16  # deltas asked for and still to come
MAX_WAITING = 2 * WINDOW  # that one neighbour may wait for
MAX_FETCHES = 64 * WINDOW
CACHE_BYTES = 64 << 20
PART_TIMEOUT_SECONDS = 15.0  # without a part, from a neighbour that was asked
ROUTE_TIMEOUT_SECONDS = 3.0  # without an uplink
REBUILDING_SECONDS = 0.5  # after its last delta, a neighbour is taken to want packets again
_PART_OVERHEAD_BYTES = 256


class DeltaKind(IntEnum):
    CHUNKS = 0
    PATCH = 1
    MANIFEST = 2  # a patch against the last one that was sent from the same paths; its generation is 0


class Key(NamedTuple):
    kind: int
    generation: int


@dataclass(eq=False)
class _Partner:
    """A neighbour that understands deltas."""

    neighbour: Neighbour
    announced: list[Ranges] = field(default_factory=lambda: [Ranges() for _ in DeltaKind])
    outbox: deque[deque[m.Delta]] = field(default_factory=deque)
    waiting: dict[Key, bool] = field(default_factory=dict)  # true if we are its uplink
    asked: set[Key] = field(default_factory=set)
    moved_at: float = 0.0
    stalled: bool = False
    served_at: float = -inf  # when it last had deltas to wait for


@dataclass
class _Fetch:
    since: float
    own: bool = False
    supplier: _Partner | None = None
    onward: bool = False  # the supplier is our uplink, so its refusal is final
    parts: list[m.Delta] = field(default_factory=list)


class Deltas(Component):
    """A receiver calls `want`, and pops the key from `arrived`, where None means that there is none to be had.

    The source pops keys from `to_make`, and answers each with `settle`. Every peer drains `next_part`.
    """

    def __init__(self, context: PeerContext, uplink: Callable[[], Neighbour | None]) -> None:
        self.handlers = dict.fromkeys((m.HaveDeltas, m.WantDelta, m.Delta, m.NoDelta), self.handle)
        self.arrived: dict[Key, bytes | None] = {}
        self.to_make: deque[Key] = deque()
        self._context = context
        self._uplink = uplink
        self._partners: dict[int, _Partner] = {}  # by link, the longest unserved first
        self._fetches: dict[Key, _Fetch] = {}
        self._cache: OrderedDict[Key, Sequence[m.Delta]] = OrderedDict()
        self._cached_bytes = 0
        self._news: list[Key] = []

    @property
    def is_sending(self) -> bool:
        return any(each.outbox for each in self._partners.values())

    def join(self, neighbour: Neighbour, now: float) -> None:
        if neighbour.capabilities & m.Capability.DELTAS and self._context.layout.plan.kind == Kind.FILES:
            self._partners[neighbour.link] = partner = _Partner(neighbour)
            self._announce(self._cache, [partner])

    def leave(self, neighbour: Neighbour, now: float) -> None:
        if partner := self._partners.pop(neighbour.link, None):
            for key in sorted(partner.asked):
                self._release(key)

    def want(self, key: Key, now: float) -> None:
        if parts := self._cache.get(key):
            self.arrived[key] = _joined(parts)
        else:
            self._fetches.setdefault(key, _Fetch(now)).own = True

    def settle(self, key: Key, parts: Sequence[m.Delta]) -> None:
        """With no parts, it cannot be had."""
        self._release(key, waiters=False)
        if self._fetches.pop(key).own:
            self.arrived[key] = _joined(parts) if parts else None
        if parts:
            self._keep(key, parts)
        for partner in self._partners.values():
            if partner.waiting.pop(key, None) is not None:
                self._answer(partner, key, parts)

    def next_part(self, is_writable: Callable[[int], bool]) -> tuple[int, m.Delta] | None:
        """A link and what to send on it, taking the links in turn."""
        for link, partner in self._partners.items():
            if partner.outbox and is_writable(link):
                part = partner.outbox[0].popleft()
                if not partner.outbox[0]:
                    partner.outbox.popleft()
                self._partners[link] = self._partners.pop(link)
                return link, part
        return None

    def handle(
        self, neighbour: Neighbour, message: m.HaveDeltas | m.WantDelta | m.Delta | m.NoDelta, now: float
    ) -> None:
        if not (partner := self._partners.get(neighbour.link)) or message.kind >= len(DeltaKind):
            if isinstance(message, m.WantDelta):  # perhaps for a kind of a later release
                self._context.send(neighbour, m.NoDelta(message.kind, message.generation))
            return
        if isinstance(message, m.HaveDeltas):
            if len(message.edges) % 2:
                raise m.Violation("it announced a bad run of deltas")
            neighbour.extend(partner.announced[message.kind], message.edges)
            return
        key = Key(message.kind, message.generation)
        if isinstance(message, m.WantDelta):
            neighbour.is_rebuilding, partner.served_at = True, now
            self._on_want(partner, key, message.onward, now)
        elif key not in partner.asked:  # we have stopped waiting for it
            return
        elif isinstance(message, m.Delta):
            self._on_part(partner, key, message, now)
        else:
            partner.announced[key.kind].remove(key.generation, key.generation + 1)
            self._fail(key)

    def poll(self, now: float) -> None:
        if not self._context.is_source and self._fetches:
            for partner in self._partners.values():
                if partner.asked and now - partner.moved_at > PART_TIMEOUT_SECONDS:
                    partner.stalled = True
                    for key in sorted(partner.asked):
                        self._fail(key)
            self._request(self._uplink(), now)
        if self._news:
            self._announce(self._news, self._partners.values())
            self._news = []

    def tick(self, now: float) -> None:
        for partner in self._partners.values():
            if partner.waiting or partner.outbox:
                partner.served_at = now
            partner.neighbour.is_rebuilding = now - partner.served_at <= REBUILDING_SECONDS

    def _request(self, uplink: Neighbour | None, now: float) -> None:
        partners, upstream = self._partners.values(), uplink and self._partners.get(uplink.link)
        for key, fetch in self._fetches.items() if upstream else ():
            if fetch.onward and fetch.supplier not in (None, upstream) and not fetch.parts:
                self._release(key)
        room = WINDOW - sum(len(each.asked) for each in partners)
        for key, fetch in [each for each in self._fetches.items() if not each[1].supplier][: max(0, room)]:
            holders = (each for each in partners if not each.stalled and key[1] in each.announced[key[0]])
            if supplier := min(holders, key=lambda each: len(each.asked), default=upstream):
                fetch.supplier, fetch.onward = supplier, supplier is upstream
                if not supplier.asked:
                    supplier.moved_at = now
                supplier.asked.add(key)
                self._context.send(supplier.neighbour, m.WantDelta(*key, fetch.onward))
                if supplier.neighbour.is_source:
                    self._news.append(key)
            # A finished neighbour that knows no way to the source has outlived it.
            elif (
                uplink
                or now - fetch.since > ROUTE_TIMEOUT_SECONDS
                or any(p.neighbour.finished for p in partners)
            ):
                self.settle(key, ())

    def _on_want(self, partner: _Partner, key: Key, onward: bool, now: float) -> None:
        layout, fetch = self._context.layout, self._fetches.get(key)
        announced_by_us = fetch and fetch.supplier and fetch.supplier.neighbour.is_source
        first = layout.manifest_generations
        exists = key.generation in (
            range(min(1, first)) if key.kind == DeltaKind.MANIFEST else range(first, layout.end)
        )
        if not exists or len(partner.waiting) + len(partner.outbox) >= MAX_WAITING:
            self._answer(partner, key, ())
        elif parts := self._cache.get(key):
            self._cache.move_to_end(key)
            self._answer(partner, key, parts)
        elif announced_by_us or (onward and (fetch or len(self._fetches) < MAX_FETCHES)):
            partner.waiting[key] = onward
            if not fetch:
                self._fetches[key] = _Fetch(now)
                if self._context.is_source:
                    self.to_make.append(key)
        else:
            self._answer(partner, key, ())

    def _on_part(self, partner: _Partner, key: Key, part: m.Delta, now: float) -> None:
        parts = self._fetches[key].parts
        if part.number != len(parts):  # the rest of an answer that we had stopped waiting for
            return
        if not self._context.authentic(part):
            raise m.Violation("it sent a forged delta")
        parts.append(part)
        partner.moved_at, partner.stalled = now, False
        self._context.counters.add_bytes(len(part.data), from_source=partner.neighbour.is_source)
        if len(parts) >= part.parts:
            self.settle(key, tuple(parts))

    def _fail(self, key: Key) -> None:
        if self._fetches[key].onward:
            self.settle(key, ())
        else:
            self._release(key)

    def _release(self, key: Key, *, waiters: bool = True) -> None:
        """Stop counting on its supplier. Neighbours that went by our announcement must look elsewhere."""
        fetch = self._fetches[key]
        if fetch.supplier:
            fetch.supplier.asked.remove(key)
        fetch.supplier, fetch.parts = None, []
        for partner in self._partners.values() if waiters else ():
            if partner.waiting.get(key) is False:
                del partner.waiting[key]
                self._answer(partner, key, ())

    def _answer(self, partner: _Partner, key: Key, parts: Sequence[m.Delta]) -> None:
        if parts:
            partner.outbox.append(deque(parts))
        else:
            self._context.send(partner.neighbour, m.NoDelta(*key))

    def _keep(self, key: Key, parts: Sequence[m.Delta]) -> None:
        self._cache[key] = parts
        self._cached_bytes += _size(parts)
        while self._cached_bytes > CACHE_BYTES:
            self._cached_bytes -= _size(self._cache.popitem(last=False)[1])
        self._news.append(key)

    def _announce(self, keys: Iterable[Key], partners: Iterable[_Partner]) -> None:
        if self._context.is_source:  # it is everybody's last resort
            return
        for kind in DeltaKind:
            held = Ranges()
            held.update((key.generation, key.generation + 1) for key in keys if key.kind == kind)
            for partner in partners if held.edges else ():
                if not partner.neighbour.is_source:
                    message = m.HaveDeltas(int(kind), held.edges[-m.MAX_EDGES :])
                    self._context.send(partner.neighbour, message)


def cut(key: Key, data: bytes) -> list[m.Delta]:
    """Its parts, unsigned."""
    starts = range(0, max(1, len(data)), m.MAX_DELTA_PART_BYTES)
    return [
        m.Delta(*key, number, len(starts), data[start : start + m.MAX_DELTA_PART_BYTES], b"")
        for number, start in enumerate(starts)
    ]


def _joined(parts: Sequence[m.Delta]) -> bytes:
    return b"".join(part.data for part in parts)


def _size(parts: Sequence[m.Delta]) -> int:
    return sum(len(part.data) + _PART_OVERHEAD_BYTES for part in parts)
