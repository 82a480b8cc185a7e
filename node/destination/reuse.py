"""Bytes that need no fetching: the files of older stages, and generations that lie here at the right offsets."""

import os
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain

from ..delta.index import Bases, BasisIndex
from ..fs import disk
from ..fs.progress import ProgressCounter
from ..metadata.entries import Entries
from ..metadata.flags import without
from .compare import REPLACED, Comparison
from .extraneous import Extraneous
from .plan import UpdatePlan
from .stage import CHANNEL_NOTE, Stage
from .store import StageStore

_SAMPLING = 16  # after so many misses in an earlier version, only one generation in so many is tried


def draw_on_stages(
    store: StageStore, basis: BasisIndex, others: Iterable[Stage], counter: ProgressCounter
) -> list[Stage]:
    """Take over and remove older versions of this download. Returns the unrelated ones, which go into `basis`."""
    unrelated, channel = [], store.stage.read_note(CHANNEL_NOTE)
    for other in others:
        old = other.load()
        with suppress(OSError):  # what cannot be reused is fetched
            if other.is_superseded(old, store.manifest, channel) and other.try_lock():
                try:
                    if old:
                        _take_files(store, basis, other, old.entries, counter)
                finally:
                    other.remove()
            elif old:
                unrelated.append(other)
                basis.add_stage(other.tree, old.entries, counter)
    return unrelated


def _take_files(
    store: StageStore, basis: BasisIndex, other: Stage, old: Entries, counter: ProgressCounter
) -> None:
    """Each goes to the entry with its bytes, or else to the one with its path, which may share some."""
    entries, missing, rest = store.manifest.entries, basis.missing_by_digest(), {}
    for takers in missing.values():
        takers[:] = [index for index in reversed(takers) if not store.has_bytes[index]]
    for old_index, size in other.tidy(old):
        counter.heartbeat(old_index)
        takers, path = missing.get(old.digest(old_index), []), old.path(old_index)
        if takers and entries.sizes[takers[-1]] == old.sizes[old_index]:
            store.take(other.tree + path, takers.pop(), size)
        else:
            rest[path] = size
    for index in basis.missing if rest else ():
        if (path := entries.path(index)) in rest and not (store.has_bytes[index] or index in entries.holes):
            os.truncate(other.tree + path, min(disk.lstat(other.tree + path).st_size, entries.sizes[index]))
            store.take(other.tree + path, index, min(rest[path], entries.sizes[index]))


def draw_on_files(
    comparison: Comparison, basis: BasisIndex, plan: UpdatePlan | None, counter: ProgressCounter
) -> None:
    """A mirror's `plan` has listed the extraneous files already."""

    def extraneous() -> list[bytes]:
        return [each.path for each in (plan.extraneous if plan else Extraneous(comparison)).found]

    replaced = [comparison.final(i) for i, _ in comparison.arrivals() if comparison.actions[i] == REPLACED]
    basis.add_files(comparison.policy.reuse, replaced, extraneous, counter)


def recover(store: StageStore, basis: BasisIndex, counter: ProgressCounter) -> None:
    """Find the generations that are complete. Those that lie outside the stage are copied into it."""
    manifest, choices = store.manifest, basis.at_same_offsets()
    arriving = store.comparison.arriving()
    sourceless = without(arriving, store.has_bytes)
    for index in chain.from_iterable(choices):
        sourceless[index] = 0
    needed, hopeless = manifest.generations_of_all(arriving), manifest.generations_of_all(sourceless)
    store.mark_complete(each for each in range(manifest.generations) if each not in needed)
    candidates = sorted(needed - hopeless)
    counter.total += sum(map(manifest.generation_length, candidates))
    buffer = memoryview(bytearray(manifest.generation_bytes if candidates else 0))
    misses: Counter[int | None] = Counter()  # in a row, in each file whose bytes may have moved
    for generation in candidates:
        view = buffer[: manifest.generation_length(generation)]
        files = list({extent.entry for extent in manifest.extents(generation)})
        is_guess = len(files) == 1 and not store.has_bytes[files[0]] and basis.may_have_moved(files[0])
        guessed = files[0] if is_guess else None
        is_tried = not is_guess or misses[guessed] < _SAMPLING or not generation % _SAMPLING
        is_found = is_tried and _recover_one(store, generation, view, files, choices)
        misses[guessed] = 0 if is_found else misses[guessed] + 1
        counter.advance(len(view))


def _recover_one(
    store: StageStore, generation: int, view: memoryview, files: list[int], choices: list[Bases]
) -> bool:
    """Each try reads some files from their bases, and the others from where the store has them."""
    missing = [index for index in files if not store.is_kept(index)]
    absent = {
        index: next(bases[index] for bases in choices if index in bases)
        for index in missing
        if not store.has_bytes[index]
    }
    tried: list[Bases] = []
    for bases in ({}, *choices):
        if (choice := absent | {index: bases[index] for index in missing if index in bases}) not in tried:
            tried.append(choice)
            if store.recover(generation, view, choice):
                return True
    return False
