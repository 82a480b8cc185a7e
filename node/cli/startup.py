"""Shortens the command's start and end. It changes the whole process, so the library does none of it."""

import atexit
import contextlib
import dataclasses
import functools
import gc
import os
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from typing import Any

from ..deferring import deferring

# Collecting garbage among modules, as they load and at the exit, would take a third of a short run.
IMPORT_THRESHOLD = 100_000


def _compiled_at_first_call(create: Callable[..., Any], name: str, *source: Any, **keywords: Any) -> Any:
    compiled = functools.cache(lambda: create(name, *source, **keywords))

    def method(self: object, /, *arguments: Any, **named: Any) -> Any:
        for owner in type(self).__mro__:
            if vars(owner).get(name) is method:
                compiled().__qualname__ = method.__qualname__
                setattr(owner, name, compiled())
        return compiled()(self, *arguments, **named)

    method.__name__ = name
    return method


def shorten_imports() -> None:
    gc.set_threshold(IMPORT_THRESHOLD)
    # Before 3.13 a dataclass compiles up to six methods, one by one, and most are never called.
    if sys.version_info < (3, 13):
        vars(dataclasses)["_create_fn"] = functools.partial(
            _compiled_at_first_call, vars(dataclasses)["_create_fn"]
        )


def import_for_receiving() -> None:
    """A receiver fetches no URL, so asyncio can do without the ssl module and its second copy of OpenSSL."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import_module("asyncio")
        finally:
            del sys.modules["ssl"]
    with deferring("bz2", "lzma", "msgspec.inspect", "msgspec.json", "msgspec.toml", "msgspec.yaml"):
        import_module("shutil")
        import_module("msgspec")


@contextlib.contextmanager
def exit_without_teardown() -> Iterator[None]:
    """Threads are joined and exit handlers run as ever. Then the system frees the objects, which is faster."""
    code: object = None

    def end() -> None:
        gc.freeze()
        if isinstance(code, int):
            with contextlib.suppress(OSError, ValueError):  # the interpreter tries again, and reports it
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(code)

    atexit.register(end)  # the first to be registered is the last to run
    try:
        yield
    except SystemExit as request:
        code = request.code
        raise
