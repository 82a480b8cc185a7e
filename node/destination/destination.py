"""A receiver's folder: the plan for it, the stage in it, and the commit to the final names."""

import os
import time
from array import array
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from .. import events
from ..delta.index import BasisIndex
from ..delta.update import Update
from ..errors import ShiftcastError
from ..fs import disk, names
from ..fs.progress import ProgressCounter
from ..fs.volumes import Volumes
from ..metadata.flags import both, members
from ..metadata.manifest import Manifest
from ..text import printable
from . import reuse, space
from .commit import Committer
from .compare import Comparison
from .index import is_worth_an_index, save_index
from .installed import InstalledIndex
from .omissions import omission_warnings
from .plan import UpdatePlan
from .policy import Policy
from .rescue import SWAP_NOTE, rescue
from .stage import CHANNEL_NOTE, Stage
from .store import StageStore

_DRAFT_POLL_SECONDS = 0.05


class Prepared(NamedTuple):
    """A plan that is ready to be carried out. For a draft nothing could be checked or looked up: it has no `update`."""

    store: StageStore
    update: Update | None


class Destination:
    """Call `prepare`, write each missing generation to its store, `commit`, and in every case `close`."""

    def __init__(
        self,
        manifest: Manifest,
        folder: Path,
        policy: Policy,
        warn: Callable[[str], None],
        installed: InstalledIndex | None = None,
        emit: Callable[[events.Waiting], object] | None = None,
    ) -> None:
        self.manifest = manifest
        self._policy = policy
        self._installed = installed
        self._warn = warn
        self._emit = emit
        self._made_folders: list[Path] = []
        with disk.explained("save in", os.fsencode(folder)):
            self._folder = disk.as_prefix(disk.real_path(os.fsencode(folder)))
            self._volumes = Volumes(manifest.entries, self._folder)
            self._stage = Stage.of(manifest.entries, self._volumes.stage_home())
        self._has_progress = self._stage.has_tree  # until a store has counted what is in it

    def is_vacant(self) -> bool:
        """Whether nothing here could be reused, other than our own stage. Only then may a draft be prepared."""
        with disk.explained("use", self._folder):
            for path in filter(disk.try_lstat, (self._folder + name for name in self.manifest.names)):
                if not os.path.isdir(path) or not all(map(names.is_stage_name, disk.listing(path))):
                    return False
            return not self._policy.reuse and not any(self._stage.neighbours(self._volumes.tops))

    def preview(self, progress: Callable[[int, int], None]) -> UpdatePlan:
        """In place of `prepare`, for a dry run. It writes nothing, so it cannot try which names the disk holds."""
        with disk.explained("use", self._folder):
            return UpdatePlan(self._compare(names.Rules(), ProgressCounter(progress)))

    def _compare(self, rules: names.Rules, counter: ProgressCounter, clock_ns: int = 0) -> Comparison:
        names.check_names(self.manifest.entries, rules, len(self._stage.tree))
        comparison = Comparison(
            self.manifest, self._folder, self._policy, rules, counter, self._installed, clock_ns
        )
        for warning in omission_warnings(self.manifest.entries):
            self._warn(warning)
        return comparison

    def prepare(self, progress: Callable[[int, int], None]) -> Prepared:
        """Refuse what cannot be saved, take the lock, and find the generations that need no fetching.

        `progress(done, total)` counts the bytes checked on disk, and may raise to cancel.
        """
        counter = ProgressCounter(progress)
        try:
            with disk.explained("use", self._folder):
                return self._find_installed(counter) or self._prepare(counter)
        except BaseException:
            self.close()
            raise

    def _find_installed(self, counter: ProgressCounter) -> Prepared | None:
        """A version that is only published again, as by a restarted sender, needs no stage and no room."""
        installed, manifest = self._installed, self.manifest
        if not (installed and installed.rules and installed.has_installed(manifest.entries)):
            return None
        comparison = Comparison(manifest, self._folder, self._policy, installed.rules, counter, installed)
        if any(UpdatePlan(comparison).changes()):
            return None
        committer = Committer(comparison, self._stage, self._volumes, self._warn)
        committer.recheck()
        committer.align_kept()  # the times of folders make no new version
        _remember(comparison, installed)
        store = StageStore(comparison, self._stage, is_committed=True)
        return Prepared(store, Update(store, _basis_index(comparison), store.is_complete))

    def _prepare(self, counter: ProgressCounter) -> Prepared:
        stage, manifest, tops = self._stage, self.manifest, self._volumes.tops
        channel = self._installed.channel if self._installed else b""
        space.clear_leftovers(stage.neighbours(tops), manifest, self._folder, channel)
        self._claim_folder(counter)
        rescue(stage, self._folder)
        while manifest.is_draft and not self.is_vacant():  # the lock's last holder has filled it
            counter.advance(0)
            time.sleep(_DRAFT_POLL_SECONDS)
        is_draft = manifest.is_draft
        rules = names.probe(stage.path + b"/probe")
        comparison = self._compare(rules, counter, disk.lstat(stage.path).st_ctime_ns)
        if plan := UpdatePlan(comparison) if self._policy.delete else None:
            plan.check()
            self._copy_for_modes(plan)
        store, basis = StageStore(comparison, stage), _basis_index(comparison)
        store.take_stock(counter)
        self._has_progress = store.has_progress
        stage.save(manifest)
        if channel:
            stage.write_note(CHANNEL_NOTE, channel)
        store.make_folders(counter)
        unrelated = reuse.draw_on_stages(store, basis, stage.neighbours(tops), counter)
        space.make_room(comparison, self._volumes, store.found_bytes, unrelated, self._warn)
        store.make_shared_files()
        if is_draft:
            return Prepared(store, None)
        if basis.missing and (self._policy.reuse or any(comparison.actions)):
            reuse.draw_on_files(comparison, basis, plan, counter)
        reuse.recover(store, basis, counter)
        return Prepared(store, Update(store, basis, store.is_complete))

    def _claim_folder(self, counter: ProgressCounter) -> None:
        def on_wait() -> None:
            counter.advance(0)
            emit, self._emit = self._emit, None
            if emit:
                cause = f"another shiftcast, which is saving the same files in {printable(folder)}"
                emit(events.Waiting(f"waiting for {cause}"))

        folder = Path(os.fsdecode(self._folder))
        try:
            self._made_folders = [path for path in (folder, *folder.parents) if not path.exists()]
            self._stage.acquire(on_wait)
        except (FileExistsError, NotADirectoryError):
            raise ShiftcastError(f"{printable(folder)} is not a folder; choose another destination") from None
        except OSError as error:
            raise disk.failure("save in", os.fsencode(folder), error) from error

    def _copy_for_modes(self, plan: UpdatePlan) -> None:
        """One change is atomic by itself. Among several, a new mode needs a new file, if there is room for it."""
        comparison, sizes = plan.comparison, self.manifest.entries.sizes
        if comparison.mode_changes:
            swaps = not self._policy.in_place and any(islice(plan.changes(), 1, None))
            changed = {*comparison.mode_changes, *(index for index, _ in comparison.arrivals())}
            fits = sum(sizes[index] for index in changed) < disk.free_bytes(self._stage.path)
            comparison.copy_for_modes(every=swaps and fits)

    def save_digests(self) -> None:
        """Once a draft is filled in, so that a download under other names can draw on this stage."""
        with disk.explained("use", self._folder):
            self._stage.save(self.manifest)

    def commit(self, store: StageStore) -> int:
        """Put everything under its final name. Returns how many files were removed."""
        comparison = store.comparison
        if store.is_committed:
            return 0
        if not (self._stage.locked and all(map(store.is_complete, range(self.manifest.generations)))):
            raise ShiftcastError("the download is not whole yet; run the same command to resume")
        with disk.explained("save", self._folder):
            committer = Committer(comparison, self._stage, self._volumes, self._warn)
            committer.complete_stage(store.disturbed)
            committer.recheck()
            plan = UpdatePlan(comparison)  # anew, as files may have come and gone meanwhile
            plan.check()
            if self._installed:
                with suppress(OSError):  # it then lasts only as long as this process
                    self._installed.record(self.manifest, self._folder, members(comparison.arriving()))
            with store.committing():
                committer.move(plan)
            try:
                self._stage.remove()
            except OSError as error:
                self._warn(str(disk.failure("remove", self._stage.path, error, "it can be deleted")))
            committer.align_kept()
            committer.report_dangling()
            if self._installed:
                self._installed.settle((path for _, path in comparison.arrivals()), comparison.rules)
            _remember(comparison, self._installed)
            if remark := plan.remark():
                self._warn(remark)
        return plan.removed_files

    def close(self) -> None:
        """Release the lock. Progress stays for the next run; without any, nothing is left behind."""
        with suppress(OSError):
            if self._stage.locked and not self._has_progress() and not self._stage.read_note(SWAP_NOTE):
                self._stage.remove()
                for folder in self._made_folders:
                    folder.rmdir()
        self._stage.release()


def _remember(comparison: Comparison, installed: InstalledIndex | None) -> None:
    """Keep the stamps for the next version. Once this returns, a change to any of their files shows."""
    is_saved = is_worth_an_index(comparison.manifest)
    if is_saved or installed:
        stamps, valid_from = comparison.survey.lasting_stamps(comparison.verified)
        if installed:
            installed.stamps = set(stamps)
        if is_saved:
            save_index(comparison.folder, comparison.manifest, stamps)
        time.sleep(max(0.0, valid_from - time.monotonic()))


def _basis_index(comparison: Comparison) -> BasisIndex:
    stored = bytearray(map(bool, comparison.entries.stored_sizes()))
    missing = array("I", members(both(comparison.arriving(), stored)))
    return BasisIndex(comparison.manifest, comparison.folder, comparison.kept(), missing)
