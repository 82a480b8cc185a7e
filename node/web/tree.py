"""Finds paths in a manifest, and lists its folders. The entries' order lets both bisect."""

from bisect import bisect_left
from collections.abc import Iterator
from html import escape
from itertools import islice
from urllib.parse import quote

from ..metadata.entries import FILE, FOLDER, LINK, NO_PARENT, Entries
from ..text import printable, size_text

ROOT = NO_PARENT
MAX_LINKS = 40
PAGE_ENTRIES = 500


def find(entries: Entries, path: bytes) -> int | None:
    """The file or folder at `path`, through any links that stay in the tree. The disk is never asked."""
    index, links, ahead = ROOT, 0, path.split(b"/")[::-1]
    while ahead:
        name = ahead.pop()
        if not is_folder(entries, index) or (name == b".." and index == ROOT) or links > MAX_LINKS:
            return None
        if name == b"..":
            index = entries.parents[index]
        elif name not in (b"", b"."):
            child = next(_children(entries, index, name), None)
            if child is None or entries.name(child) != name:
                return None
            if entries.kinds[child] == LINK:
                if entries.targets[child].startswith(b"/"):
                    return None
                links += 1
                ahead += entries.targets[child].split(b"/")[::-1]
            else:
                index = child
    return index


def is_folder(entries: Entries, index: int) -> bool:
    return index == ROOT or entries.kinds[index] == FOLDER


def _children(entries: Entries, folder: int, first: bytes) -> Iterator[int]:
    """What the folder holds, from the name `first` on."""

    def names(index: int) -> list[bytes]:
        return entries.path(index).split(b"/")

    above, index = names(folder) if folder != ROOT else [], folder + 1
    while (index := bisect_left(range(len(entries)), [*above, first], index, key=names)) < len(entries):
        if entries.parents[index] != folder:
            return
        yield index
        index, first = index + 1, entries.name(index) + b"\0"


def listing(entries: Entries, folder: int, first: bytes, token: str) -> str:
    """One page of a folder, as HTML. `token` is passed on in every link."""
    query = f"?token={quote(token, safe='')}" if token else ""
    children = list(islice(_children(entries, folder, first), PAGE_ENTRIES + 1))
    rows = [_row("../" + query, "../" if folder != ROOT else "the swarm", "")]
    for index in children[:PAGE_ENTRIES]:
        name, kind = entries.name(index), entries.kinds[index]
        slash = "/" * (kind == FOLDER)
        note = size_text(entries.sizes[index]) if kind == FILE else "link" * (kind == LINK)
        rows.append(_row(f"./{quote(name)}{slash}{query}", printable(name) + slash, note))
    for index in children[PAGE_ENTRIES:]:
        rows.append(_row(f"./{query + '&' if query else '?'}from={quote(entries.name(index))}", "more…", ""))
    title = escape("/" + printable(entries.path(folder)))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{title}</title><link rel="icon" href="data:,"><link rel="stylesheet" href="/page/page.css">'
        f'<body class="listing"><h1>{title}</h1><ul class="card">\n{"".join(rows)}</ul>\n'
    )


def _row(href: str, text: str, note: str) -> str:
    return f'<li><a href="{escape(href)}">{escape(text)}</a><span>{note}</span></li>\n'
