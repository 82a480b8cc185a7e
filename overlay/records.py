"""Spreads the records that the publisher signs and that every peer needs.

A stream's hashes and an abort are small, so they are flooded. The batches of hashes that follow a draft manifest
are large, so each peer announces how many it has and pulls the rest, in order, once.
"""

from collections.abc import Callable

from .actions import Published
from .layout import Kind
from .transfer.component import Component, PeerContext
from .transfer.neighbour import Neighbour
from .wire import messages as m

BATCH_TIMEOUT_SECONDS = 1.0  # without a batch, before another neighbour is asked


class SignedRecords(Component):
    """`on_hash` is given each new hash of a stream, and `on_batch` the generation that a new batch reaches."""

    def __init__(
        self,
        context: PeerContext,
        on_hash: Callable[[m.SignedHash, bytes, float], None],
        on_batch: Callable[[int, float], None],
    ) -> None:
        self.handlers = {
            m.SignedHash: self._on_signed_hash,
            m.Abort: self._on_abort,
            m.HaveHashes: self._on_have,
            m.WantHashes: self._on_want,
            m.Hashes: self._on_hashes,
        }
        self._context = context
        self._on_hash, self._on_batch = on_hash, on_batch
        self._abort: m.Abort | None = None
        self._batches: list[m.Hashes] = []
        self._announced = 0
        self._counts: dict[Neighbour, int] = {}  # how many batches each has
        self._owed: dict[Neighbour, int] = {}  # asked for, and still to come
        self._awaited_until = 0.0

    def join(self, neighbour: Neighbour, now: float) -> None:
        for _, signed_hash in sorted(self._context.layout.hashes.items(), reverse=True):
            if self._is_flooded(signed_hash):
                self._context.send(neighbour, signed_hash)
        if self._abort:
            self._context.send(neighbour, self._abort)
        if self._batches:
            self._context.send(neighbour, m.HaveHashes(len(self._batches)))

    def leave(self, neighbour: Neighbour, now: float) -> None:
        self._counts.pop(neighbour, None)
        self._owed.pop(neighbour, None)

    def publish(
        self, record: m.SignedHash | m.Abort, now: float, sender: Neighbour | None = None, data: bytes = b""
    ) -> None:
        """Take in a record that is known to be authentic, and pass it on."""
        if not data:
            self._context.broadcast(record, sender)
        if isinstance(record, m.Abort):
            self._abort = record
            self._context.actions.append(Published(record))
        else:
            self._on_hash(record, data, now)

    def add_batch(self, batch: m.Hashes, now: float) -> None:
        """Take in the next batch, known to be authentic, and offer it to the neighbours."""
        self._context.layout.settle(batch)
        self._batches.append(batch)
        self._context.actions.append(Published(batch))
        self._on_batch(batch.until, now)

    @property
    def batch_count(self) -> int:
        return len(self._batches)

    def poll(self, now: float) -> None:
        held = len(self._batches)
        if self._announced < held:
            self._announced = held
            for neighbour in self._context.neighbours.values():
                if self._counts.get(neighbour, 0) < held:
                    self._context.send(neighbour, m.HaveHashes(held))
        if self._owed and now < self._awaited_until:
            return
        ahead = [each for each, count in self._counts.items() if count > held and each not in self._owed]
        if ahead:
            # The source's uplink is the scarcest.
            chosen = min(ahead, key=lambda each: (each.is_source, -self._counts[each], each.link))
            self._owed[chosen] = wanted = min(self._counts[chosen] - held, m.MAX_WANTED_BATCHES)
            self._awaited_until = now + BATCH_TIMEOUT_SECONDS
            self._context.send(chosen, m.WantHashes(held, wanted))

    def _is_flooded(self, signed_hash: m.SignedHash) -> bool:
        """A live stream's hashes travel in its pushes, except for the last, which has no data."""
        return self._context.layout.plan.kind != Kind.LIVE or not signed_hash.size

    def _on_signed_hash(self, neighbour: Neighbour, signed_hash: m.SignedHash, now: float) -> None:
        layout = self._context.layout
        if self._is_flooded(signed_hash) and layout.is_news(signed_hash):
            if not self._context.authentic(signed_hash) or not layout.fits(signed_hash):
                raise m.Violation("it sent a signed hash that is forged or too large")
            self.publish(signed_hash, now, neighbour)

    def _on_abort(self, neighbour: Neighbour, abort: m.Abort, now: float) -> None:
        if not self._abort:
            if not self._context.authentic(abort):
                raise m.Violation("it sent a forged abort")
            self.publish(abort, now, neighbour)

    def _on_have(self, neighbour: Neighbour, have: m.HaveHashes, now: float) -> None:
        self._counts[neighbour] = have.batches

    def _on_want(self, neighbour: Neighbour, want: m.WantHashes, now: float) -> None:
        if want.first + want.batches > len(self._batches):
            raise m.Violation("it asked for hashes that were not announced")
        for batch in self._batches[want.first : want.first + want.batches]:
            self._context.send(neighbour, batch)

    def _on_hashes(self, neighbour: Neighbour, batch: m.Hashes, now: float) -> None:
        if not (owed := self._owed.pop(neighbour, 0)):
            raise m.Violation("it sent hashes that were not asked for")
        if owed > 1:
            self._owed[neighbour] = owed - 1
        if batch.number > len(self._batches) or batch.number >= m.MAX_HASH_BATCHES + self._context.layout.end:
            raise m.Violation("it sent hashes out of turn")
        if batch.number == len(self._batches):
            if not self._context.authentic(batch):
                raise m.Violation("it sent forged hashes")
            self._awaited_until = now + BATCH_TIMEOUT_SECONDS
            self.add_batch(batch, now)
