"""`send http://...`, from servers of every habit."""

import base64
import hashlib
import os
import socket
import sys
import threading
import time
import traceback

import pytest
from aiohttp import web

from shiftcast import node
from shiftcast.node import ShiftcastError, SourceChangedError
from shiftcast.node.session.sending import hashing
from support.inprocess import eventually
from support.origins import answers
from support.trees import make, noise

DATA = noise(1_500_000)
HALF = len(DATA) // 2


@pytest.fixture
def url(server):
    server.files["/v1/model.bin"] = DATA
    return server.url + "/v1/model.bin"


async def test_receivers_verify_bytes_during_one_download_in_parallel_ranges(swarm, send, server, url):
    server.hold_at = HALF
    sender = await send(url)
    receivers = [swarm.get(sender) for _ in range(3)]
    await receivers[0].wait_for("progress", lambda event: event.done_bytes)
    assert server.busy > 1
    server.release()
    for receiver in receivers:
        (copy,) = await receiver.wait()
        assert (copy.name, copy.read_bytes()) == ("model.bin", DATA)
    assert server.sent == len(DATA) + 1


@pytest.mark.parametrize("cuts", [[], [100_000, 200_000, 50_000]], ids=["whole", "cut"])
@pytest.mark.parametrize("lacks", ["", "ranges", "ranges length", "etag", "ranges length etag"])
async def test_a_file_arrives_whatever_the_server_lacks(deliver, server, url, lacks, cuts):
    for habit in lacks.split():
        setattr(server, habit, False)
    server.cuts = cuts[:]
    (copy,) = await deliver(url)
    assert copy.read_bytes() == DATA and not server.cuts
    assert server.sent <= len(DATA) + 1 + sum(cuts)


@pytest.mark.parametrize("ranges", [True, False])
async def test_urls_and_paths_go_together_and_exclusions_apply_to_both(deliver, server, tmp_path, ranges):
    server.ranges, server.files = ranges, {"/a b+é": b"1", "/empty": b"", "/x.log": b"2"}
    local = make(tmp_path / "conf", {"sub/z": b"3", "y.log": b"4"})
    urls = [f"{server.url}/{name}" for name in ("a%20b+%C3%A9?x=1#top", "empty", "x.log")]
    first, conf, empty = await deliver([*urls, local], exclude=["*.log"])
    assert (first.name, first.read_bytes(), empty.read_bytes()) == ("a b+é", b"1", b"")
    assert [path.name for path in conf.rglob("*")] == ["sub", "z"]


@pytest.mark.usefixtures("no_snapshots")
async def test_a_local_file_beside_a_url_may_not_change_before_it_is_hashed(send, server, url, tmp_path):
    server.hold_at, local = HALF, make(tmp_path, {"z": b"old"}) / "z"
    sender = await send([url, local])
    make(tmp_path, {"other": b"new"}).joinpath("other").replace(local)
    os.utime(local, (1, 1))
    server.release()
    with pytest.raises(SourceChangedError, match="z changed"):
        await sender.wait()


@pytest.mark.parametrize("how", ["changed", "was removed", "changed with no ETag"])
async def test_a_change_midway_fails_every_peer_with_the_cause(swarm, send, server, url, tmp_path, how):
    server.hold_at, server.etag = HALF, "ETag" not in how
    sender = await send(url)
    receiver = swarm.get(sender, tmp_path / "out")
    await receiver.wait_for("progress", lambda event: event.done_bytes)
    server.files = {} if how == "was removed" else {"/v1/model.bin": DATA[::-1]}
    server.hold_at = None
    server.hang_up()
    for peer in (sender, receiver):
        with pytest.raises(ShiftcastError, match=f"model.bin at 127.0.0.1:[0-9]+ {how[:7]}"):
            await peer.wait()
    assert not (tmp_path / "out/model.bin").exists()


async def test_a_wrong_checksum_fails_the_send_and_is_not_kept(deliver, server, url):
    digest = base64.b64encode(hashlib.sha256(DATA).digest()).decode()
    server.headers = {"Repr-Digest": f"sha-256=:{digest}:", "ETag": '"one"'}
    server.etag, server.files["/v1/model.bin"] = False, DATA[:-1] + b"?"
    with pytest.raises(ShiftcastError, match="does not match its origin's SHA256"):
        await deliver(url)
    server.files["/v1/model.bin"] = DATA
    assert (await deliver(url))[0].read_bytes() == DATA


async def test_failures_that_may_pass_are_retried(deliver, server, url):
    statuses = [500, 502, None, 429, 503, 504, 408, None, 500]
    server.intercept = answers(*(status and web.Response(status=status) for status in statuses))
    assert (await deliver(url))[0].read_bytes() == DATA


async def test_receivers_outwait_a_retry_after(swarm, send, server, url, monkeypatch):
    monkeypatch.setattr("shiftcast.node.session.receiving.stalls.DEFAULT_TIMEOUT", 1.2)
    monkeypatch.setattr(hashing, "HEARTBEAT_SECONDS", 0.1)
    asked, scripted = [], answers(None, web.Response(status=429, headers={"Retry-After": "2"}))
    server.intercept = lambda request: asked.append(time.monotonic()) or scripted(request)
    sender = await send(url)
    assert (await swarm.get(sender).wait())[0].read_bytes() == DATA
    assert asked[2] - asked[1] >= 2
    assert "429 Too Many Requests; trying again in 2 s" in sender.seen("warning")[0].message


async def test_heartbeats_do_not_keep_a_receiver_past_its_timeout(swarm, send, server, url, monkeypatch):
    monkeypatch.setattr(hashing, "HEARTBEAT_SECONDS", 0.1)
    monkeypatch.setattr("shiftcast.node.session.receiving.stalls.MARGIN_SECONDS", 0)
    server.intercept = answers(None, web.Response(status=429, headers={"Retry-After": "60"}))
    with pytest.raises(ShiftcastError, match="waiting for the sender to read more from its disk or origin"):
        await swarm.get(await send(url), timeout=1.2).wait()


async def test_a_server_that_takes_one_connection_at_a_time_is_read(deliver, server, url):
    server.rate = 5e6
    server.intercept = lambda request: web.Response(status=503) if server.busy else None
    assert (await deliver(url))[0].read_bytes() == DATA


async def test_a_redirect_is_followed_without_the_password_and_again_once_it_expires(
    deliver, server, elsewhere
):
    elsewhere.files["/blob"] = DATA
    server.intercept = lambda request: web.Response(
        status=302, headers={"Location": elsewhere.url + "/blob?s=a%2Fb%7E"}
    )
    elsewhere.intercept = answers(None, None, web.Response(status=403))
    (copy,) = await deliver(server.url.replace("//", "//me:p%40ss@") + "/named")
    assert (copy.name, copy.read_bytes()) == ("named", DATA)
    assert {each.headers["Authorization"] for each in server.requests} == {"Basic bWU6cEBzcw=="}
    assert [each.method for each in server.requests][:2] == ["GET", "HEAD"]
    assert {(each.raw_path, "Authorization" in each.headers) for each in elsewhere.requests} == {
        ("/blob?s=a%2Fb%7E", False)
    }


async def test_the_users_netrc_and_proxy_apply(deliver, server, elsewhere, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("machine 127.0.0.1 login me password p@ss\n")
    monkeypatch.setenv("http_proxy", elsewhere.url)
    elsewhere.files["/f"] = b"through the proxy"
    assert (await deliver(server.url + "/f"))[0].read_bytes() == b"through the proxy"
    assert elsewhere.requests[0].headers["Authorization"] == "Basic bWU6cEBzcw=="
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server.files["/f"] = b"direct"
    assert (await deliver(server.url + "/f"))[0].read_bytes() == b"direct"


@pytest.mark.parametrize(
    ("status", "headers", "cause", "requests"),
    [
        (401, {}, "401 Unauthorized; check the password", 1),
        (403, {}, "403 Forbidden; check your access", 1),
        (404, {}, "404 Not Found; check the URL", 1),
        (500, {}, "500 Internal Server Error; try again later", 10),
        (503, {"Retry-After": "86400"}, "asks for a wait of 86400 s", 1),
        (
            429,
            {"Retry-After": "Fri, 01 Jan 2100 01:00:00 GMT", "Date": "Fri, 01 Jan 2100 00:00:00 GMT"},
            "3600 s",
            1,
        ),
        (429, {"RateLimit": '"api";r=0;t=900'}, "asks for a wait of 900 s", 1),
        (302, {"Location": "/SECRET"}, "redirects more than 10 times", 11),
        (302, {"Location": "file:///SECRET"}, "redirects to something other than http", 1),
    ],
)
async def test_a_refusal_is_one_line_with_no_credentials(send, server, status, headers, cause, requests):
    server.intercept = lambda request: web.Response(
        status=status, reason="SECRET", headers=headers, text="SECRET"
    )
    with pytest.raises(ShiftcastError, match=f"^cannot read f at 127.0.0.1:.*{cause}.*\\Z") as raised:
        await send(server.url.replace("//", "//SECRET:SECRET@") + "/SECRET/f?token=SECRET")
    assert "SECRET" not in "".join(traceback.format_exception(raised.value, limit=0))
    assert len(server.requests) == requests


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ftp://me:SECRET@{address}/f", "cannot send from ftp://"),
        ("http://me:SECRET/x@{address}/f", "no valid host and port"),
        ("http:///f", "no valid host and port"),
        ("http://me:SECRET@{closed}/f", "connection refused; check the address"),
        ("https://me:SECRET@{address}/f", "TLS handshake failed"),
        ("http://{address}/", "folders cannot be listed"),
        ("http://{address}/%2e%2e", "cannot be a file's path"),
        ("http://{address}/f http://{address}/d/f", "would both arrive as f"),
        ("hf://me:SECRET@org/model", "with no token"),
        ("s3://me:SECRET@bucket/key", "with no keys"),
    ],
)
async def test_a_url_that_cannot_be_sent_is_explained(send, server, text, cause):
    server.files = dict.fromkeys(["/", "/f", "/d/f", "/.."], b"1")
    with socket.socket() as closed, pytest.raises(ShiftcastError, match=cause) as raised:
        closed.bind(("127.0.0.1", 0))
        await send(text.format(address=server.url[7:], closed=f"127.0.0.1:{closed.getsockname()[1]}").split())
    assert "SECRET" not in "".join(traceback.format_exception(raised.value, limit=0))


@pytest.mark.parametrize(
    ("url", "module"), [("hf://org/model", "huggingface_hub"), ("s3://b/k", "botocore.session")]
)
async def test_a_missing_extra_is_named(send, monkeypatch, url, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ShiftcastError, match=r"needs the extra shiftcast\[origins\]"):
        await send(url)


async def test_stopping_ends_every_request_and_the_thread(send, server, url):
    server.hold_at = HALF
    await (await send(url)).stop()
    await eventually(lambda: not server.busy)
    assert "shiftcast-origin" not in [thread.name for thread in threading.enumerate()]


async def test_a_channel_publishes_what_its_url_holds_at_each_start(swarm, send, server, url, tmp_path):
    sender = await send(url, channel=tmp_path / "channel")
    follower = swarm.get(sender, tmp_path / "out", follow=True)
    await follower.wait_for("complete")
    await sender.stop()
    server.files["/v1/model.bin"] = DATA[::-1]
    await send(url, channel=tmp_path / "channel")
    await follower.wait_for("complete", lambda event: event.version == 2)
    assert (tmp_path / "out/model.bin").read_bytes() == DATA[::-1]


@pytest.mark.parametrize("served_before", [0, 1], ids=["listing", "downloading"])
async def test_a_channels_sender_says_that_it_waits_for_the_server(
    swarm, server, url, tmp_path, served_before
):
    server.intercept = answers(
        *[None] * served_before, web.Response(status=503, headers={"Retry-After": "60"})
    )
    sender = swarm.add(node.send, url, channel=tmp_path / "channel", cache=tmp_path / "cache")
    assert "trying again in 60 s" in (await sender.wait_for("warning")).message
