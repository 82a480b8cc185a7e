"""A stream that is fetched into a folder becomes one file.

It grows under a visible name, so that not even a kill leaves anything hidden.
"""

import contextlib
import itertools
import os
from functools import partial
from pathlib import Path

from ...overlay.layout import Kind
from ..errors import ShiftcastError
from ..fs import disk, modes
from ..fs.durability import flush_seconds
from ..fs.names import check_stream_name
from ..metadata.entries import FILE, FOLDER, LINK
from ..metadata.metainfo import Metainfo
from ..session.receiving.receiver import Received
from ..session.session import Session
from ..tasks import blocking
from ..text import printable, size_text
from .reader import Reader


class Recording:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self._final = path
        self._overwrite = overwrite
        self._open = False
        self.path = path  # until it is opened, and again once it is finished
        self.size = 0

    def open(self, _: object) -> None:
        path, replaces = self._final, self._check_final()
        path.parent.mkdir(parents=True, exist_ok=True)
        for number in itertools.count(1):  # an earlier recording may have the name
            growing = path.with_name(
                f"{path.name}.partial" if number == 1 else f"{path.name}-{number}.partial"
            )
            with contextlib.suppress(FileExistsError):
                flags = disk.WRITE | os.O_CREAT | os.O_EXCL
                self._descriptor = disk.open_file(bytes(growing), flags, 0o600 if replaces else 0o666)
                break
        self.path, self._open = growing, True

    def _check_final(self) -> bool:
        """Whether there is a file to replace."""
        status, shown = disk.try_lstat(bytes(self._final)), printable(self._final)
        if status is None:
            return False
        if (kind := disk.kind_of(status)) in (FOLDER, LINK):
            what = "a folder" if kind == FOLDER else "a link, which saving the stream would cut"
            raise ShiftcastError(f"{shown} is {what}; choose another folder, or read the stream with -o -")
        if not self._overwrite:
            raise ShiftcastError(f"{shown} exists; pass --overwrite, or read the stream with -o -")
        return kind == FILE

    def append(self, chunk: bytes, _: object) -> None:
        disk.write_at(self._descriptor, memoryview(chunk), self.size)
        self.size += len(chunk)

    def finish(self, _: object) -> None:
        os.fsync(self._descriptor)
        self.close()
        if self._check_final():
            modes.take_over_file(bytes(self.path), bytes(self._final.absolute()), 0o666)
        self.path = self.path.replace(self._final)

    def close(self) -> None:
        if self._open:
            self._open = False
            os.close(self._descriptor)


async def save_stream(session: Session, metainfo: Metainfo, folder: Path, overwrite: bool) -> Received:
    """Part of a live stream is a recording, and is kept. Part of any other is of no use."""
    check_stream_name(metainfo.stream_name)
    path, live = folder / os.fsdecode(metainfo.stream_name), metainfo.plan.kind == Kind.LIVE
    try:
        recording, ended = Recording(path, overwrite), False
        try:
            await blocking(recording.open)
            with contextlib.closing(Reader(session, metainfo)) as reader:
                async for chunk in reader:
                    await blocking(partial(recording.append, chunk))
                ended = True
                await blocking(recording.finish, allowance=flush_seconds(recording.size, 1))
        finally:
            recording.close()
            if recording.path != path and recording.size and (live or ended):
                size, shown = size_text(recording.size), printable(recording.path)
                session.warn(f"kept {size} of the stream, all verified, in {shown}")
            elif recording.path != path:
                recording.path.unlink(missing_ok=True)
    except OSError as error:
        raise ShiftcastError(f"cannot write {printable(path)}: {error.strerror}") from error
    return Received(reader.transfer, recording.size, [path])
