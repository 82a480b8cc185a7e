"""Reading the state files that begin with a version line and go on in msgpack."""

import os
from contextlib import suppress
from typing import Any

import msgpack

from ..metadata.manifest import MAX_MANIFEST_BYTES
from . import disk

MAX_BYTES = 2 * MAX_MANIFEST_BYTES
_MAX_ITEMS = 1 << 24
_READ_BYTES = 1 << 20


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
