"""How full each generation is, in a fixed number of cells however many generations there are."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...overlay.ranges import Ranges

MAX_CELLS = 128


class Filling(NamedTuple):
    share: float
    cells: list[int]  # percentages; 100 only where every generation is whole


def filling(whole: Ranges, partial: Iterable[tuple[int, float]], span: range) -> Filling:
    """`partial` gives the share of full rank for generations that are not whole."""
    if not span:
        return Filling(0.0, [])
    count = min(MAX_CELLS, len(span))
    bounds = np.array([span.start + len(span) * cell // count for cell in range(count + 1)], float)
    held = np.zeros(count)
    if whole.edges:
        edges = np.clip(np.array(whole.edges, float), span.start, span.stop)
        gains = np.diff(edges, prepend=edges[0])
        gains[::2] = 0  # the gaps between runs
        held = np.diff(np.interp(bounds, edges, np.cumsum(gains)))
    widths = np.diff(bounds)
    ceiling = np.where(held >= widths, 100, 99)
    for generation, share in partial:
        if generation in span and generation not in whole:
            held[np.searchsorted(bounds, generation, "right") - 1] += share
    cells = np.minimum(np.ceil(100 * held / widths), ceiling)
    return Filling(round(float(held.sum()) / len(span), 4), cells.astype(int).tolist())
