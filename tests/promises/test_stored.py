"""What users stored with a release opens whole."""

import os
import random

import pytest

from promises import internals
from promises.stored import HERE, ORIGIN_URL, as_origin, load, make_tree, samples, unpack, versions_of_a_file
from shiftcast.codec.design import load_code
from shiftcast.node import Options, get, send
from support.origins import WebServer
from support.release import FIRST, RELEASES, SECOND, since
from support.trees import make, snapshot

LOCAL = Options(listen="127.0.0.1:0")
STAGED_BYTES = 1 << 20


@pytest.mark.parametrize(
    ("commit", "name"),
    [
        (each, name)
        for name, first in (("ticket", FIRST), ("channel-ticket", SECOND))
        for each in since(first)
    ],
)
def test_a_released_ticket_is_read_and_printed_again_unchanged(commit, name):
    text, values = load(commit, name)["text"], load(commit, name)["values"]
    assert internals.read_ticket(text, values) == values
    assert internals.write_ticket(values) == text


@pytest.mark.parametrize(
    ("commit", "kind"), [(each, kind) for each in RELEASES for kind in load(each, "metainfo")]
)
def test_released_metainfo_keeps_its_values_and_its_hash(commit, kind):
    sample = load(commit, "metainfo")[kind]
    assert internals.read_metainfo(sample["bytes"], sample["values"]) == sample["values"]
    assert internals.pass_on_metainfo(sample["bytes"]) == sample["bytes"]


@samples("manifest")
def test_a_released_manifest_lists_the_same_tree(sample):
    assert {"packed": sample["packed"], **internals.read_manifest(sample["packed"])} == sample


@samples("manifest-2", SECOND)
def test_a_released_manifest_keeps_its_modes_holes_copies_places_and_omissions(sample):
    assert internals.read_manifest_2(sample["packed"]) == sample["values"]


@samples("manifest-2", SECOND)
def test_released_batches_of_hashes_fill_in_their_draft(sample):
    draft = internals.read_metainfo(sample["metainfo"], ["manifest"])["manifest"]
    assert all(internals.is_signed(sample["metainfo"], batch) for batch in sample["batches"])
    assert internals.read_manifest_2(draft) != sample["values"]
    assert internals.read_manifest_2(draft, sample["batches"]) == sample["values"]


@samples("deltas", SECOND)
def test_a_released_chunk_list_is_read_and_its_file_is_cut_the_same(sample):
    """A receiver that cut its old files elsewhere would find none of the listed chunks."""
    assert internals.delta_kinds() == sample["kinds"]
    assert internals.read_chunk_list(sample["manifest"], sample["chunk list"]) == sample["chunks"]
    assert internals.make_chunk_list(sample["manifest"], versions_of_a_file()[1]) == sample["chunk list"]


@samples("deltas", SECOND)
def test_a_released_patch_turns_its_base_into_the_file(sample, tmp_path):
    base, data = versions_of_a_file()
    make(tmp_path, {"base": base})
    assert internals.apply_patch(sample["manifest"], sample["patch"], tmp_path / "base") == data


@pytest.mark.parametrize("commit", RELEASES)
def test_a_released_saved_code_carries_bytes(commit):
    code = load_code(HERE / commit / "code.json")
    assert code.carry([b"left", b"more"]) == {f"t{number}": [b"left", b"more"] for number in range(1, 7)}


@samples("resume", SECOND)
async def test_a_released_resume_file_lets_a_seed_serve_without_its_sender(swarm, sample, tmp_path):
    tree = make_tree(make(tmp_path, {sample["name"]: sample["bytes"]}))
    seed = swarm.get(internals.readdressed(sample["ticket"]), tmp_path, seed=True)
    await seed.wait_for("ticket")
    (copy,) = await swarm.get(seed).wait()
    assert snapshot(copy) == snapshot(tree)


@pytest.mark.parametrize("commit", since(SECOND))
async def test_a_released_origin_cache_spares_the_download(swarm, commit, tmp_path, monkeypatch):
    data, cache = (make_tree(tmp_path) / "data.bin").read_bytes(), unpack(commit, "cache", tmp_path / "cache")
    for lock in cache.glob("*/lock"):  # or it expires a month after the release
        lock.touch()
    async with WebServer() as server:
        as_origin(server, data, monkeypatch)
        (copy,) = await swarm.get(await swarm.send(ORIGIN_URL, cache=cache)).wait()
    assert copy.read_bytes() == data
    assert server.sent <= 1  # the probe


async def fetched_bytes(tree, folder):
    seen = []
    async with send(tree, compress=False, options=LOCAL) as sender:
        await get(sender.ticket, folder, options=LOCAL, on_event=seen.append)
    assert (folder / "tree/data.bin").read_bytes() == (tree / "data.bin").read_bytes()
    return next(event.traffic.source_bytes for event in seen if event.event == "complete")


@pytest.mark.parametrize("commit", RELEASES)
@pytest.mark.parametrize("added", [[], ["a new file"]], ids=["the same content", "a later version"])
async def test_a_released_half_finished_stage_is_resumed(tmp_path, commit, added):
    """The same content finds the stage by its name. A later version must read its state file."""
    tree, resumed = make_tree(tmp_path), tmp_path / "resumed"
    for name in added:  # it moves every later byte, by whole generations: only those can be verified
        (tree / name).write_bytes(random.Random(0).randbytes(STAGED_BYTES))
    unpack(commit, "stage", resumed)
    saved = await fetched_bytes(tree, tmp_path / "afresh") - await fetched_bytes(tree, resumed)
    assert saved > 0.9 * STAGED_BYTES
    assert os.listdir(resumed) == ["tree"]
    assert sorted(os.listdir(resumed / "tree")) == sorted(os.listdir(tree))
