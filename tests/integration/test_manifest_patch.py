"""A tree that is sent again moves only what has changed of its manifest."""

import zlib

import pytest

from shiftcast.node.data import storage
from shiftcast.node.delta.manifests import apply_patch, make_patch
from support.inprocess import address_of, has, pointing_at, said
from support.trees import make, noise, snapshot

pytestmark = pytest.mark.usefixtures("no_fsync")
FILES = 1500


@pytest.fixture
async def tree(swarm, tmp_path):
    """It has been sent to `out`, and has since gained a file."""
    made = make(tmp_path / "tree", {f"{number % 9}/{number}": noise(4, number) for number in range(FILES)})
    sender = await swarm.send(made, receivers=1)
    await swarm.get(sender, tmp_path / "out").wait()
    await sender.wait()
    return make(made, {"3/added": b"new"})


async def test_only_a_receiver_with_the_last_manifest_gets_a_patch(swarm, tree, tmp_path):
    sender, moved = await swarm.send(tree), []
    for out in tmp_path / "out", tmp_path / "new":
        await (receiver := swarm.get(sender, out)).wait()
        assert snapshot(out / "tree") == snapshot(tree)
        moved.append((await has(receiver, 1)).traffic.source_bytes)
    assert moved[1] - moved[0] > 16 * FILES


async def test_a_receiver_of_an_older_manifest_fetches_all_of_it(swarm, tree, tmp_path):
    sender = await swarm.send(tree, receivers=1)
    await swarm.get(sender, tmp_path / "elsewhere").wait()
    await sender.wait()
    await swarm.get(await swarm.send(make(tree, {"4/later": b"newer"})), tmp_path / "out").wait()
    assert snapshot(tmp_path / "out/tree") == snapshot(tree)


@pytest.mark.parametrize("same_zlib", [True, False])
async def test_it_serves_the_manifest_only_as_the_sender_packed_it(
    swarm, tree, tmp_path, monkeypatch, same_zlib
):
    if not same_zlib:
        monkeypatch.setattr(storage, "pack", lambda manifest, blank: zlib.compress(manifest.encode(), 9))
    sender = await swarm.send(tree)
    await has(patched := swarm.get(sender, tmp_path / "out", on_complete="sleep 60"), 1)
    address = await address_of(patched)
    newcomer = swarm.get(pointing_at(sender.ticket, address), tmp_path / "new", neighbours=(address,))
    if same_zlib:
        await newcomer.wait()
        assert snapshot(tmp_path / "new/tree") == snapshot(tree)
    else:
        await said(patched, "zlib does not give the bytes")
        assert not newcomer.seen("banned")


def test_a_patch_fits_its_own_base_alone_and_whole():
    old = noise(100_000)
    patch = make_patch(new := old[:500] + b"more" + old[500:], old)
    assert len(patch) < 200
    assert apply_patch(patch, [new, old]) == new
    assert (
        apply_patch(patch, [new])
        is apply_patch(patch[:-1], [old])
        is apply_patch(patch[:20] + bytes(50), [old])
        is None
    )
