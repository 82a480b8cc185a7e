import asyncio
import math

import pytest
from click.testing import CliRunner

from shiftcast.node import ShiftcastError
from shiftcast.node.cli import cli
from shiftcast.node.data import uploader
from shiftcast.node.net.link import Link
from shiftcast.overlay.peer import Peer
from shiftcast.overlay.wire.messages import Data
from support.commands import LOOPBACK
from support.fleet import Fleet
from support.inprocess import address_of, pointing_at, random_file, streaming


async def test_a_relay_recodes_below_full_rank_for_a_receiver_with_no_link_to_the_source(
    swarm, tmp_path, monkeypatch
):
    original = random_file(tmp_path / "data", 4 * 32 * 8192)
    recoded, sent = [], []
    combine, transmit = uploader.payloads, Link.send

    def watch_combine(code, rows, matrix):
        made, held = combine(code, rows, matrix), set(map(bytes, rows))
        recoded.extend((len(rows), bytes(payload)) for payload in made if bytes(payload) not in held)
        return made

    def watch_send(link, message):
        sent.append(message)
        transmit(link, message)

    monkeypatch.setattr(uploader, "payloads", watch_combine)
    monkeypatch.setattr(Link, "send", watch_send)
    source = await swarm.send(original, neighbours=(), upload_limit=1e6)
    relay = await address_of(swarm.get(source, seed=True, neighbours=(await address_of(source),)))
    far = swarm.get(pointing_at(source.ticket, relay), neighbours=(relay,))

    assert (await far.wait())[0].read_bytes() == original.read_bytes()
    traffic = far.seen("complete")[0].traffic
    assert traffic.source_bytes == 0
    assert traffic.peer_bytes >= original.stat().st_size
    assert len(source.seen("joined")) == len(far.seen("joined")) == 1
    on_the_wire = {bytes(each.payload) for each in sent if isinstance(each, Data)}
    assert any(rank < 32 and payload in on_the_wire for rank, payload in recoded)
    assert {len(each.kernel) for each in sent if isinstance(each, Data)} == {math.ceil(32 * 5 / 8)}


@pytest.mark.parametrize("coding", [True, False])
@pytest.mark.parametrize("form", ["file", "channel", "stream"])
async def test_the_sender_decides_whether_relays_recode(swarm, tmp_path, form, coding):
    original = random_file(tmp_path / "data", 4 << 20)
    data, both_are_there = original.read_bytes(), asyncio.Event()

    async def chunks():
        await both_are_there.wait()
        yield data

    if form == "stream":
        source = await streaming(swarm, chunks(), coding=coding, neighbours=())
    else:
        channel = tmp_path / "channel" if form == "channel" else None
        source = await swarm.send(original, channel=channel, coding=coding, neighbours=())
    near = await address_of(
        relay := swarm.get(source, seed=form != "stream", neighbours=(await address_of(source),))
    )
    far = swarm.get(pointing_at(source.ticket, near), neighbours=(near,))
    await far.wait_for("joined")
    both_are_there.set()

    assert (await far.wait())[0].read_bytes() == data
    if form == "stream":
        await relay.wait()
    else:
        await relay.stop()
    traffic = [*relay.seen("complete"), *relay.seen("summary")][-1].traffic
    assert traffic.uploaded_bytes >= len(data)
    assert traffic.recoded_packets > 0.8 * traffic.relayed_packets if coding else not traffic.recoded_packets


@pytest.mark.parametrize("flags", [[], ["--no-coding"]])
@pytest.mark.parametrize("command", ["send", "push"])
def test_the_flag_reaches_the_plan_that_every_peer_gets(tmp_path, monkeypatch, command, flags):
    plans = []

    def stop_at_the_plan(peer, plan, *_, **__):
        plans.append(plan)
        raise ShiftcastError("seen")

    monkeypatch.setattr(Peer, "__init__", stop_at_the_plan)
    target = ["nobody:folder", "--rsh", Fleet(tmp_path / "hosts").rsh] * (command == "push")
    words = [command, str(random_file(tmp_path / "data", 1000)), *target, *LOOPBACK, *flags]
    assert CliRunner().invoke(cli, words).exit_code == 1
    assert [plan.coding for plan in plans] == [not flags]
