"""Chooses the kernel path: the fastest that the C extension has for this processor, or else numpy."""

import os
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from .code import Buffer

if TYPE_CHECKING:
    from .headers import Span


class Backend(NamedTuple):
    """One path's functions, as headers.py and payloads.py document them."""

    name: str
    span: "type[Span]"
    shifted_kernel: Callable[[int, int, bytes | bytearray, bytes], bytes]
    local_kernel: Callable[[int, int, bytes], bytes]
    random_recipe: Callable[[int, int, int], bytes]
    invert: Callable[[int, int, bytes | bytearray], bytes]
    multiply: Callable[[int, int, list[Any], bytes, int], list[bytes]]
    multiply_joined: Callable[[int, int, list[Any], bytes, int, Buffer | None], Any]


def available() -> list[str]:
    """The paths that run here, fastest first."""
    try:
        extension = import_module("._kernel", __package__)
    except ImportError:
        return ["numpy"]
    return [*extension.paths(), "numpy"]


def load(name: str) -> Backend:
    if name == "numpy":
        headers, payloads = import_module(".headers", __package__), import_module(".payloads", __package__)
        multiply, multiply_joined = payloads.multiply, payloads.multiply_joined
    else:
        headers = import_module("._kernel", __package__)
        multiply, multiply_joined = partial(headers.multiply, name), partial(headers.multiply_joined, name)
    return Backend(
        name,
        headers.Span,
        headers.shifted_kernel,
        headers.local_kernel,
        headers.random_recipe,
        headers.invert,
        multiply,
        multiply_joined,
    )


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
    """The kernel path in use: "avx512", "avx2", "baseline" or "numpy"."""
    return active.name
