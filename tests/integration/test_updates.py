"""A receiver with an older version fetches little more than what is new."""

import asyncio
import os
from random import Random

import numpy as np
import pytest

from shiftcast.node import ShiftcastError, send
from shiftcast.node.delta import chunks
from shiftcast.overlay.wire import messages
from support.inprocess import address_of, local
from support.trees import make, noise, snapshot

K, M = 1 << 10, 1 << 20
FEW_PACKETS = 256 * K
OLD = noise(4 * M)
EDITED = b"abc" + OLD[:M] + OLD[M + 777 : 3 * M] + noise(100, 1) + OLD[3 * M :]


def trained(weights, seed=0):
    values = np.frombuffer(weights, np.uint16).copy()
    values[np.random.default_rng(seed).random(len(values)) < 0.01] += 1
    return values.tobytes()


async def fetch(swarm, sender, out, **settings):
    await (receiver := swarm.get(sender, out, **settings)).wait()
    return receiver.seen("complete")[0].traffic


async def moved(swarm, tmp_path, new, present, base=None, **settings):
    """The bytes that bring `present` up to `new`."""
    home, out = make(tmp_path / "from", new), make(tmp_path / "to", present)
    traffic = await fetch(swarm, await swarm.send(sorted(home.iterdir()), base=base), out, **settings)
    assert snapshot(home).items() <= snapshot(out).items()
    return traffic.source_bytes


@pytest.mark.parametrize(
    ("new", "present"),
    [
        ({"d/f": EDITED}, {"d/f": OLD}),
        ({"d/f": OLD[2 * M :] + OLD[: 2 * M]}, {"d/f": OLD}),
        ({"d/renamed": EDITED}, {"d/f": OLD}),
        ({"d/1": OLD[: M + 5], "d/2": b"new", "d/3": OLD[M + 5 :]}, {"d/f": OLD}),
        ({"f": EDITED[:M] + bytes(M) + EDITED[M:]}, {"f": OLD}),
    ],
    ids=["edited", "swapped", "renamed", "split", "with a hole"],
)
async def test_moved_data_is_found(swarm, tmp_path, new, present):
    assert await moved(swarm, tmp_path, new, present, overwrite=True) < FEW_PACKETS


async def test_a_sample_of_the_old_chunks_leads_to_the_others(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "MAX_INDEXED", 128)
    assert (
        await moved(swarm, tmp_path, {"f": OLD[2 * M :] + OLD[: 2 * M]}, {"f": OLD}, overwrite=True)
        < FEW_PACKETS
    )


@pytest.mark.parametrize("named", ["v1", "."])
async def test_reuse_draws_on_a_folder_beside_and_leaves_it_alone(swarm, tmp_path, named):
    small = {f"small/{n}": noise(5000, n + 2) for n in range(200)}
    old = {f"v1/{name}": data for name, data in {**small, "big": OLD}.items()}
    new = {f"v2/{name}": data for name, data in {**small, "big": EDITED, "small/77": b"changed"}.items()}
    before = snapshot(make(tmp_path / "to", old) / "v1")
    assert await moved(swarm, tmp_path, new, {}, reuse=tmp_path / "to" / named) < FEW_PACKETS
    assert snapshot(tmp_path / "to/v1") == before


@pytest.mark.parametrize("header", [b"", b"longer"])
async def test_a_base_makes_a_small_patch(swarm, tmp_path, header):
    base = make(tmp_path / "old", {"w": OLD, "same": noise(9000, 1), "extra": noise(9000, 2)})
    new = {"d/w": header + trained(OLD), "d/same": noise(9000, 1), "d/added": noise(3000, 3)}
    present = {"d/w": OLD, "d/same": noise(9000, 1)}
    assert await moved(swarm, tmp_path, new, present, base, overwrite=True) < 0.03 * len(OLD)


async def test_a_base_under_another_name_is_found_at_both_ends(swarm, tmp_path):
    shards = [OLD[: 2 * M], OLD[2 * M :]]
    old = {f"step-1/1-{n}.bin": data for n, data in enumerate(shards)}
    new = {f"step-2/2-{n}.bin": trained(data) for n, data in enumerate(shards)}
    base = make(tmp_path / "old", old) / "step-1"
    assert await moved(swarm, tmp_path, new, old, base, reuse=tmp_path / "to/step-1") < 0.03 * len(OLD)


@pytest.mark.parametrize(
    "present", [{}, {"w": noise(4 * M, 9)}, {"w": OLD[:1000]}], ids=["none", "other", "cut"]
)
async def test_a_receiver_without_the_base_gets_the_whole_content(swarm, tmp_path, present):
    base = make(tmp_path / "old", {"w": OLD}) / "w"
    assert 4 * M <= await moved(swarm, tmp_path, {"w": trained(OLD)}, present, base, overwrite=True) < 4.3 * M


async def test_a_first_send_makes_no_delta(swarm, tmp_path, monkeypatch):
    for function in ("data.deltas.make_list", "delta.patches.make_patch"):
        monkeypatch.setattr(f"shiftcast.node.{function}", lambda *_: pytest.fail("a delta was made"))
    assert await moved(swarm, tmp_path, {"d/f": OLD}, {"d/unrelated": b"x"}) >= len(OLD)


async def test_a_sender_that_has_no_deltas_sends_the_packets(swarm, tmp_path, monkeypatch):
    monkeypatch.setattr(messages, "CAPABILITIES", messages.CAPABILITIES & ~messages.Capability.DELTAS.value)
    assert await moved(swarm, tmp_path, {"f": EDITED}, {"f": OLD}, overwrite=True) > 3 * M


async def test_a_patch_reaches_a_receiver_through_one_that_has_no_base(swarm, tmp_path):
    make(tmp_path, {"old/w": OLD, "new/w": trained(OLD), "far/w": OLD})
    middle = swarm.get(await swarm.send(tmp_path / "new/w", base=tmp_path / "old/w"), seed=True)
    await middle.wait_for("ticket")
    traffic = await fetch(
        swarm, middle, tmp_path / "far", neighbours=(await address_of(middle),), overwrite=True
    )
    assert traffic.source_bytes == 0 < traffic.peer_bytes < 0.03 * len(OLD)
    assert (tmp_path / "far/w").read_bytes() == trained(OLD)


async def test_receivers_in_every_state_finish_together(swarm, tmp_path):
    new = trained(OLD)
    states = [OLD, OLD, b"x" + new, new[:M] + Random(1).randbytes(3 * M), b""]
    make(tmp_path, {"old/w": OLD, "new/w": new, **{f"{n}/w": data for n, data in enumerate(states)}})
    sender = await swarm.send(tmp_path / "new/w", base=tmp_path / "old", receivers=5)
    await asyncio.gather(*(fetch(swarm, sender, tmp_path / str(n), overwrite=True) for n in range(5)))
    await sender.wait()
    assert [(tmp_path / f"{n}/w").read_bytes() == new for n in range(5)] == [True] * 5


async def test_a_follower_fetches_only_the_edits_of_the_next_version(swarm, tmp_path):
    tree = make(tmp_path / "tree", {"a": noise(M, 1), "f": OLD})
    async with send(tree, channel=tmp_path / "channel", options=local()) as sender:
        follower = swarm.get(sender.ticket, tmp_path / "out", follow=True)
        await follower.wait_for("complete")
        make(tree, {"f": EDITED})
        await sender.publish()
        assert (
            await follower.wait_for("complete", lambda event: event.version == 2)
        ).fetched_bytes < FEW_PACKETS
    assert snapshot(tmp_path / "out/tree") == snapshot(tree)


@pytest.mark.parametrize(("name", "cause"), [("absent", "No such file"), ("fifo", "not a file or folder")])
async def test_a_base_or_reuse_that_cannot_be_used_is_refused(swarm, tmp_path, name, cause):
    os.mkfifo(make(tmp_path, {"f": b"f"}) / "fifo")
    with pytest.raises(ShiftcastError, match=f"--base .*{name}: .*{cause}"):
        await swarm.send(tmp_path / "f", base=tmp_path / name)
    sender = await swarm.send(tmp_path / "f")
    with pytest.raises(ShiftcastError, match=f"--reuse .*{name}: .*{cause}"):
        await fetch(swarm, sender, tmp_path / "to", reuse=tmp_path / name)
