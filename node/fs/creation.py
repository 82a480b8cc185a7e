"""Writing staged files. Each has its sent mtime from its first write on, so another program's write shows."""

import os
import time
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

from ..metadata.entries import Entries
from ..tasks import DiskCalls
from . import modes, survey

DATES_OPEN_FILES = os.utime in os.supports_fd

_COARSEST_NS = 2_000_000_000  # FAT's times


def create_files(
    root: bytes, entries: Entries, files: Sequence[tuple[int, int, int]], data: memoryview, *, mirrors: bool
) -> Iterator[tuple[int, int, int]]:
    """Make new files, each given as an entry with a start and stop in `data`. Yields those left to the caller.

    Without the extension that is all of them.
    """
    if not survey.NATIVE:
        yield from files
        return
    from . import _bulk

    staged = {sent: modes.for_staged_file(sent) for sent in {entries.modes[index] for index, _, _ in files}}
    for first in range(0, len(files), survey.BATCH_ENTRIES):
        batch, done = files[first : first + survey.BATCH_ENTRIES], 0
        rows = (
            (
                index,
                start,
                stop,
                (mode := staged[entries.modes[index]]),
                mode * mirrors,
                entries.mtimes[index],
            )
            for index, start, stop in batch
        )
        table = array("q", chain.from_iterable(rows))
        while (done := _bulk.create(root, *survey.tree_columns(entries), table, data, done)) < len(batch):
            yield batch[done]
            done += 1
        DiskCalls.count += 1


def set_mtime(descriptor: int, mtime_ns: int) -> None:
    """The commit tries again, and says if it cannot."""
    if DATES_OPEN_FILES:
        with suppress(OSError, OverflowError):
            os.utime(descriptor, ns=(time.time_ns(), mtime_ns))


def is_dated(found_ns: int, given_ns: int) -> bool:
    """Whether a file has the time that it was given, which a file system may have rounded down."""
    return found_ns == given_ns or (not found_ns % 100 and 0 < given_ns - found_ns < _COARSEST_NS)


def was_written_since(status: os.stat_result, mtime_ns: int) -> bool:
    return DATES_OPEN_FILES and not is_dated(status.st_mtime_ns, mtime_ns)
