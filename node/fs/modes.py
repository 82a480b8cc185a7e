"""Modes, owners and ACLs: what `cp` would give, but never open to more people than the source.

A mirror has the source's very modes.
"""

import os
import stat
import sys
from contextlib import suppress

POSIX = os.name == "posix"  # Windows has only a read-only bit, which would get in the way of updates

_ACCESS_ACL, _DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"


def for_staged_file(sent: int) -> int:
    """The mode to create a file with. The system then applies the umask or the folder's default ACL."""
    return sent | 0o600


def for_folder(sent: int) -> int:
    """Its owner can always write, or no later version could be put in it."""
    return sent | 0o700


def of_new_file(mode: int, sent: int) -> int:
    """`mode` bounds who may read and write. Whoever may read may also execute, if the source allows that."""
    return (mode | (mode & 0o044) >> 2 | 0o700) & sent | stat.S_IRUSR


def of_new_folder(mode: int, sent: int) -> int:
    return mode & (for_folder(sent) | stat.S_ISGID)


def of_kept_file(mode: int, sent: int) -> int:
    """It takes the source's exec bit, and is closed to those whom the source is closed to."""
    if (mode ^ sent) & stat.S_IXUSR:
        mode &= 0o666
        mode |= (mode & 0o444) >> 2 & sent
    return mode & ~sum(0o7 << shift for shift in (0, 3) if not sent & stat.S_IROTH << shift)


def of_mirror(mode: int, sent: int, *, is_folder: bool) -> int:
    """Its owner can always read it. Special bits are never sent: they stay, except on a file that changes mode."""
    wanted = sent | (0o500 if is_folder else 0o400)
    return mode & ~0o777 | wanted if is_folder or mode & 0o777 == wanted else wanted


def is_ours(status: os.stat_result) -> bool:
    """Whether we may change its mode."""
    return sys.platform != "win32" and os.geteuid() in (0, status.st_uid)


def take_over_file(new: bytes, old: bytes, sent: int) -> None:
    """Give a file the owner, group and ACL of the one that it will replace, and no wider a mode."""
    if sys.platform == "win32":
        return
    status, own = os.lstat(old), os.lstat(new)
    mode = status.st_mode & 0o777
    # Where anyone may plant a file, as in /tmp, its owner has no claim to what replaces it.
    planted = status.st_uid != own.st_uid and os.stat(os.path.dirname(old)).st_mode & stat.S_ISVTX
    if planted or own.st_nlink > 1:
        mode &= own.st_mode
    if not planted:
        # Only root can give a file away, but any member can give it a group.
        for owner in (status.st_uid, -1):
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
                break
        _copy_attribute(new, old, _ACCESS_ACL)
    if os.lstat(new).st_gid != status.st_gid:  # its group were others to the old file
        mode &= 0o707 | (mode & 0o007) << 3
    with suppress(OSError):  # a file system without modes
        os.chmod(new, of_new_file(mode, sent))


def stand_in(staged: bytes, real: bytes) -> None:
    """Make what is created in a staged folder inherit the group and ACL that it would in the real one."""
    if sys.platform == "win32":
        return
    status, own = os.stat(real), os.stat(staged)
    _copy_attribute(staged, real, _DEFAULT_ACL)
    with suppress(OSError):
        if status.st_gid != own.st_gid:
            os.chown(staged, -1, status.st_gid)
    with suppress(OSError):
        if (status.st_mode ^ own.st_mode) & stat.S_ISGID:
            os.chmod(staged, stat.S_IMODE(own.st_mode) ^ stat.S_ISGID)


def can_stand_in(real: os.stat_result) -> bool:
    """Whether `stand_in` can do its work for this folder."""
    if sys.platform == "win32":
        return False
    return (
        not real.st_mode & stat.S_ISGID or not os.geteuid() or real.st_gid in (os.getegid(), *os.getgroups())
    )


def take_over_folder(new: bytes, old: bytes) -> None:
    """Give a folder all that the one it will replace has. Raises OSError if that is not ours to give."""
    status, own = os.stat(old), os.stat(new)
    # A service may be denied the call itself, even where it would change nothing.
    if sys.platform != "win32" and (status.st_uid, status.st_gid) != (own.st_uid, own.st_gid):
        os.chown(new, status.st_uid, status.st_gid)
    if sys.platform == "linux":
        with suppress(OSError):
            for name in {*os.listxattr(old), *os.listxattr(new)}:
                _copy_attribute(new, old, name)
    os.chmod(new, stat.S_IMODE(status.st_mode))


def _copy_attribute(new: bytes, old: bytes, name: str) -> None:
    if sys.platform == "linux":
        with suppress(OSError):
            try:
                value = os.getxattr(old, name)
            except OSError:
                os.removexattr(new, name)
            else:
                os.setxattr(new, name, value)
