"""What a rerun of `send URL` takes from the cache, and what the cache lets go."""

import os
import shutil
from types import SimpleNamespace

import pytest

from shiftcast.node import ShiftcastError
from support.inprocess import eventually
from support.trees import noise

DATA = noise(1_500_000)


@pytest.fixture
def url(server):
    server.files["/f"] = DATA
    return server.url + "/f"


def cached(tmp_path):
    return [path for path in tmp_path.glob("cache/*/*") if path.name not in ("lock", "journal")]


async def test_a_rerun_fetches_only_the_rest_even_with_a_new_signature(swarm, send, deliver, server, url):
    server.hold_at = 1_000_000
    sender = await send(url + "?X-Amz-Signature=1")
    receiver = swarm.get(sender)
    await receiver.wait_for("progress", lambda event: event.done_bytes > 750_000)
    await receiver.stop()
    await sender.stop()
    await eventually(lambda: not server.busy)
    server.hold_at, server.sent = None, 0
    assert (await deliver(url + "?X-Amz-Signature=2"))[0].read_bytes() == DATA
    assert 500_000 <= server.sent <= 750_001


@pytest.mark.parametrize("damage", ["none", "a byte", "truncated", "removed", "torn journal"])
async def test_only_what_is_damaged_in_the_cache_is_fetched_again(deliver, server, url, tmp_path, damage):
    await deliver(url)
    (file,), server.sent = cached(tmp_path), 0
    journal = file.with_name("journal")
    {
        "none": lambda: None,
        "a byte": lambda: file.write_bytes(bytes([DATA[0] ^ 1]) + DATA[1:]),
        "truncated": lambda: os.truncate(file, 1_400_000),
        "removed": file.unlink,
        "torn journal": lambda: journal.write_bytes(journal.read_bytes() + b"torn"),
    }[damage]()
    assert (await deliver(url))[0].read_bytes() == DATA
    assert server.sent - 1 <= {"a byte": 256 << 10, "truncated": 1_000_000, "removed": len(DATA)}.get(
        damage, 0
    )


@pytest.mark.parametrize("etag", [True, False])
async def test_a_new_version_replaces_the_old_one(deliver, server, url, tmp_path, etag):
    server.etag = etag
    await deliver(url)
    server.files["/f"] = DATA[::-1]
    assert (await deliver(url))[0].read_bytes() == DATA[::-1]
    assert len(cached(tmp_path)) == 1


async def test_a_sender_keeps_its_version_while_another_shares_the_cache(
    swarm, send, deliver, server, url, tmp_path
):
    first = await send(url)
    await swarm.get(first).wait()
    server.files["/f"] = b"new"
    assert (await deliver(url))[0].read_bytes() == b"new"
    assert sorted(path.read_bytes() for path in cached(tmp_path)) == sorted([DATA, b"new"])


async def test_what_has_not_been_sent_for_a_month_is_removed_and_nothing_else(deliver, server, url, tmp_path):
    await deliver(url)
    (mine := tmp_path / "cache/mine").mkdir()
    (mine / "lock").touch()
    for lock in tmp_path.glob("cache/*/lock"):
        os.utime(lock, (0, 0))
    server.files["/g"] = b"g"
    await deliver(server.url + "/g")
    assert [path.read_bytes() for path in cached(tmp_path)] == [b"g"] and mine.exists()


async def test_a_cache_that_is_full_or_is_a_file_is_named(send, url, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(ShiftcastError, match=r"cannot write the cache .*file: .*--cache"):
        await send(url, cache=tmp_path / "file")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1 << 30, free=1000))
    with pytest.raises(ShiftcastError, match=r"needs 1\.5 MB and has 1\.0 kB free.*--cache"):
        await send(url)


async def test_urls_that_differ_in_their_query_do_not_share_bytes(deliver, server, url):
    server.etag, server.headers = False, {"ETag": '"same time and size"'}
    await deliver(url + "?token=1")
    server.files["/f"] = DATA[::-1]
    assert (await deliver(url + "?token=2"))[0].read_bytes() == DATA[::-1]
