"""Lets a library load without the modules that it imports for features which are not used here."""

import contextlib
import sys
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import Any


class _DeferredModule(ModuleType):
    """Loads the module when it is first used. With importlib's LazyLoader, any `import` would count as a use."""

    def __getattr__(self, name: str) -> Any:
        _withdraw(self.__name__)
        return getattr(import_module(self.__name__), name)


@contextlib.contextmanager
def deferring(*names: str) -> Iterator[None]:
    """Only what is imported in the block gets the stand-ins."""
    for name in names:
        sys.modules.setdefault(name, _DeferredModule(name))
    try:
        yield
    finally:
        for name in names:
            _withdraw(name)


def _withdraw(name: str) -> None:
    if type(sys.modules.get(name)) is _DeferredModule:
        sys.modules.pop(name, None)
