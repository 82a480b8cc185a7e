"""Which links stay inside the tree, worked out from the entries alone."""

from collections.abc import Iterator

from .entries import FILE, FOLDER, NO_PARENT, Entries

# Where a link ends, if not at a folder of the tree (its index).
_OUTSIDE = -2
_LEAF = -3  # a file, or a name that the tree lacks
_LOOP = -4


def escaping_links(entries: Entries, *, across_top_level: bool = True) -> set[int]:
    """The links that may lead out of the tree, directly or through other links. Loops lead nowhere.

    With `across_top_level`, a link may step above a top-level folder if it goes straight back into the tree.
    """
    if not entries.targets:
        return set()
    children = {
        (parent, entries.name(index)): index
        for index, (kind, parent) in enumerate(zip(entries.kinds, entries.parents, strict=True))
        if (across_top_level if parent == NO_PARENT else kind != FILE)
    }
    ends: dict[int, int] = {}
    # Each link is followed once, on a stack of our own, so that chains cost linear time and no recursion.
    stack: list[Iterator[int]] = [iter(entries.targets)]
    while stack:
        if (link := next(stack[-1], None)) is None:
            stack.pop()
        elif link not in ends:
            ends[link] = _LOOP  # the right answer for whatever meets a link while it is being followed
            stack.append(_follow(entries, children, link, ends))
    return {link for link, end in ends.items() if end == _OUTSIDE}


def _follow(
    entries: Entries, children: dict[tuple[int, bytes], int], link: int, ends: dict[int, int]
) -> Iterator[int]:
    """Walk one target, and note where it ends. Yields each link on the way, which must then be in `ends`."""
    target = entries.targets[link]
    place = _OUTSIDE if target.startswith(b"/") else entries.parents[link]
    for name in target.split(b"/"):
        if place in (_OUTSIDE, _LOOP):
            break
        if name == b"..":
            # An unknown name may be a link at the receiver (in another case, say), so its parent is unknown.
            place = _OUTSIDE if place in (NO_PARENT, _LEAF) else entries.parents[place]
        elif name not in (b"", b".") and place != _LEAF:
            if (child := children.get((place, name))) is None:
                place = _OUTSIDE if place == NO_PARENT else _LEAF
            elif child in entries.targets:
                yield child
                place = ends[child]
            else:
                place = child if entries.kinds[child] == FOLDER else _LEAF
    ends[link] = _OUTSIDE if place == NO_PARENT else place
