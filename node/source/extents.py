"""Reads the parts of many small files at a time, where their times show that they are as they were listed."""

import time
from array import array
from collections.abc import Callable, Iterable, Sequence

from ..fs.reading import clearing_gaps
from ..fs.status import COARSE_TICK_NS, is_unchanged_since
from ..metadata.content import Extent
from ..metadata.entries import Entries
from ..tasks import DiskCalls
from . import batches
from .origin import Origin

_FEW_EXTENTS = 4  # these are large, and must not be read twice
_QUICK_BATCH_EXTENTS, _WAITING_BATCH_EXTENTS = 128, 8


class ExtentReader:
    """It vouches for no file that has changed since `made_ns`. Safe to share between threads."""

    def __init__(self, entries: Entries, origin: Origin) -> None:
        self.made_ns = time.time_ns()
        self._entries = entries
        self._origin = origin
        self._batches = batches.DiskBatches()

    def fill(
        self, view: memoryview, extents: Iterable[Extent], read_one: Callable[[Extent, memoryview], bool]
    ) -> bool:
        """`read_one` gets each extent that is left in doubt, and its part of `view`. False as soon as that is."""

        def read_each(some: Sequence[Extent]) -> bool:
            return all(read_one(extent, view[extent.start : extent.stop]) for extent in some)

        def read_batch(some: Sequence[Extent]) -> bool:
            return read_each(self._read_natively(view, some) if batches.native else some)

        wanted = list(clearing_gaps(extents, view))
        if len(wanted) <= _FEW_EXTENTS or not self._origin.is_local:
            return read_each(wanted)
        step = _WAITING_BATCH_EXTENTS if self._batches.is_waiting else _QUICK_BATCH_EXTENTS
        return all(
            self._batches.map(read_batch, [wanted[at : at + step] for at in range(0, len(wanted), step)])
        )

    def _read_natively(self, view: memoryview, extents: Sequence[Extent]) -> list[Extent]:
        """Returns those that are left in doubt."""
        locate, snapshots = self._origin.locate, self._origin.snapshots
        sizes, mtimes = self._entries.sizes, self._entries.mtimes
        parts = tuple(
            (b"" if path in snapshots else locate(path), offset, start, stop, sizes[index], mtimes[index])
            for index, path, offset, start, stop in extents
        )
        ctimes = array("q")
        while rest := parts[len(ctimes) :]:
            ctimes.frombytes(batches.native.read_files(view, rest))
            DiskCalls.count += 1
        if max(ctimes) < self.made_ns - COARSE_TICK_NS:
            return []
        return [
            extent
            for extent, ctime_ns in zip(extents, ctimes, strict=True)
            if not is_unchanged_since(ctime_ns, self.made_ns)
        ]
