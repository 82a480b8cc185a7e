"""The longest path of a tree, from depths and name lengths alone.

A plain loop over the most entries that a manifest may have takes over twice as long to refuse it.
"""

from array import array

import numpy as np

_BATCH = 1 << 19


def longest_path(depths: "array[int]", name_lengths: "array[int]", batch: int = _BATCH) -> int:
    """An entry's parent is the last one before it that is one level up."""
    carried: dict[int, int] = {}  # for each depth, the bytes before a name there as the batch begins
    longest = 0
    for start in range(0, len(depths), batch):
        depth_of, length_of = (np.asarray(column[start : start + batch]) for column in (depths, name_lengths))
        levels = np.split(np.argsort(depth_of, kind="stable"), np.cumsum(np.bincount(depth_of))[:-1])
        parents, prefixes = levels[0][:0], np.zeros(1, np.int64)
        for depth, members in enumerate(levels, 1):
            lengths = prefixes[np.searchsorted(parents, members)] + length_of[members]
            longest = max(longest, int(lengths.max(initial=0)))
            parents, prefixes = members, np.concatenate(([carried.get(depth, 0)], lengths + 1))
            carried[depth] = int(prefixes[-1])
    return longest
