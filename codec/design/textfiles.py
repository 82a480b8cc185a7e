"""The one place where files become text, and text becomes a file."""

import contextlib
import json
import os
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from .errors import DesignError, shown

StrPath: TypeAlias = str | os.PathLike[str]

# XML may name a code page. If ASCII bytes name UTF-16 or UTF-32, the file was converted after it was written.
_DECLARED = re.compile(
    rb"""\s*<\?xml[^>]{0,100}?encoding\s*=\s*["'](?!(?i:utf-16|utf-32))([\w.-]{1,40})["']"""
)
_PACKED = {
    b"PK\3\4": "a workbook or a zip archive; save it as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
}


@contextlib.contextmanager
def naming(path: StrPath) -> Iterator[None]:
    """Puts the file's name before any failure."""
    name = shown(os.fspath(path), 500)
    try:
        yield
    except DesignError as error:
        raise type(error)(f"{name}: {error}") from None
    except OSError as error:
        raise DesignError(f"{name}: {(error.strerror or str(error)).lower()}") from error


def read_text(path: StrPath, limit: int) -> str:
    """The text, with no byte-order mark and with \\n ending each line."""
    with open(path, "rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise DesignError(f"it is larger than the limit of {limit >> 20} MiB")
    for start, kind in _PACKED.items():
        if data.startswith(start):
            raise DesignError(f"it is {kind}")
    declared = _DECLARED.match(data)
    encoding = declared[1].decode() if declared else json.detect_encoding(data).removesuffix("-sig")
    if encoding in ("utf-8", "utf-16-le", "utf-16-be") and data.count(0) > len(data) / 8:
        # Without a mark json takes the first character for ASCII. The zeros of the whole text are surer.
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DesignError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
    except (LookupError, UnicodeError):
        raise DesignError(f"it declares the unknown encoding {encoding}; save the file as UTF-8") from None
    if "\0" in text:
        raise DesignError("it has a zero byte, so it is not text")
    return re.sub(r"\r\n?", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def write_text(path: StrPath, text: str) -> None:
    """A file is replaced only by the whole text. A pipe or a device is written to as it is."""
    with naming(path):
        if os.path.exists(path) and not stat.S_ISREG(os.stat(path).st_mode):
            Path(path).write_bytes(text.encode())
            return
        target = Path(os.path.realpath(path))
        draft = target.parent / f".shiftcast-{secrets.token_hex(8)}.tmp"
        try:
            draft.write_bytes(text.encode())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise DesignError(f"line {error.lineno} is not valid JSON: {error.msg.lower()}") from None
    except (RecursionError, ValueError):
        raise DesignError("its JSON nests too deeply, or has too long a number") from None
