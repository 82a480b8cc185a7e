"""Whether some program has a file open for writing. Only Linux can tell."""

import os
import signal
import sys
from contextlib import suppress
from functools import cached_property
from glob import iglob

from . import disk
from .volumes import mounts

# These refuse a lease unless their server has granted one, whoever has the file open.
_NETWORK_KINDS = (b"nfs", b"nfs4", b"cifs", b"smb3")


class Writers:
    """For one pass over the files. A lease shows every writer on this machine, but only to root or the file's owner.

    Failing that, /proc shows this user's own.
    """

    def have(self, path: bytes, status: os.stat_result) -> bool:
        if sys.platform != "linux":
            return False
        import fcntl

        try:
            with disk.opened(path) as descriptor:
                fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)  # ignored, where SIGIO would kill us
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
                fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
                return False
        except OSError as error:
            if isinstance(error, BlockingIOError) and status.st_dev not in self._network_devices:
                return True
        return (status.st_dev, status.st_ino) in self._opened

    @cached_property
    def _network_devices(self) -> set[int]:
        return {each.device for each in mounts() if each.kind in _NETWORK_KINDS}

    @cached_property
    def _opened(self) -> set[tuple[int, int]]:
        found = set()
        for link in iglob("/proc/[0-9]*/fd/*"):
            with suppress(OSError):
                if os.lstat(link).st_mode & 0o200 and os.readlink(link).startswith("/"):
                    status = os.stat(link)
                    found.add((status.st_dev, status.st_ino))
        return found
