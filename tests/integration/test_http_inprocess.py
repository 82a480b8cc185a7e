"""`/stream`, the probes and the limits, with the peers in the test's own loop."""

import asyncio
import contextlib
import socket
from urllib.parse import urlsplit

import aiohttp
import pytest

from shiftcast.node import ShiftcastError, get_stream, relay
from shiftcast.node.web import responses, site
from support.inprocess import PATIENCE, random_file, streaming


@pytest.fixture
async def client():
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(PATIENCE)) as session:
        yield session


async def url_of(peer):
    return (await peer.wait_for("http")).url


async def answer(client, url):
    async with client.get(url) as response:
        return response.status, await response.text()


async def until(client, url, expected):
    async with asyncio.timeout(PATIENCE):
        while await answer(client, url) != expected:
            await asyncio.sleep(0.01)


async def drained(queue):
    while chunk := await queue.get():
        yield chunk


async def test_every_kind_of_peer_serves_a_live_stream_from_its_edge(swarm, client):
    swarm.configure(http="0")
    sender = await streaming(swarm, drained(feed := asyncio.Queue()), live=True)
    async with client.get(await url_of(sender) + "stream") as early:
        for line in b"old\n", b"edge\n":
            feed.put_nowait(line)
            assert await early.content.readline() == line
    peers = [sender, swarm.add(get_stream, sender.ticket), swarm.add(relay, sender.ticket)]
    readers = [await client.get(await url_of(peer) + "stream") for peer in peers * 2]
    for reader in readers:
        assert await reader.content.readline() == b"edge\n"
    feed.put_nowait(b"new\n")
    feed.put_nowait(b"")
    assert [await reader.read() for reader in readers] == [b"new\n"] * 6


async def test_a_stream_that_is_cut_off_does_not_end_cleanly(swarm, client):
    sender = await streaming(swarm, drained(feed := asyncio.Queue()), live=True, http="0")
    reader = await client.get(await url_of(sender) + "stream")
    feed.put_nowait(b"some\n")
    assert await reader.content.readline() == b"some\n"
    await sender.stop()
    with pytest.raises(aiohttp.ClientError):
        await reader.read()


async def test_a_lossless_stream_is_served_from_its_start(swarm, client):
    sender = await streaming(swarm, drained(feed := asyncio.Queue()))
    receiver = swarm.add(get_stream, sender.ticket, http="0")
    for count, chunk in enumerate((b"a", b"b"), 1):
        feed.put_nowait(chunk)
        await receiver.wait_for("progress", lambda event, count=count: event.done_bytes == count)
    reader = await client.get(await url_of(receiver) + "stream")
    feed.put_nowait(b"")
    assert await reader.read() == b"ab"


async def test_responses_are_capped_and_a_client_that_leaves_frees_its_place(swarm, client, monkeypatch):
    monkeypatch.setattr(responses, "MAX_RESPONSES", 1)
    url = await url_of(await streaming(swarm, drained(asyncio.Queue()), live=True, http="0"))
    first = await client.get(url + "stream")
    assert (await answer(client, url + "stream"))[0] == 503
    assert await answer(client, url + "healthz") == (200, "sending\n")
    first.close()
    await until(client, url + "files/", (404, "this swarm carries a stream; it is at /stream\n"))


async def test_connections_are_capped_and_silent_ones_are_closed(swarm, client, monkeypatch):
    monkeypatch.setattr(site, "MAX_CONNECTIONS", 1)
    monkeypatch.setattr(site, "IDLE_SECONDS", 0.3)
    url = await url_of(await streaming(swarm, drained(asyncio.Queue()), live=True, http="0"))
    async with client.get(url + "stream"):
        with pytest.raises(aiohttp.ClientError):
            await client.get(url + "healthz")
    monkeypatch.setattr(site, "MAX_CONNECTIONS", 2)
    reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(url).port)
    with contextlib.closing(writer):
        assert await asyncio.wait_for(reader.read(), 10) == b""


async def test_a_peer_is_alive_but_not_ready_before_it_reaches_the_sender(swarm, client, tmp_path):
    sender = await swarm.send(random_file(tmp_path / "file", 10))
    await sender.stop()
    url = await url_of(swarm.get(sender, http="0", timeout=60))
    assert url.startswith("http://127.0.0.1:") and "token" not in url
    assert await answer(client, url + "healthz") == (200, "connecting\n")
    assert await answer(client, url + "healthz?complete=1") == (503, "connecting\n")


async def test_a_relay_says_that_it_keeps_no_files(swarm, client, tmp_path):
    sender = await swarm.send(random_file(tmp_path / "file", 10))
    status, text = await answer(
        client, await url_of(swarm.add(relay, sender.ticket, http="0")) + "files/file"
    )
    assert status == 404 and "keeps no files" in text


@pytest.mark.usefixtures("no_snapshots")
async def test_a_file_that_changed_on_disk_is_not_served(swarm, client, tmp_path):
    sender = await swarm.send(random_file(tmp_path / "file", 1000), http="0")
    random_file(tmp_path / "file", 1000, seed=1)
    with pytest.raises(aiohttp.ClientError):
        await answer(client, await url_of(sender) + "files/file")
    with pytest.raises(ShiftcastError, match="file was rewritten"):
        await sender.wait()


async def test_off_loopback_a_token_is_made_up_and_put_in_the_url(swarm, client, tmp_path, monkeypatch):
    monkeypatch.setattr(site, "_is_local", lambda _: False)
    sender = await swarm.send(random_file(tmp_path / "file", 10), http="0")
    url, _, query = (await url_of(sender)).partition("?")
    assert (await answer(client, url + "files/"))[0] == 401
    assert (await answer(client, f"{url}files/?{query}"))[0] == 200


async def test_a_port_in_use_is_named(swarm, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(ShiftcastError, match=f"--http cannot listen on {address}"):
            await swarm.send(tmp_path, http=address)


async def test_preconditions_are_honoured_and_head_ignores_a_range(swarm, client, tmp_path):
    sender = await swarm.send(random_file(tmp_path / "f", 100), http="0")
    url = (await url_of(sender)).rstrip("/") + "/files/f"
    async with client.head(url, headers={"Range": "bytes=200-"}) as response:
        assert (response.status, response.content_length) == (200, 100)
        tag = response.headers["ETag"]
    for headers, status in [
        ({"If-Match": f'"other", {tag}'}, 200),
        ({"If-Match": "*", "Range": "bytes=0-1"}, 206),
        ({"If-Match": f"W/{tag}"}, 412),
        ({"If-Match": '"other"', "If-None-Match": tag}, 412),
        ({"If-None-Match": f'"other", W/{tag}', "Range": "bytes=0-1"}, 304),
        ({"If-None-Match": "*"}, 304),
        ({"If-None-Match": '"other"'}, 200),
    ]:
        async with client.get(url, headers=headers) as response:
            assert response.status == status, headers
