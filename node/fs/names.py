"""Which names a destination can hold, found by trying its file system."""

import errno
import os
import re
import unicodedata
from collections.abc import Sized
from dataclasses import dataclass, replace
from operator import sub

from ..errors import ShiftcastError
from ..metadata.entries import FOLDER, LINK, Entries
from ..metadata.flags import equal_to
from ..metadata.manifest import MAX_NAME_BYTES, is_plain_name
from ..text import printable
from . import disk

_STAGE_NAME = re.compile(rb"\.shiftcast-[0-9a-f]+\.partial", re.IGNORECASE)
_WINDOWS_CHARACTERS = re.compile(rb'[\x00-\x1f<>:"\\|?*]|[. ]\Z')
_WINDOWS_DEVICE = re.compile(
    rb"(?:con|conin\$|conout\$|prn|aux|nul|(?:com|lpt)(?:[0-9]|\xc2[\xb9\xb2\xb3])) *(?:\.|\Z)", re.IGNORECASE
)
_EXHAUSTED = (errno.ENOSPC, errno.EDQUOT, errno.EMFILE, errno.ENFILE)  # these say nothing about a name
RESUME_NAME = re.compile(rb"\.shiftcast-[0-9a-f]{16}\.(?:resume|ledger|channel)(?:\.\w+\.new)?")


def is_stage_name(name: bytes) -> bool:
    return _STAGE_NAME.fullmatch(name) is not None


def is_private(name: bytes) -> bool:
    """Whether a download keeps its own state under this name. That is neither sent nor mirrored."""
    return is_stage_name(name) or RESUME_NAME.fullmatch(name) is not None


def checked_name(name: str | None, sent: Sized = ()) -> bytes:
    """What --as gives, or nothing."""
    encoded = os.fsencode(name or "")
    if name is not None and not is_plain_name(encoded):
        raise ValueError(f"--as takes one plain name, with no slash, and '{printable(name)}' is none")
    if encoded and len(sent) > 1:
        raise ValueError("--as names one file, folder or URL; to name several, put them in a folder")
    if is_private(encoded) or len(encoded) > MAX_NAME_BYTES:
        raise ValueError(f"--as takes at most {MAX_NAME_BYTES:,} bytes, and no name of shiftcast's own files")
    return encoded


@dataclass(frozen=True)
class Rules:
    """The defaults are those of ext4."""

    folds_case: bool = False
    folds_unicode: bool = False
    needs_utf8: bool = False
    windows_characters: bool = False
    windows_devices: bool = False
    holds_links: bool = True
    holds_modes: bool = True
    counts_utf16: bool = False  # a name's length is in UTF-16 units, not bytes
    max_name: int = 255
    max_path: int = 4095


def probe(scratch: bytes) -> Rules:
    """Try names in the folder `scratch`, which this makes and removes."""
    disk.remove(scratch)
    os.mkdir(scratch)
    try:
        windows = os.name == "nt"
        max_name = _limit(scratch, "PC_NAME_MAX", 255)
        counts_utf16 = _holds(scratch, "\u4e00".encode() * 200) and not _holds(scratch, b"n" * 600)
        return Rules(
            folds_case=_holds(scratch, b"case") and os.path.lexists(scratch + b"/CASE"),
            folds_unicode=_holds(scratch, b"\xc3\xa9") and os.path.lexists(scratch + b"/e\xcc\x81"),
            needs_utf8=windows or not _holds(scratch, b"\xff"),
            windows_characters=windows or not _holds(scratch, b"a:b?"),
            windows_devices=windows,
            holds_links=_holds(scratch, b"link", as_link=True),
            holds_modes=not windows and _holds_modes(scratch),
            counts_utf16=counts_utf16,
            max_name=255 if counts_utf16 else max_name,
            max_path=_limit(scratch, "PC_PATH_MAX", 32767) - 1,
        )
    finally:
        disk.remove(scratch)


def _limit(folder: bytes, name: str, default: int) -> int:
    try:
        limit = os.pathconf(folder, name)
    except (AttributeError, OSError, ValueError):
        return default
    return limit if limit > 0 else default


def _holds(folder: bytes, name: bytes, *, as_link: bool = False) -> bool:
    try:
        if as_link:
            os.symlink(b"case", folder + b"/" + name)
        else:
            os.close(disk.open_file(folder + b"/" + name, disk.WRITE | os.O_CREAT, 0o600))
    except OSError as error:
        if error.errno in _EXHAUSTED:
            raise
        return False
    return True


def _holds_modes(folder: bytes) -> bool:
    try:
        os.chmod(folder, 0o714)
    except OSError:
        return False
    return os.stat(folder).st_mode & 0o777 == 0o714


def check_names(entries: Entries, rules: Rules, prefix_bytes: int) -> None:
    """Refuse the first entry that cannot be saved under a path of `prefix_bytes`."""
    folds = rules.folds_case or rules.folds_unicode
    siblings: list[dict[str, int]] = [{}]
    for index, path in entries.paths_of(_doubtful(entries, rules, prefix_bytes)):
        name = path.rpartition(b"/")[2]
        fault = _name_fault(name, rules)
        if prefix_bytes + len(path) > rules.max_path:
            fault = f"its path would be longer than {rules.max_path:,} bytes"
        elif entries.kinds[index] == LINK:
            fault = fault or _link_fault(entries.targets[index], rules)
        if folds and not fault:
            del siblings[entries.depths[index] + 1 :]
            first = siblings[-1].setdefault(folded(name, rules), index)
            if first != index:
                fault = f"this file system cannot tell it from {printable(entries.path(first))}"
            if entries.kinds[index] == FOLDER:
                siblings.append({})
        if fault:
            raise ShiftcastError(
                f"cannot save {printable(path)}: {fault}; "
                "choose another destination, or ask the sender to rename or exclude it"
            )


def _doubtful(entries: Entries, rules: Rules, prefix_bytes: int) -> bytearray:
    """The entries to check one by one. Where only lengths matter and none is near a limit, those are the links."""
    offsets = entries.name_offsets
    longest_name = max(map(sub, offsets[1:], offsets), default=0)
    longest_path = (max(entries.depths, default=0) + 1) * (longest_name + 1)
    if prefix_bytes + longest_path > rules.max_path:
        longest_path = max(map(len, entries.folder_paths().values())) + longest_name
    is_lenient = replace(rules, holds_links=True, holds_modes=True) == Rules(
        max_name=rules.max_name, max_path=rules.max_path
    )
    fits = longest_name <= rules.max_name and prefix_bytes + longest_path <= rules.max_path
    if is_lenient and fits and not _STAGE_NAME.search(entries.name_bytes):
        return equal_to(entries.kinds, LINK)
    return bytearray([1]) * len(entries)


def check_stream_name(name: bytes) -> None:
    """There is no stage to probe in. What else the file system cannot hold, it refuses by itself."""
    windows = os.name == "nt"
    if fault := _name_fault(
        name, Rules(needs_utf8=windows, windows_characters=windows, windows_devices=windows)
    ):
        raise ShiftcastError(f"cannot save {printable(name)}: {fault}; read the stream with -o -")


def _name_fault(name: bytes, rules: Rules) -> str:
    length = len(name)
    if rules.needs_utf8 and name.decode("utf-8", "ignore").encode() != name:
        return "this file system holds only UTF-8 names"
    if rules.counts_utf16:
        length = len(name.decode("utf-8", "replace").encode("utf-16-le")) // 2
    if length > rules.max_name:
        return f"its name is longer than the {rules.max_name} that this file system allows"
    if rules.windows_characters and (found := _WINDOWS_CHARACTERS.search(name)):
        return f"this file system does not allow '{printable(found[0])}' there"
    if rules.windows_devices and _WINDOWS_DEVICE.match(name):
        return "Windows keeps that name for a device"
    if is_stage_name(name):
        return "shiftcast keeps that name for unfinished downloads"
    return ""


def _link_fault(target: bytes, rules: Rules) -> str:
    if not rules.holds_links:
        return "it is a link, and links cannot be made here"
    if len(target) > rules.max_path:
        return f"its target is longer than {rules.max_path:,} bytes"
    # On Windows a backslash or a colon would send the link somewhere other than the manifest says.
    parts = (part for part in target.split(b"/") if part not in (b".", b".."))
    if rules.windows_devices and any(_name_fault(part, rules) for part in parts):
        return f"its target {printable(target)} is not a valid path here"
    return ""


def folded(name: bytes, rules: Rules) -> str:
    text = name.decode("utf-8", "surrogateescape")
    if rules.folds_unicode:
        text = unicodedata.normalize("NFD", text)
        return unicodedata.normalize("NFD", text.casefold()) if rules.folds_case else text
    # NTFS and FAT map one character to one, so that "ss" and the sharp s stay apart.
    return "".join(upper if len(upper := character.upper()) == 1 else character for character in text)
