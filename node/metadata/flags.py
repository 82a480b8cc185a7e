"""Sets of entries, as a byte of 0 or 1 for each. Combining them takes no step of the interpreter for each entry."""

from collections.abc import Iterator
from itertools import compress


def equal_to(column: bytearray, value: int) -> bytearray:
    return column.translate(bytes(value) + b"\1" + bytes(255 - value))


def inverse(flags: bytearray) -> bytearray:
    return equal_to(flags, 0)


def both(first: bytearray, second: bytearray) -> bytearray:
    return bytearray((int.from_bytes(first) & int.from_bytes(second)).to_bytes(len(first)))


def either(first: bytearray, second: bytearray) -> bytearray:
    return bytearray((int.from_bytes(first) | int.from_bytes(second)).to_bytes(len(first)))


def without(first: bytearray, second: bytearray) -> bytearray:
    return both(first, inverse(second))


def runs(flags: bytearray) -> Iterator[tuple[int, int]]:
    """The start and stop of each run of members."""
    stop = 0
    while (start := flags.find(1, stop)) >= 0:
        stop = flags.find(0, start) % (len(flags) + 1)
        yield start, stop


def members(flags: bytearray) -> Iterator[int]:
    return compress(range(len(flags)), flags)
