"""A tree that is sent again is read only where it has changed."""

import pytest

from shiftcast.node import get, send
from shiftcast.node.session.sending import hashing
from shiftcast.node.source import saved_cache
from shiftcast.node.source.hashing import Hasher
from support.inprocess import local
from support.trees import make, noise, snapshot

pytestmark = pytest.mark.usefixtures("no_fsync")


@pytest.fixture
def tree(tmp_path):
    files = {f"{number % 7}/{number}": noise(3000, number) for number in range(saved_cache.MIN_ENTRIES)}
    return make(tmp_path / "tree", files | {"large": noise(2_000_000)})


@pytest.fixture
def hashers(monkeypatch):
    made = []
    monkeypatch.setattr(hashing, "Hasher", lambda *given: made.append(Hasher(*given)) or made[-1])
    return made


async def deliver(tree, out, **flags):
    async with send(tree, receivers=1, options=local(), **flags) as sender:
        await get(sender.ticket, out, options=local())
        await sender.wait()
    assert snapshot(out / tree.name) == snapshot(tree)


async def test_only_what_changed_is_hashed_unless_checksum_is_asked_for(tree, tmp_path, hashers):
    await deliver(tree, tmp_path / "out")
    await deliver(tree, tmp_path / "out")
    make(tree, {"0/added": b"new"})
    await deliver(tree, tmp_path / "out")
    await deliver(tree, tmp_path / "other", checksum=True)
    await deliver(tree, tmp_path / "other")
    whole, unchanged, added, checked, refreshed = (each.total_bytes for each in hashers)
    assert (unchanged, checked, refreshed) == (0, whole + 3, 0)
    assert 0 < added < whole / 2
