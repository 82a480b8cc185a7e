"""What a receiver is told of the paths that its sender has left out."""

from collections.abc import Iterator

from ..metadata.entries import OMISSION_CAUSES, Entries
from ..text import printable

_SHOWN = 10


def omission_warnings(entries: Entries) -> Iterator[str]:
    for reason, path in (shown := entries.omissions[:_SHOWN]):
        yield f"the sender left out {printable(path)}: {OMISSION_CAUSES.get(reason, 'it cannot be sent')}"
    if rest := entries.omitted - len(shown):
        yield f"the sender left out {rest:,} more"
