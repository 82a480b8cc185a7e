"""`send hf://...`, from a hub on loopback."""

import pytest
from aiohttp import web
from huggingface_hub import constants

from shiftcast.node import ShiftcastError, events, push
from shiftcast.node.cli.display.fleet import FleetConsole
from support.fleet import Fleet
from support.origins import Hub, contents
from support.trees import noise

FILES = {
    "config.json": b"{}",
    "empty": b"",
    "model.bin": noise(700_000),
    "onnx/a #1.onnx": noise(2000),
    "onnx/b": b"b",
}


@pytest.fixture(autouse=True)
def hub(server, elsewhere, monkeypatch):
    monkeypatch.setattr(constants, "ENDPOINT", server.url)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    monkeypatch.setenv("HF_TOKEN", "hf_SECRET")
    return Hub(server, elsewhere, FILES)


async def test_a_paged_repository_arrives_at_its_commit_and_only_the_hub_sees_the_token(
    deliver, server, elsewhere
):
    (copy,) = await deliver("hf://org/model")
    assert (copy.name, contents(copy)) == ("model", FILES)
    assert (copy / "config.json").stat().st_mtime == 1714979289
    assert {each.headers["Authorization"] for each in server.requests} == {"Bearer hf_SECRET"}
    assert not any("Authorization" in each.headers for each in elsewhere.requests)
    assert len([each for each in server.requests if each.path.endswith("model.bin")]) == 1


async def test_a_file_is_resolved_once_though_an_address_holds_only_for_the_range_that_got_it(
    deliver, server, elsewhere
):
    answer = server.intercept

    def sign(request):
        if (response := answer(request)) is not None and "Location" in response.headers:
            response.headers["Location"] += "?" + request.headers.get("Range", "")
        return response

    def check(request):
        if request.query_string not in ("", request.headers.get("Range")):
            return web.Response(status=403)

    server.intercept, elsewhere.intercept = sign, check
    assert (await deliver("hf://org/model/model.bin"))[0].read_bytes() == FILES["model.bin"]
    assert len([each for each in server.requests if "/resolve/" in each.path]) == 1 < len(elsewhere.requests)


@pytest.mark.parametrize("status", [405, 500])
async def test_a_hub_that_takes_no_head_request_is_read(deliver, server, status):
    answer = server.intercept
    server.intercept = lambda request: (
        web.Response(status=status) if request.method == "HEAD" else answer(request)
    )
    assert contents((await deliver("hf://org/model"))[0]) == FILES


async def test_a_revision_a_folder_and_a_file_can_be_named(deliver):
    file, folder = await deliver(["hf://org/model@refs/pr/1/onnx/", "hf://org/model/config.json"])
    assert (file.read_bytes(), folder.name, set(contents(folder))) == (b"{}", "onnx", {"a #1.onnx", "b"})


async def test_what_is_excluded_is_not_asked_for(deliver, elsewhere):
    (copy,) = await deliver("hf://org/model", exclude=["onnx/", "/*.bin"])
    assert set(contents(copy)) == {"config.json", "empty"} and not elsewhere.requests


async def test_storage_without_ranges_is_read_once(deliver, elsewhere):
    elsewhere.ranges = False
    assert contents((await deliver("hf://org/model"))[0]) == FILES
    assert elsewhere.sent == 702_000


@pytest.mark.parametrize(("name", "checksum"), [("config.json", "SHA1"), ("model.bin", "SHA256")])
async def test_the_hubs_checksums_are_checked(deliver, server, elsewhere, name, checksum):
    holder = server if name == "config.json" else elsewhere
    holder.files[f"/org/model/resolve/{Hub.COMMIT}/{name}"] = FILES[name][::-1]
    with pytest.raises(
        ShiftcastError, match=f"{name} of hf://org/model does not match its origin's {checksum}"
    ):
        await deliver("hf://org/model")


@pytest.mark.parametrize(
    ("tail", "answer", "cause"),
    [
        ("@v9", None, "404 Not Found; check the name and revision"),
        ("/absent", None, "no such file or folder"),
        ("", {"status": 401}, "401 Unauthorized.*HF_TOKEN"),
        ("", {"text": "<html>"}, "not a hub's"),
    ],
)
async def test_a_refusal_names_the_remedy(send, server, tail, answer, cause):
    if answer:
        server.intercept = lambda request: web.Response(**answer)
    with pytest.raises(ShiftcastError, match=f"^cannot read hf://org/model{tail}: .*{cause}"):
        await send("hf://org/model" + tail)


async def test_a_repository_arrives_under_another_name_less_what_is_excluded_by_its_own(deliver):
    (copy,) = await deliver("hf://org/model", name="live", exclude=["model/onnx"])
    assert (copy.name, sorted(contents(copy))) == ("live", ["config.json", "empty", "model.bin"])


async def test_send_and_push_report_the_commit(swarm, send, tmp_path, capfd):
    resolved = events.Resolved("hf://org/model@refs/pr/1", Hub.COMMIT)
    assert (await send(resolved.url)).seen("resolved") == [resolved]
    fleet = Fleet(tmp_path / "hosts")
    fleet.add("n1")
    pusher = swarm.add(
        push,
        resolved.url,
        "n1:hub",
        rsh=fleet.rsh,
        cache=tmp_path / "cache",
        get_args=["--listen=127.0.0.1:0"],
    )
    await pusher.wait()
    assert pusher.seen("resolved") == [resolved]
    with FleetConsole(as_json=False) as console:
        console(resolved)
    assert f"{resolved.url} is at commit {Hub.COMMIT}" in capfd.readouterr().err
