"""What a download will add, replace and remove. The dry run, the limits and the commit all read it."""

import os
from collections.abc import Iterator
from itertools import islice

from ..errors import RemovalRefusedError
from ..fs import disk
from ..metadata.entries import FOLDER
from ..text import counted, printable
from .compare import KEPT, NEW, Comparison
from .extraneous import Extraneous, ExtraneousPath, leaves

MAX_COUNTED = 100_000  # of the extraneous files that stay


class UpdatePlan:
    """The `comparison` has each sent entry's fate, and `extraneous` that of all else in the sent folders."""

    def __init__(self, comparison: Comparison) -> None:
        self.comparison = comparison
        self.extraneous = Extraneous(comparison)
        self._policy = comparison.policy
        self.removals = self.extraneous.found if self._policy.delete else []
        self._losses = [*self.removals, *self.extraneous.displaced]
        self.removed_files = sum(1 for _ in leaves(self._losses))

    def changes(self) -> Iterator[tuple[str, bytes]]:
        """Each action and its path, from the top-level name down. A sent folder's ends in a slash."""
        comparison, entries = self.comparison, self.comparison.entries
        changing = comparison.arriving()
        for index in comparison.mode_changes:
            changing[index] = 1
        for index, path in entries.paths_of(changing):
            action, shown = comparison.actions[index], path + b"/" * (entries.kinds[index] == FOLDER)
            if index in comparison.mode_changes:
                yield "chmod", shown
            else:
                yield "add" if action == NEW else "replace", shown
        for path in leaves(self._losses):
            yield "remove", path[len(comparison.folder) :]

    def remark(self) -> str:
        """On the extraneous files that stay for want of --delete."""
        found = [] if self._policy.delete else self.extraneous.found
        if not (count := sum(1 for _ in islice(leaves(found), MAX_COUNTED))):
            return ""
        many = "1 extra file remains" if count == 1 else f"{count:,} extra files remain"
        return (
            f"{'at least ' * (count >= MAX_COUNTED)}{many}, such as {printable(found[0].path)}; "
            "--delete removes what the sender does not have"
        )

    def check(self) -> None:
        """Raises if the plan would remove what the user has not agreed to."""
        comparison, entries, policy = self.comparison, self.comparison.entries, self._policy
        for each in self.extraneous.protected:
            if comparison.actions[each.parent] != KEPT:
                raise RemovalRefusedError(
                    f"{printable(each.path)} is protected from --delete, but the sender has no folder at "
                    f"{printable(entries.path(each.parent))}; move it away"
                )
        is_guarded = policy.max_delete is not None or comparison.protecting
        unreadable = self.extraneous.unlisted + (self.extraneous.opaque if is_guarded else [])
        if policy.delete and unreadable:
            raise RemovalRefusedError(
                f"cannot read {printable(unreadable[0].path)}, so --delete cannot tell what it would remove "
                "there; check its permissions, or move it away"
            )
        if not self._losses:
            return
        comparison.check_removable(*(each.path for each in self.removals))
        for top in () if entries.allows_empty else entries.empty_tops():
            if any(disk.is_within(each.path, comparison.folder + top) for each in self._losses):
                raise RemovalRefusedError(
                    f"the sender's {printable(top)} holds no files, as if its disk were not mounted, so "
                    f"{printable(comparison.folder + top)} was not emptied; to empty it, send with --allow-empty"
                )
        if entries.omitted > len(entries.omissions) and not policy.delete_excluded:
            raise RemovalRefusedError(
                "the sender left out more than it could list, so --delete cannot tell what must stay; "
                "have it leave those paths out with a few --exclude patterns, or pass --delete-excluded"
            )
        if loss := self._loss_under_reuse():
            raise RemovalRefusedError(
                f"--delete would remove {printable(loss.path)}, which is under --reuse; "
                "drop --reuse, as the sent folders are drawn on without it"
            )
        if policy.max_delete is not None and self.removed_files > policy.max_delete:
            raise RemovalRefusedError(
                f"{counted(self.removed_files, 'file')} would be removed, such as "
                f"{printable(next(leaves(self._losses)))}, and --max-delete is {policy.max_delete}; "
                "nothing was changed, and --dry-run lists them"
            )

    def _loss_under_reuse(self) -> ExtraneousPath | None:
        """Where it names one of the sent folders. One that holds them all is the destination."""
        reuse, entries = self._policy.reuse, self.comparison.entries
        tops = (disk.real_path(self.comparison.final(index)) for index in entries.tops())
        if not reuse or not any(disk.is_within(reuse, top) for top in tops):
            return None
        homes = ((disk.real_path(os.path.dirname(each.path)), each) for each in self._losses)
        return next((each for home, each in homes if disk.is_within(home, reuse)), None)
