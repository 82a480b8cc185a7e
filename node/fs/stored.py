"""The state files that begin with a version line and go on in msgpack."""

import os
from contextlib import suppress
from typing import Any

import msgpack

from ..metadata.manifest import MAX_MANIFEST_BYTES
from . import disk, durability

MAX_BYTES = 2 * MAX_MANIFEST_BYTES
_MAX_ITEMS = 1 << 24
_READ_BYTES = 1 << 20
_FIELDS_LINE = b"shiftcast resume 1\n"  # a channel's small files begin with it too


def read_state(path: bytes, first_line: bytes, *, use_list: bool = True) -> Any:
    """None if the file is missing, damaged, too large or of another version. What follows the value is not read."""
    with suppress(OSError, ValueError, msgpack.UnpackException), open(disk.open_file(path), "rb") as file:
        if (size := os.fstat(file.fileno()).st_size) <= MAX_BYTES and file.readline(64) == first_line:
            return msgpack.Unpacker(
                file,
                read_size=min(size, _READ_BYTES),
                max_buffer_size=size,
                max_array_len=min(size, _MAX_ITEMS),
                use_list=use_list,
            ).unpack()
    return None


def write_state(path: bytes, first_line: bytes, value: object) -> None:
    durability.replace_file(path, first_line + msgpack.packb(value))


def read_fields(path: os.PathLike[str]) -> dict[str, Any]:
    """Empty if the file is missing, damaged or from a later release, since the swarm can supply it again."""
    fields = read_state(os.fsencode(path), _FIELDS_LINE)
    return fields if isinstance(fields, dict) else {}


def write_fields(path: os.PathLike[str], fields: dict[str, Any]) -> None:
    write_state(os.fsencode(path), _FIELDS_LINE, fields)
