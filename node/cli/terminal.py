"""Standard streams that are closed, or whose terminal goes away, and the exit codes of every command."""

import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from ..errors import ShiftcastError

INTERRUPTED = 130


class _Forgiving:
    """A stream for messages. That nobody can read them is no reason to fail."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with contextlib.suppress(OSError):
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with contextlib.suppress(OSError):
            self._stream.flush()


def guard_streams() -> None:
    """A closed descriptor is filled, or the next file or socket would take its number and its messages.

    Input and output are filled the wrong way round, so that data for them still fails instead of vanishing.
    """
    for descriptor, flags in enumerate((os.O_WRONLY, os.O_RDONLY, os.O_WRONLY)):
        try:
            os.fstat(descriptor)
        except OSError:
            os.set_inheritable(os.open(os.devnull, flags), True)  # the lowest free number, which is this one
    sys.stdout = sys.stdout or open(1, "w", closefd=False)  # noqa: SIM115
    sys.stderr = _Forgiving(sys.stderr or open(2, "w", closefd=False))  # noqa: SIM115
    if sys.stdout.isatty():
        sys.stdout = _Forgiving(sys.stdout)


@contextlib.contextmanager
def exit_codes() -> Iterator[None]:
    try:
        yield
    except (ShiftcastError, ImportError) as error:  # the codec refuses a bad SHIFTCAST_KERNEL on import
        print(f"shiftcast: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def has_terminal() -> bool:
    """False too once the controlling terminal has hung up."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | getattr(os, "O_NONBLOCK", 0)))
    except OSError:
        return False
    return True
