def list_folder(path: bytes, most: int, /) -> tuple[list[bytes], bytes] | None:
    """The sorted names, and listing.py's rows for at most the first `most`. None if that fails."""

def stat_files(folder: bytes, names: tuple[bytes, ...], /) -> bytes:
    """The rows for at least the first name."""

def read_files(view: memoryview, parts: tuple[tuple[bytes, int, int, int, int, int], ...], /) -> bytes:
    """A part is a path, an offset in that file, a start and a stop in `view`, and the file's listed size and mtime.

    For at least the first part, it gives the file's ctime after the read as an int64. That is the largest one if
    the read failed or the file is not as listed.
    """

def gil_seconds() -> float:
    """How long this thread has waited for the GIL in all, at the ends of those calls."""
