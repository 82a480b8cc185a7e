"""Shortens the command's start and end. It changes the whole process, so the library does none of it."""

import atexit
import contextlib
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
RUNNING_THRESHOLD = 2000  # Python's own from 3.13: garbage may hold payloads, so it must not wait long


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


def _shorten_imports() -> None:
    gc.set_threshold(IMPORT_THRESHOLD)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # numpy would start a thread a core, for nothing
    with deferring("ast", "bz2", "lzma", "textwrap", "tokenize"):
        dataclasses, *_ = map(import_module, ("dataclasses", "shutil", "traceback"))
    # Before 3.13 a dataclass compiles up to six methods, one by one, and most are never called.
    if sys.version_info < (3, 13):
        vars(dataclasses)["_create_fn"] = functools.partial(_compiled_at_first_call, dataclasses._create_fn)


def end_imports() -> None:
    gc.freeze()
    gc.set_threshold(RUNNING_THRESHOLD)


def import_asyncio_without_ssl() -> None:
    """For a command that fetches no URL. Links have TLS from pyOpenSSL, and ssl would load a second OpenSSL."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        try:
            import_module("asyncio")
        finally:
            del sys.modules["ssl"]


@contextlib.contextmanager
def short_start_and_end() -> Iterator[None]:
    """At the end, threads are joined and exit handlers run as ever. Then the system frees the objects at once."""
    code: object = None

    def end() -> None:
        gc.freeze()
        if isinstance(code, int):
            with contextlib.suppress(OSError, ValueError):  # the interpreter tries again, and reports it
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(code)

    atexit.register(end)  # the first to be registered is the last to run
    _shorten_imports()
    try:
        with deferring("msgspec.inspect", "msgspec.json", "msgspec.toml", "msgspec.yaml"):
            yield
    except SystemExit as request:
        code = request.code
        raise
