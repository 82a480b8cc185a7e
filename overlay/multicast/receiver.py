"""Multicast as a `Peer` sees it: the group's notice to pass on, and complete generations that nobody vouches for."""

from collections.abc import Sequence
from math import inf
from typing import TYPE_CHECKING

from ..actions import Published
from ..layout import Kind
from ..transfer.component import Component, PeerContext
from ..transfer.exchange import Exchange
from ..transfer.neighbour import Neighbour
from ..wire.messages import ENDLESS, Group, SignedHash, Violation
from ..wire.schema import Buffer

if TYPE_CHECKING:
    from ..live.mesh import Mesh
    from .listener import Wants

BUSY_BYTES, MAX_WAITING_BYTES = 32 << 20, 96 << 20  # of generations that wait for their hash or for the disk
WAIT_SECONDS = 5.0  # for its hash, or for the window to reach it; then the generation is thrown away
SETTLING_SECONDS = 1.5  # for which a listener puts off dialling, and up to twice as many more
_LENGTH_BYTES = 2


def with_hash(signed_hash: SignedHash, data: Buffer) -> bytes:
    """A live generation as it is multicast. Its hash travels with it, as in the mesh."""
    from .wire import LIVE_HEAD

    head = LIVE_HEAD.encode(signed_hash)
    return len(head).to_bytes(_LENGTH_BYTES) + head + data


class MulticastReceiver(Component):
    def __init__(self, context: PeerContext, exchange: Exchange, mesh: "Mesh | None") -> None:
        self.handlers = {Group: lambda sender, group, now: self.publish(group, now, sender)}
        self.group: Group | None = None
        self.settled_at = inf  # when `most_dials` stops holding the peer back; inf while it does not
        self._exchange = exchange
        self._mesh = mesh
        self._picker = exchange.picker
        self._context = context
        self._listens = False
        self._waiting: dict[int, tuple[memoryview, float]] = {}

    @property
    def is_spoiled(self) -> bool:
        """Something that came by multicast was wrong. Any member could have sent it, so nobody is blamed."""
        return self._context.counters.spoiled > 0

    @property
    def wants(self) -> "Wants":
        from . import runs
        from .listener import Wants
        from .wire import MAX_RUNS

        picker, layout = self._picker, self._picker.layout
        start = self._mesh.window.start if self._mesh else picker.start
        if layout.plan.kind == Kind.FILES:
            stop = layout.end if picker.ready else layout.manifest_generations
        else:
            stop = layout.end - 1 if layout.ended else ENDLESS
        first = max(layout.first, start or 0)
        held = picker.complete.edges
        lacking = runs.without(
            (first, stop), held[: 4 * MAX_RUNS], *((each, each + 1) for each in self._backlog)
        )
        return Wants(lacking.edges, min(picker.stop, picker.barrier), self._backlog_bytes > BUSY_BYTES)

    def listen(self) -> None:
        """Whoever drives the peer will join each `Group` that is published, and call `defer`."""
        self._listens = True

    def greet(self, neighbour: Neighbour) -> None:
        if self.group:
            self._context.send(neighbour, self.group)

    def tick(self, now: float) -> None:
        if now >= self.settled_at:
            self.settled_at = inf

    def most_dials(self, *, has_route: bool) -> int | None:
        """A listener needs a route to the source, and no more yet. A room's handshakes would delay its start."""
        if self.settled_at == inf:
            return None
        return 0 if has_route else 1

    def publish(self, group: Group, now: float, sender: Neighbour | None = None) -> None:
        if self.group and group.serial <= self.group.serial:
            return
        if sender and not self._context.authentic(group):
            raise Violation("it sent a forged multicast group")
        self.group = group
        self._context.broadcast(group, sender)
        if self._listens and not self.is_spoiled:
            self._context.actions.append(Published(group))
            self.settled_at = now + SETTLING_SECONDS * self._context.rng.uniform(1, 3)
            self.defer((0, ENDLESS))

    def defer(self, edges: Sequence[int]) -> None:
        """Ask the swarm for none of these generations, until the next call."""
        from . import runs

        if not (deferred := runs.union(edges)).edges and self.settled_at < inf:
            self.settled_at = -inf
        if self._mesh:
            self._mesh.set_multicast(ENDLESS - 1 in deferred)
        else:
            self._exchange.defer(deferred)

    def take(self, generation: int, data: memoryview, now: float) -> None:
        """`data` may have padding after it."""
        if self._mesh:
            self._take_live(self._mesh, data, now)
        elif self._backlog_bytes < MAX_WAITING_BYTES:
            self._waiting[generation] = data, now

    def poll(self, now: float) -> None:
        picker, layout = self._picker, self._picker.layout
        for generation, (data, came_at) in list(self._waiting.items()):
            if generation in picker.complete or generation < picker.start or now - came_at > WAIT_SECONDS:
                del self._waiting[generation]
            elif generation < min(picker.stop, picker.barrier, picker.hashed) and layout.size(generation):
                del self._waiting[generation]
                self._exchange.adopt(generation, data, now)

    @property
    def _backlog(self) -> list[int]:
        return [*self._waiting, *(each for each, partial in self._picker.open.items() if partial.full)]

    @property
    def _backlog_bytes(self) -> int:
        checking = (each.code.generation_bytes for each in self._picker.open.values() if each.full)
        return sum(checking) + sum(len(data) for data, _ in self._waiting.values())

    def _take_live(self, mesh: "Mesh", data: memoryview, now: float) -> None:
        from .wire import LIVE_HEAD

        counters, start = self._context.counters, _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])
        try:
            head = LIVE_HEAD.decode(data[_LENGTH_BYTES:start])
        except Violation:
            head = None
        if head and mesh.take_complete(head, bytes(data[start : start + head.size]), now):
            counters.by_multicast += head.size
        else:
            counters.spoiled += 1
