"""The paths that a send was given, by the names under which they arrive."""

import os
from collections.abc import Sequence

from ..errors import ShiftcastError
from ..fs import disk
from ..fs.snapshots import Snapshots
from ..text import printable
from .exclude import Exclusions


class SentPaths:
    """What the user has named, and how it is to be read."""

    def __init__(
        self,
        arguments: Sequence[str | os.PathLike[str]],
        exclude: Sequence[str] = (),
        follow_links: bool = False,
    ) -> None:
        self.follow_links = follow_links
        self.name = b""  # what --as calls its one file or folder
        self.is_relocatable = False
        self.rewritten: dict[bytes, bytes] = {}  # the bytes to send in place of some small files' own
        self.snapshots: Snapshots = {}  # of small files, which are read from here alone
        self.paths: dict[bytes, bytes] = {}  # the real path behind each top-level name
        for argument in arguments:
            name, real = _name_and_real_path(os.fsencode(argument))
            if self.paths.setdefault(name, real) != real:
                raise ShiftcastError(
                    f"{printable(self.paths[name])} and {printable(real)} would both arrive as "
                    f"{printable(name)}; rename one, or send a folder that holds both"
                )
        self.exclusions = Exclusions(exclude)

    def rename(self, name: bytes) -> None:
        """Before it is listed."""
        self.name = name
        for own, real in self.paths.items():
            self.paths, self.exclusions = {name: real}, self.exclusions.renamed(own, name)

    def locate(self, path: bytes) -> bytes:
        """The file on this machine that holds an entry's bytes."""
        name, slash, rest = path.partition(b"/")
        return self.paths[name] + slash + rest


def _name_and_real_path(given: bytes) -> tuple[bytes, bytes]:
    try:
        kind = disk.kind_of(os.stat(given))
        real = disk.real_path(given)
    except OSError as error:
        raise disk.failure("send", given or b"''", error) from error
    except ValueError:
        raise ShiftcastError(f"cannot send {printable(given)}: a path has no NUL; check the path") from None
    if kind == disk.SPECIAL:
        raise ShiftcastError(
            f"cannot send {printable(given)}: it is not a file or folder; pipe it into 'shiftcast send -'"
        )
    name = os.path.basename(given.rstrip(b"/" + os.sep.encode()))
    if name in (b"", b".", b".."):
        name = os.path.basename(real)
    if not name:
        raise ShiftcastError(f"cannot send {printable(given)}: it has no name; list the folders inside it")
    return name, real
