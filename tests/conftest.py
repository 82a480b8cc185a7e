import os

import pytest

from support.commands import Peers

for name in [name for name in os.environ if name.startswith("SHIFTCAST_") and name != "SHIFTCAST_KERNEL"]:
    del os.environ[name]


@pytest.fixture
def peers():
    started = Peers()
    yield started
    started.close()
