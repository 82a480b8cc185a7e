"""Names, addresses, quantities and tables as people read them."""

import os
import re
import socket
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..overlay.wire.messages import Address

StrPath = str | os.PathLike[str]
_ADDRESS = re.compile(
    r"(?:(?:\[(?P<bracketed>[0-9a-fA-F:.]+)\]|(?P<host>[\w.-]{0,253})):)?(?P<port>\d{1,5})", re.ASCII
)


def printable(text: str | bytes | os.PathLike[str], limit: int = 1000) -> str:
    """`text` as one harmless line: controls, direction overrides and bytes outside UTF-8 become escapes."""
    decoded = text.decode("utf-8", "surrogateescape") if isinstance(text, bytes) else os.fspath(text)
    shown = "".join(map(_escaped, decoded[:limit]))
    return shown if len(decoded) <= limit else shown + "..."


def _escaped(character: str) -> str:
    if character.isprintable() or character == "\u200d":  # the joiner is part of many emoji
        return character
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode()


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.95:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:.1f} TB"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """A plain text table. The first `left` columns are set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([*map(str.ljust, row[:left], widths), *map(str.rjust, row[left:], widths[left:])]).rstrip()
        for row in rows
    ]


def receiver_text(peer: str, name: str, address: str) -> str:
    return (name or peer[:8]) + (f" ({address})" if address else "")


def parse_address(text: str, default_host: str | None = "") -> "Address":
    """`HOST:PORT`, `[IPV6]:PORT`, or a port alone. With `default_host=None`, it must be one to dial."""
    match = _ADDRESS.fullmatch(text.strip())
    if not match or int(match["port"]) > 65535:
        raise ValueError(
            f"'{printable(text, 80)}' is not HOST:PORT, such as 192.0.2.7:7000 or [2001:db8::7]:7000"
        )
    host, port = match["bracketed"] or match["host"] or default_host, int(match["port"])
    if host is None or (default_host is None and host in ("0.0.0.0", "::")):
        raise ValueError(f"'{printable(text, 80)}' names no host that another machine could dial")
    return host, port


def address_text(address: "Address") -> str:
    host, port = address
    return printable(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


def reason_for(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    # Windows' own codes map to few errnos, and the rest to EINVAL, so there the system's text is the true one.
    known = error.errno and not isinstance(error, socket.gaierror) and not getattr(error, "winerror", None)
    return printable(
        os.strerror(error.errno) if known and error.errno else error.strerror or str(error)
    ).lower()
