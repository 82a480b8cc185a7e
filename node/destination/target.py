"""The folder that a user names for a download: whether it can be used, and whether it is what they meant."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from ..errors import ShiftcastError
from ..fs import disk
from ..text import printable

_FOLDERS_TRIED = 1000  # so that a huge folder does not delay the refusal


class TypedTarget(NamedTuple):
    """It is always the folder to save into. With rsync and scp it may be the copy's own path."""

    text: str = ""  # empty for a Path, which cannot show a final slash
    is_new: bool = False

    @classmethod
    def of(cls, folder: str | os.PathLike[str]) -> "TypedTarget":
        return cls(folder, not os.path.lexists(folder)) if isinstance(folder, str) else cls()

    def check_folder(self, sent_name: bytes, warn: Callable[[str], None]) -> None:
        """For a transfer of one folder."""
        name, path = os.fsdecode(sent_name), Path(self.text)
        if os.path.basename(self.text.rstrip("/" + os.sep)) == name:
            warn(
                f"{printable(name)} arrives under its own name, as {printable(path / name)}; for {printable(path)} "
                f"itself, save into {printable(path.parent)} (to say that you mean this, {printable(path)}/.)"
            )

    def check_file(self, sent_name: bytes, warn: Callable[[str], None]) -> None:
        """For a transfer of one file, or of a stream, which may have no name. A doubtful case only gets a warning."""
        name, last = os.fsdecode(sent_name), os.path.basename(self.text)
        if not (self.is_new and last and (last == name or _extension(last))):
            return
        shown = printable(self.text)
        renaming = "" if last == name else f", and send with --as {printable(last)}"
        advice = (
            f"for a file of that name, save into {printable(Path(self.text).parent)}{renaming}; "
            f"for a folder, write {shown}/"
        )
        if last == name or _extension(last) == _extension(name):
            raise ShiftcastError(f"{shown} would become a folder with {printable(name)} in it; {advice}")
        warn(f"{shown} becomes a folder; {advice}")


def _extension(name: str) -> str:
    """Not the end of a number, as in model-1.5, and not the .d of a folder."""
    extension = os.path.splitext(name)[1]
    return extension if re.fullmatch(r"\.(?!d$)[0-9]?[A-Za-z]\w*", extension) else ""


def check_writable(folder: Path) -> None:
    """Refuse a folder that could not be made or written, without touching it."""
    with disk.explained("save in", os.fsencode(folder)):
        nearest = next(
            path for path in (folder, *folder.absolute().parents) if disk.try_lstat(os.fsencode(path))
        )
        if not nearest.is_dir():
            advice = (
                f"to replace that file, save into {printable(nearest.parent)} with --overwrite, "
                f"and send with --as {printable(nearest.name)} if the new one has another name"
            )
            advice = advice if nearest == folder and nearest.is_file() else "choose another destination"
            raise ShiftcastError(f"{printable(nearest)} is not a folder; {advice}")
    if not os.access(nearest, os.W_OK | os.X_OK) and not _holds_writable_folder(folder):
        raise ShiftcastError(
            f"cannot write in {printable(nearest.absolute())}; check its permissions, or choose another folder"
        )


def _holds_writable_folder(folder: Path) -> bool:
    """Such as a volume in a read-only container, which may be all that the transfer touches."""
    with suppress(OSError), os.scandir(folder) as found:
        return any(each.is_dir() and os.access(each, os.W_OK) for each in islice(found, _FOLDERS_TRIED))
    return False
