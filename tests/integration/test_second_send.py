"""A tree that is sent again is read only where it has changed."""

import os

import pytest

from shiftcast.node import get, send
from shiftcast.node.errors import SourceChangedError
from shiftcast.node.fs import reading
from shiftcast.node.session.sending import hashing
from shiftcast.node.source import saved_cache, stat_cache
from shiftcast.node.source.hashing import Hasher
from shiftcast.node.tasks import background
from support.inprocess import eventually, has, local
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


@pytest.fixture
def change_with_no_trace(tree, monkeypatch):
    """As a write through a memory map can be. Here the keys just lose their ctimes."""
    monkeypatch.setattr(stat_cache, "hash", lambda key: hash(key[::2]), raising=False)

    def change():
        listed = (tree / "large").stat()
        (tree / "large").write_bytes(noise(listed.st_size, 1))
        os.utime(tree / "large", ns=(listed.st_atime_ns, listed.st_mtime_ns))

    return change


async def test_the_rerun_succeeds_after_the_cache_has_proved_wrong(tree, tmp_path, change_with_no_trace):
    await deliver(tree, tmp_path / "first")
    change_with_no_trace()
    with pytest.raises(SourceChangedError, match="large was rewritten"):
        async with send(tree, options=local()) as sender, background() as tasks:
            tasks.create_task(get(sender.ticket, tmp_path / "second", options=local()))
            await sender.wait()
    await deliver(tree, tmp_path / "second")


async def test_a_channel_restarts_right_after_its_hashes_have_proved_wrong(
    tree, tmp_path, change_with_no_trace, monkeypatch
):
    await deliver(tree, tmp_path / "first", channel=tmp_path / "channel")
    change_with_no_trace()
    blamed, changed = [], reading.changed
    monkeypatch.setattr(reading, "changed", lambda *given: blamed.append(given) or changed(*given))
    async with send(tree, channel=tmp_path / "channel", options=local()) as sender, background() as tasks:
        tasks.create_task(get(sender.ticket, tmp_path / "second", options=local()))
        await eventually(lambda: blamed)
    await deliver(tree, tmp_path / "second", channel=tmp_path / "channel")


async def test_checksum_finds_a_change_with_no_trace_in_a_channel(
    swarm, tree, tmp_path, change_with_no_trace
):
    async with send(tree, channel=tmp_path / "channel", checksum=True, options=local()) as sender:
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True)
        await has(follower, 1)
        assert await sender.publish() == 1
        change_with_no_trace()
        assert await sender.publish() == 2
        await has(follower, 2)
    assert snapshot(tmp_path / "out/tree") == snapshot(tree)
