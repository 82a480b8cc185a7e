"""`send hf://... --hub-cache`, judged by what huggingface_hub then finds offline."""

import asyncio
from pathlib import Path

import pytest
from huggingface_hub import constants, hf_hub_download, scan_cache_dir, snapshot_download
from huggingface_hub.errors import EntryNotFoundError, LocalEntryNotFoundError

from shiftcast.node import ShiftcastError
from support.origins import Hub, contents
from support.trees import make, noise

FILES = {
    "config.json": b"{}",
    "empty": b"",
    "model.bin": noise(70_000),
    "onnx/config.json": b"{}",
    "onnx/deep/a #1.onnx": noise(2000),
}
NEWER = {"config.json": b"{}", "model.bin": noise(70_000, 1)}
NEXT = "d1" * 20


@pytest.fixture(autouse=True)
def hub(server, elsewhere, monkeypatch):
    monkeypatch.setattr(constants, "ENDPOINT", server.url)
    monkeypatch.setattr(
        constants, "HUGGINGFACE_CO_URL_TEMPLATE", server.url + "/{repo_id}/resolve/{revision}/{filename}"
    )
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_TELEMETRY", True)
    monkeypatch.setenv("HF_TOKEN", "hf_SECRET")
    return Hub(server, elsewhere, FILES)


@pytest.fixture
def out(tmp_path):
    (tmp_path / "hub").mkdir()
    return tmp_path / "hub"


@pytest.fixture
def fill(swarm, send, out):
    async def run(urls="hf://org/model", exclude=(), **policy):
        sender = await send(urls, hub_cache=True, exclude=exclude)
        receiver = swarm.get(sender, out, **policy)
        await receiver.wait()
        return await receiver.wait_for("complete")

    return run


@pytest.fixture
def offline(out, monkeypatch):
    def look_up(**keywords):
        with monkeypatch.context() as patch:
            patch.setattr(constants, "HF_HUB_OFFLINE", True)
            return contents(Path(snapshot_download("org/model", cache_dir=out, **keywords)))

    return look_up


@pytest.fixture
def download(out):
    """By huggingface_hub itself."""
    return lambda name: asyncio.to_thread(hf_hub_download, "org/model", name, cache_dir=out)


async def test_a_model_is_found_by_its_name_and_a_second_send_fetches_nothing(fill, offline, out):
    await fill()
    assert offline() == FILES
    scan = scan_cache_dir(out)
    assert [(each.repo_id, each.nb_files, [*each.refs]) for each in scan.repos] == [
        ("org/model", 4, ["main"])
    ]
    assert not scan.warnings
    assert (await fill()).fetched_bytes == 0


async def test_a_data_set_is_found_by_its_name(fill, offline, server, elsewhere):
    Hub(server, elsewhere, FILES, "dataset")
    await fill("hf://datasets/org/model")
    assert offline(repo_type="dataset") == FILES


@pytest.mark.parametrize("revision", ["v2", "refs/pr/7", "team/next", NEXT])
async def test_a_revision_is_found_by_its_name_and_is_not_taken_for_main(fill, offline, hub, revision):
    hub.commit(NEXT, NEWER, revision)
    await fill("hf://org/model@" + revision.replace("team/", "team%2F"))
    assert offline(revision=revision) == offline(revision=NEXT) == NEWER
    with pytest.raises(LocalEntryNotFoundError):
        offline()


async def test_patterns_apply_to_the_repositorys_paths_and_not_to_the_caches(fill, offline, elsewhere):
    await fill(exclude=["model/onnx", "/*.bin", "main", "blobs"])
    assert set(offline()) == {"config.json", "empty"} and not elsewhere.requests


async def test_parts_of_a_repository_keep_their_paths_and_add_up_even_in_a_mirror(fill, offline):
    await fill(["hf://org/model/onnx/deep", "hf://org/model/config.json", "hf://org/model/onnx/config.json"])
    assert set(offline()) == {"config.json", "onnx/config.json", "onnx/deep/a #1.onnx"}
    await fill(["hf://org/model/model.bin", "hf://org/model/empty"], delete=True)
    assert offline() == FILES


@pytest.mark.parametrize("policy", ["overwrite", "delete"])
async def test_a_branch_moves_only_with_leave_and_the_old_commit_stays(fill, offline, hub, policy):
    await fill(["hf://org/model", "hf://org/model@refs/pr/1"])
    hub.commit(NEXT, NEWER, "main")
    with pytest.raises(ShiftcastError, match="refs/main already exists with different content"):
        await fill()
    assert offline() == FILES
    assert (await fill(**{policy: True})).removed_files == 0
    assert (offline(), offline(revision="refs/pr/1")) == (NEWER, FILES)


async def test_a_mirror_that_is_exchanged_in_one_step_gets_the_new_ref(fill, offline, hub, out):
    make(out, {"models--org--model/refs/main": NEXT.encode(), "models--org--model/refs/old": NEXT.encode()})
    await fill(delete=True)
    assert offline() == FILES and (out / "models--org--model/refs/old").read_text() == NEXT


@pytest.mark.parametrize("room", [3, 1000])
async def test_a_mirror_mends_damaged_blobs(fill, offline, out, monkeypatch, room):
    monkeypatch.setattr("shiftcast.node.origins.hub_cache.MAX_NEGATIONS", room)
    await fill()
    for blob in out.glob("*/blobs/*"):
        blob.write_bytes(b"damaged")
    await fill(delete=True)
    assert offline() == FILES


async def test_a_cache_that_huggingface_hub_has_filled_is_added_to(fill, offline, download, hub, out):
    await download("model.bin")
    with pytest.raises(EntryNotFoundError):
        await download("absent.json")
    before = contents(out)
    assert any(".no_exist" in path for path in before)
    await fill()
    assert offline() == FILES
    hub.commit(NEXT, NEWER, "main")
    await fill(delete=True)
    assert offline() == NEWER
    assert contents(out).items() >= (before | {"models--org--model/refs/main": NEXT.encode()}).items()


async def test_an_environment_beside_a_model_is_relocated(swarm, send, out, tmp_path, offline):
    script = f"#!{tmp_path}/env/bin/python\n".encode()
    make(tmp_path, {"env/pyvenv.cfg": b"", "env/bin/tool": script})
    sender = await send(["hf://org/model", tmp_path / "env"], hub_cache=True, relocatable=True)
    await swarm.get(sender, out).wait()
    assert offline() == FILES and (out / "env/bin/tool").read_bytes().startswith(b"#!/bin/sh\n")


async def test_a_hash_that_is_no_blobs_name_is_refused(send, hub):
    hub.items[Hub.COMMIT][0]["oid"] = "*" * 40
    with pytest.raises(ShiftcastError, match=r"config\.json of hf://org/model: the hub gives no hash"):
        await send("hf://org/model", hub_cache=True)


async def test_the_flag_needs_a_hubs_url_and_its_own_name(send, server, tmp_path):
    for other in tmp_path, server.url + "/file":
        with pytest.raises(ShiftcastError, match="--hub-cache is for a URL such as hf://"):
            await send(other, hub_cache=True)
    with pytest.raises(ShiftcastError, match="drop --as"):
        await send("hf://org/model", hub_cache=True, name="live")
    with pytest.raises(ShiftcastError, match="nothing to send"):
        await send("hf://org/model", hub_cache=True, exclude=["*"])
