import itertools
import os
import signal

import pytest

from shiftcast.node.testing import plugin
from support.commands import Peers

for name in [name for name in os.environ if name.startswith("SHIFTCAST_") and name != "SHIFTCAST_KERNEL"]:
    del os.environ[name]
# A shell's background job ignores Ctrl-C, and so would every command that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)
_CACHE_NUMBERS = itertools.count()


@pytest.fixture(autouse=True)
def cache_home(tmp_path_factory, monkeypatch):
    """No test, and no command that it starts, uses the cache of whoever runs the tests."""
    folder = tmp_path_factory.getbasetemp() / f"cache-{next(_CACHE_NUMBERS)}"
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    return folder


@pytest.fixture
def peers():
    started = Peers()
    yield started
    started.close()


def pytest_configure(config):
    if not config.pluginmanager.is_registered(
        plugin
    ):  # an editable install keeps the entry points that it had
        config.pluginmanager.register(plugin, "shiftcast")


@pytest.fixture
def swarm(shiftcast_swarm):
    return shiftcast_swarm


@pytest.fixture
def no_snapshots(monkeypatch):
    """Small files are read from the disk each time, and so stand for large ones."""
    monkeypatch.setattr("shiftcast.node.fs.snapshots.MAX_FILES", 0)


@pytest.fixture
def no_fsync(monkeypatch):
    """A test's speed should not be its disk's."""
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
