"""Telling which hosts see one and the same folder. Everything here blocks."""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from blake3 import blake3

_PREFIX = ".shiftcast-push-"


class Claim:
    """A link in the folder that names the first host to get there. Making one is atomic, on NFS too."""

    def __init__(self, folder: Path, push: str, host: str) -> None:
        self._path, self._host = folder / (_PREFIX + push), host
        self._is_ours = False

    def make(self) -> str:
        """The first host. Where no link can be made that is this one, and the stage's lock is left to decide."""
        with contextlib.suppress(OSError):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.symlink(self._host, self._path)
            except FileExistsError:
                return os.readlink(self._path)
            self._is_ours = True
            for other in self._path.parent.glob(_PREFIX + "*"):
                if other != self._path and other.is_symlink():  # left by a host that died, most likely
                    other.unlink()
        return self._host

    def release(self) -> None:
        if self._is_ours:
            with contextlib.suppress(OSError):
                self._path.unlink()


def fingerprint(folder: Path, names: Iterable[str]) -> str:
    """Equal on two hosts if they see the very same files under these names; empty if some cannot be seen.

    A shared folder does not prove that, since a host may have a disk of its own mounted further down.
    """
    digest = blake3()
    try:
        waiting = [(name, os.stat(folder / name)) for name in sorted(names)]
        while waiting:
            path, status = waiting.pop()
            digest.update(ascii((path, status.st_ino, status.st_size, status.st_ctime_ns)).encode())
            if stat.S_ISDIR(status.st_mode):
                inside = [f"{path}/{name}" for name in sorted(os.listdir(folder / path))]
                waiting += [(each, os.lstat(f"{folder}/{each}")) for each in inside]
    except OSError:
        return ""
    return digest.hexdigest()
