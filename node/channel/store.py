"""A channel's file, and the two beside it that only save time: its last hashes, and its last neighbours."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import ShiftcastError
from ..fs import disk, durability
from ..fs.stored import read_fields, write_fields
from ..metadata.channel import Channel
from ..source.exclude import literal
from ..source.stat_cache import Hashed
from ..text import printable, reason_for

HASHES, PEERS = ".hashes", ".peers"


@contextlib.contextmanager
def open_channel(path: Path | None) -> Iterator[Channel]:
    channel = Channel()
    if path is None:
        yield channel
        return
    with contextlib.ExitStack() as stack:
        try:
            flags = disk.READ | os.O_RDWR | os.O_CREAT
            descriptor = stack.enter_context(disk.opened(os.fsencode(path), flags, 0o600))
            if disk.lock(descriptor) is False:
                raise ShiftcastError(f"another sender is using {printable(path)}; stop it first")
            channel.load(descriptor, str(path))
            if not channel.number:
                durability.flush([folder := os.fsencode(path.absolute().parent)], 1, folder)
        except OSError as error:
            raise ShiftcastError(
                f"cannot use {printable(path)} as a channel file: {reason_for(error)}; "
                "name a file that can be written, in a folder that exists"
            ) from error
        yield channel


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.name + suffix)


def patterns_for(path: Path, sent: Iterable[str | os.PathLike[str]]) -> list[str]:
    """For --exclude: the channel's files must not go out with a folder that holds them."""
    places = {path.resolve(), path.absolute().parent.resolve() / path.name}
    patterns = []
    for root in (Path(each).resolve() for each in sent if os.path.isdir(each)):
        for place in (each for each in places if each.is_relative_to(root)):
            pattern = "/" + os.fsdecode(literal(os.fsencode(place.relative_to(root).as_posix())))
            patterns += [pattern, f"{pattern}{HASHES}*", f"{pattern}{PEERS}*"]
    return patterns


def save_hashes(path: Path, hashed: Hashed) -> None:
    write_fields(beside(path, HASHES), hashed.fields())


def load_hashes(path: Path) -> Hashed | None:
    return Hashed.from_fields(read_fields(beside(path, HASHES)))
