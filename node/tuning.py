"""Process-wide settings that suit a peer. The library never applies them to a program that imports it."""

import contextlib
import ctypes
import gc
import sys

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -2, -3, -8


def tune_process() -> None:
    gc.freeze()  # the modules stay for good, so the collector need not walk them
    if sys.platform == "linux":
        # Left alone, glibc returns each freed packet and generation to the kernel, and every page of
        # the next one faults again.
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_M_MMAP_THRESHOLD, 16 << 20)
            mallopt(_M_TRIM_THRESHOLD, 64 << 20)
            mallopt(_M_TOP_PAD, 4 << 20)
            mallopt(_M_ARENA_MAX, 1)
