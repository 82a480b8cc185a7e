"""The demonstration's file, and a check of each copy that does not rely on the peer that made it."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path

from ..errors import ShiftcastError
from ..fs.names import is_stage_name
from ..tasks import ProgressCallback
from ..text import printable

SAMPLE_MIB = 32
_CHUNK_BYTES = 1 << 20


def choose_original(
    path: str | os.PathLike[str] | None, folder: str | os.PathLike[str] | None, scratch: Path
) -> Path:
    """What a local swarm sends: `path`, or a sample made in `scratch`. The copies must not land inside it."""
    original = scratch / "sample.bin" if path is None else Path(path)
    if path is None:
        original.write_bytes(os.urandom(SAMPLE_MIB << 20))
    if folder is not None and Path(folder).resolve().is_relative_to(original.resolve()):
        raise ShiftcastError(f"{printable(folder)} is inside what is being sent; keep the copies elsewhere")
    return original


def compare(original: Path, copy: Path, report: ProgressCallback) -> None:
    """Every regular file under `original` must be under `copy`, byte for byte."""
    for one, other in _files(original.resolve(), copy):
        with one.open("rb", buffering=0) as first, other.open("rb", buffering=0) as second:
            while chunk := first.read(_CHUNK_BYTES):
                report(0, 0)
                if chunk != second.read(len(chunk)):
                    break
            if chunk or second.read(1):
                raise ShiftcastError(f"{printable(other)} differs from {printable(one)}")


def _files(original: Path, copy: Path) -> Iterator[tuple[Path, Path]]:
    if not original.is_dir():
        yield original, copy
    for folder, subfolders, names in os.walk(original):
        subfolders[:] = [name for name in subfolders if not is_stage_name(os.fsencode(name))]
        for path in (Path(folder, name) for name in names):
            if stat.S_ISREG(path.lstat().st_mode):
                yield path, copy / path.relative_to(original)
