from array import array

def survey(
    root: bytes,
    kinds: bytearray,
    parents: array[int],
    names: bytearray,
    offsets: array[int],
    table: array[int],
    flags: bytearray,
    start: int,
    stop: int,
    /,
) -> None:
    """Fill in the row of each flagged entry in the range. Its flag stays if the row changes, or nothing is found."""

def create(
    root: bytes,
    kinds: bytearray,
    parents: array[int],
    names: bytearray,
    offsets: array[int],
    files: array[int],
    data: memoryview,
    first: int,
    /,
) -> int:
    """Make new files from number `first` on. Returns the number of the first that fails, or else their count.

    Each is six numbers: entry, start and stop in `data`, mode before the umask, exact mode or 0, and mtime.
    """
