"""Everything that works on plain content works on compressed content."""

import asyncio

import aiohttp
import pytest

from shiftcast.node import ShiftcastError, get_stream, relay, send
from shiftcast.node.data import cache, compressor, encoded, levels
from shiftcast.node.delta import compression
from shiftcast.node.session.sending import content
from shiftcast.overlay.transfer import picker, standing_server
from support.inprocess import has, local, said, streaming
from support.origins import WebServer
from support.trees import floats, make, noise, prose, snapshot

K, M = 1 << 10, 1 << 20
TEXT = prose(3 * M)


@pytest.fixture(autouse=True)
def slow_link(monkeypatch):
    """Loopback would outrun the compressor. The windows are small, so that content is asked for in turns."""
    monkeypatch.setattr(levels.LevelChooser, "_level", lambda *_: 3)
    monkeypatch.setattr(content, "shape_for", lambda *_: (16, 8 * K))
    monkeypatch.setattr(picker, "WINDOW_GENERATIONS", 4)
    monkeypatch.setattr(cache, "CACHE_BYTES", 0)


@pytest.fixture
def source(tmp_path):
    return make(tmp_path / "from", {"f": TEXT}) / "f"


@pytest.fixture
def compressions(monkeypatch):
    calls, encode = [], levels.LevelChooser.encode
    monkeypatch.setattr(levels.LevelChooser, "encode", lambda *given: calls.append(1) or encode(*given))
    return calls


async def moved(receiver, version=1):
    traffic = (await has(receiver, version)).traffic
    return traffic.source_bytes + traffic.peer_bytes


async def copied(receiver):
    return (await receiver.wait())[0].read_bytes()


async def test_each_kind_of_content_shrinks_once_and_is_recoded(swarm, tmp_path, compressions):
    small = {f"d/{n}.py": prose(900, n % 7) + b"%d" % n for n in range(600)}
    home = make(tmp_path / "from", {"d/a": TEXT[:M], "d/noise": noise(M), "d/weights": floats(M), **small})
    sender = await swarm.send(home / "d", receivers=3, upload_limit=8e6)
    receivers = [swarm.get(sender, tmp_path / f"to{n}") for n in range(3)]
    for number, receiver in enumerate(receivers):
        await receiver.wait()
        assert snapshot(tmp_path / f"to{number}") == snapshot(home)
    report = receivers[0].seen("complete")[0]
    assert report.fetched_bytes == report.total_bytes > 3.5 * M
    assert 1.9 * M < report.total_bytes - report.traffic.saved_bytes < 2.2 * M
    assert (await has(sender, 1)).traffic.saved_bytes == report.traffic.saved_bytes
    assert len(compressions) == -(-report.total_bytes // (128 * K))
    assert sum(each.seen("summary")[0].traffic.recoded_packets for each in receivers) > 0


async def test_a_sender_that_has_sent_little_claims_to_have_saved_little(swarm, source):
    swarm.get(sender := await swarm.send(source, upload_limit=20e3))
    traffic = (await sender.wait_for("progress", lambda event: event.traffic.saved_bytes)).traffic
    assert traffic.saved_bytes < 3 * traffic.uploaded_bytes


async def test_it_can_be_turned_off(swarm, source):
    assert await moved(swarm.get(await swarm.send(source, compress=False))) == len(TEXT)


@pytest.mark.parametrize("growth", [8, 0])
async def test_a_link_that_outruns_it_gets_the_bytes_as_they_are(swarm, source, monkeypatch, growth):
    monkeypatch.setattr(compressor, "PROBE_BYTES", 1)
    monkeypatch.setattr(compressor, "PLAIN_GROWTH", growth)
    monkeypatch.setattr(levels.LevelChooser, "_level", lambda *_: levels.PLAIN)
    assert await moved(receiver := swarm.get(await swarm.send(source))) == len(TEXT)
    assert await copied(receiver) == TEXT


async def test_whole_generations_pass_through_standing_requests(swarm, source, monkeypatch):
    monkeypatch.setattr(content, "shape_for", lambda *_: (2, 136 * K))
    monkeypatch.setattr(standing_server, "TURN_SECONDS", 1e9)
    source.write_bytes(TEXT * 5)
    sender = await swarm.send(source)
    for receiver in [swarm.get(sender) for _ in range(3)]:
        assert await copied(receiver) == TEXT * 5
        assert await moved(receiver) < 10 * M


async def test_a_resumed_download_has_only_the_rest_compressed(swarm, source, tmp_path, compressions):
    first = swarm.get(slow := await swarm.send(source, upload_limit=500e3), tmp_path / "to")
    await first.wait_for("progress", lambda event: event.done_bytes > M)
    await asyncio.gather(first.kill(), slow.kill())
    compressions.clear()
    second = swarm.get(await swarm.send(source), tmp_path / "to")
    assert await copied(second) == TEXT
    assert await moved(second) < 0.8 * M
    assert len(compressions) <= 16


@pytest.mark.parametrize("had", [b"", TEXT[: 2 * M], TEXT])
async def test_a_seed_serves_without_the_sender_and_after_a_restart(swarm, source, tmp_path, had):
    sender, out = await swarm.send(source), make(tmp_path / "to", {"f": had})
    seed = swarm.get(sender, out, seed=True, overwrite=True)
    await seed.wait_for("ticket")
    await sender.kill()
    assert await copied(swarm.get(seed)) == TEXT
    await seed.stop()
    await (again := swarm.get(sender, out, seed=True)).wait_for("ticket")
    assert await copied(swarm.get(again)) == TEXT


async def test_a_receiver_whose_sender_dies_before_settling_gives_up(swarm, source, monkeypatch):
    monkeypatch.setattr(compressor.Compressor, "pump", lambda *_: None)
    receiver = swarm.get(sender := await swarm.send(source), timeout=1)
    await receiver.wait_for("progress")
    await sender.kill()
    with pytest.raises(ShiftcastError, match="the sender and all peers are gone"):
        await receiver.wait()


def with_another_zstd(monkeypatch):
    compress = compression.compress
    monkeypatch.setattr(compression, "compress", lambda data, level, width: compress(data, level + 2, width))


async def test_a_seed_with_another_zstd_serves_the_bytes_that_it_got(swarm, source, monkeypatch):
    encoding = levels.Encoding
    monkeypatch.setattr(levels, "Encoding", lambda *fields: encoding(*fields)._replace(library=1))
    await (seed := swarm.get(sender := await swarm.send(source), seed=True)).wait_for("ticket")
    await sender.kill()
    with_another_zstd(monkeypatch)
    assert await copied(swarm.get(seed)) == TEXT


async def test_a_seed_that_cannot_make_the_same_bytes_says_so_and_sends_none(swarm, source, monkeypatch):
    await (seed := swarm.get(sender := await swarm.send(source), seed=True)).wait_for("ticket")
    await sender.kill()
    with_another_zstd(monkeypatch)
    receiver = swarm.get(seed, timeout=1)
    await said(seed, "zstd does not give the bytes")
    with pytest.raises(ShiftcastError, match="no neighbour has what is missing"):
        await receiver.wait()
    assert not receiver.seen("banned")


async def test_a_sender_compresses_again_what_it_could_not_hold(swarm, source, monkeypatch):
    monkeypatch.setattr(encoded, "HELD_BYTES", 0)
    assert await copied(swarm.get(await swarm.send(source))) == TEXT


@pytest.mark.parametrize("instead", [bytes(64 * M), bytes(128 * K)], ids=["a bomb", "other bytes"])
async def test_a_sender_that_compresses_something_else_is_refused(
    swarm, source, tmp_path, monkeypatch, instead
):
    compress, wrong = compression.compress, compression.compress(instead, 1, 1)
    monkeypatch.setattr(
        compression, "compress", lambda data, *how: wrong if len(data) > 64 * K else compress(data, *how)
    )
    with pytest.raises(ShiftcastError, match="does not expand to what it listed"):
        await swarm.get(await swarm.send(source), tmp_path / "to").wait()
    assert not (tmp_path / "to" / "f").exists()


async def test_a_relay_passes_on_the_requests_and_the_bytes(swarm, source):
    sender = await swarm.send(source)
    await (middle := swarm.add(relay, sender.ticket)).wait_for("ticket")
    address = (await middle.wait_for("listening")).addresses[0].split(":")
    receiver = swarm.get(middle, neighbours=((address[0], int(address[1])),))
    assert await copied(receiver) == TEXT
    assert (await has(receiver, 1)).traffic.source_bytes == 0 < await moved(receiver) < 1.3 * M


async def test_a_sender_that_leaves_early_strands_nobody(swarm, source, tmp_path):
    sender = await swarm.send(source, leave_early=True, receivers=2)
    await has(swarm.get(sender, make(tmp_path / "to", {"f": TEXT}), seed=True), 1)
    assert await copied(swarm.get(sender)) == TEXT
    await sender.wait()


async def test_ranges_are_served_by_the_sender_and_ahead_of_a_download(swarm, source):
    sender = await swarm.send(source, http="0", upload_limit=200e3)
    receiver = swarm.get(sender, http="0")
    await receiver.wait_for("progress", lambda event: event.done_bytes)
    async with aiohttp.ClientSession() as client:
        for peer in sender, receiver:
            url = (await peer.wait_for("http")).url + "files/f"
            async with client.get(
                url, headers={"Range": f"bytes={3 * M - 200_000}-{3 * M - 11}"}
            ) as response:
                assert await response.read() == TEXT[-200_000:-10]
    assert not receiver.seen("complete")


async def test_a_url_is_compressed_as_it_arrives(swarm, tmp_path):
    async with WebServer() as server:
        server.files["/f"], server.hold_at = TEXT, M
        receiver = swarm.get(await swarm.send(server.url + "/f", cache=tmp_path / "cache"))
        await receiver.wait_for("progress", lambda event: event.done_bytes)
        server.release()
        assert await copied(receiver) == TEXT
    assert await moved(receiver) < 1.3 * M


async def test_a_file_is_read_as_a_stream(swarm, source):
    reader = swarm.add(get_stream, (await swarm.send(source)).ticket)
    assert await reader.wait() == TEXT
    assert await moved(reader) < 1.3 * M


@pytest.mark.parametrize("compress", [True, False])
async def test_a_lossless_stream(swarm, compress):
    async def chunks():
        for each in TEXT, noise(3 * M), b"the end":
            yield each

    sender = await streaming(swarm, chunks(), receivers=2, compress=compress)
    for reader in [swarm.add(get_stream, sender.ticket) for _ in range(2)]:
        assert await reader.wait() == TEXT + noise(3 * M) + b"the end"
        assert ((await has(reader, 1)).traffic.saved_bytes > 1.5 * M) == compress


@pytest.mark.parametrize(("spacing", "most"), [(128 * K, 0.2), (20 * K, 0.45)])
async def test_scattered_edits_cost_their_packets_or_a_compressed_copy_whichever_is_less(
    swarm, source, tmp_path, spacing, most
):
    old = bytearray(TEXT)
    old[10_000::spacing] = b"!" * len(old[10_000::spacing])
    receiver = swarm.get(await swarm.send(source), make(tmp_path / "to", {"f": bytes(old)}), overwrite=True)
    assert await copied(receiver) == TEXT
    assert await moved(receiver) < most * len(TEXT)


async def test_a_patch_of_weights_is_grouped_too(swarm, tmp_path):
    old = floats(2 * M)
    new = bytearray(old)
    new[::2] = bytes(low ^ flip & 1 for low, flip in zip(old[::2], noise(M), strict=True))
    home, out = make(tmp_path / "from", {"w": bytes(new), "old": old}), make(tmp_path / "to", {"w": old})
    receiver = swarm.get(await swarm.send(home / "w", base=home / "old"), out, overwrite=True)
    assert await copied(receiver) == new
    assert await moved(receiver) < 0.1 * len(new)


async def test_a_channels_next_version_keeps_the_encodings_of_what_has_not_changed(
    swarm, tmp_path, compressions
):

    home = make(tmp_path / "from", {"d/a": TEXT})
    async with send(home / "d", channel=tmp_path / "channel", options=local()) as sender:
        await has(follower := swarm.get(sender.ticket, follow=True), 1)
        compressions.clear()
        make(home, {"d/b": prose(200 * K, 1)})
        await has(follower, await sender.publish())
        newcomer = swarm.get(sender.ticket, tmp_path / "to")
        assert await moved(newcomer, 2) < 1.4 * M
        await newcomer.wait()
    assert snapshot(tmp_path / "to" / "d") == snapshot(home / "d")
    assert len(compressions) == 2
