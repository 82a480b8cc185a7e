"""Names and quantities as people read them."""

import os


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
