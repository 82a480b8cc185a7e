"""Places a layered drawing's items from left to right."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from statistics import fmean

SWEEPS = 12


@dataclass(eq=False)
class Item:
    """A node, or the place where an edge passes through a row. The width includes the room around it."""

    row: int
    width: float
    x: float = 0.0
    above: list["Item"] = field(default_factory=list)
    below: list["Item"] = field(default_factory=list)


def join(items: Sequence[Item]) -> None:
    for upper, lower in pairwise(items):
        upper.below.append(lower)
        lower.above.append(upper)


def arrange(rows: Sequence[list[Item]]) -> float:
    """Moves each item towards its neighbours, down and up in turn. Returns the width; the left edge is 0."""
    for row in rows:
        _place(row, {item: fmean(each.x for each in item.above) if item.above else 0.0 for item in row})
    for sweep in range(SWEEPS):
        for row in rows if sweep % 2 else reversed(rows):
            _place(row, {item: _wish(item) for item in row})
    items = [item for row in rows for item in row]
    left = min(item.x - item.width / 2 for item in items)
    for item in items:
        item.x -= left
    return max(item.x + item.width / 2 for item in items)


def _wish(item: Item) -> float:
    sides = [fmean([each.x for each in side]) for side in (item.above, item.below) if side]
    return round(fmean(sides), 3) if sides else item.x


def _place(row: list[Item], wishes: dict[Item, float]) -> None:
    """The least-squares fit without overlap: items that would collide move as one block."""
    row.sort(key=wishes.__getitem__)
    offsets = list(accumulate(((one.width + other.width) / 2 for one, other in pairwise(row)), initial=0.0))
    blocks: list[tuple[float, int]] = []
    for item, offset in zip(row, offsets, strict=True):
        total, count = wishes[item] - offset, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / count:
            earlier = blocks.pop()
            total, count = total + earlier[0], count + earlier[1]
        blocks.append((total, count))
    starts = (total / count for total, count in blocks for _ in range(count))
    for item, offset, start in zip(row, offsets, starts, strict=True):
        item.x = start + offset
