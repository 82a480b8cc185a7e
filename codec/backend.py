"""Chooses the backend: the fastest path that the C backend has for this processor, or else numpy."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from .code import Packet, Rows

if TYPE_CHECKING:
    from .headers import Span


class Backend(NamedTuple):
    """One path's functions, as headers.py and payloads.py document them. In C, the last two take the path first."""

    name: str
    span: "type[Span]"
    follow: Callable[[int, int, bytes | bytearray | None, Sequence[bytes]], list[bytes]]
    random_recipes: Callable[[int, int, int, int], list[bytes]]
    invert: Callable[[int, int, bytes], bytes]
    multiply: Callable[[int, int, Rows, int, bytes, Rows | None], list[bytes]]
    recode: Callable[[int, int, Rows, int, bytes | None, Sequence[bytes], type[Packet]], list[Packet]]


def available() -> list[str]:
    """The paths that run here, fastest first."""
    try:
        extension = import_module("._native", __package__)
    except ImportError:
        return ["numpy"]
    return [*extension.paths(), "numpy"]


def load(name: str) -> Backend:
    if name == "numpy":
        headers, payloads = import_module(".headers", __package__), import_module(".payloads", __package__)
        functions = payloads.multiply, payloads.recode
    else:
        headers = import_module("._native", __package__)
        functions = partial(headers.multiply, name), partial(headers.recode, name)
    return Backend(name, headers.Span, headers.follow, headers.random_recipes, headers.invert, *functions)


def _choose() -> str:
    names, forced = available(), os.environ.get("SHIFTCAST_KERNEL")
    if forced and forced not in names:
        raise ImportError(
            f"SHIFTCAST_KERNEL={forced!r} is not available here; choose from {', '.join(names)}"
        )
    if not forced and names == ["numpy"]:
        import logging

        logging.getLogger(__package__).warning(
            "shiftcast: the C kernel is missing, so coding runs on numpy, which is much slower. "
            "Reinstall with a C compiler, or set SHIFTCAST_KERNEL=numpy to hide this notice."
        )
    return forced or names[0]


active = load(_choose())


def kernel_name() -> str:
    """The backend's path in use, such as "avx512", "avx2", "baseline" or "numpy"."""
    return active.name
