"""Live streams in awkward swarms: simulated ones, and real peers on loopback."""

import asyncio
import random
import socket
from dataclasses import replace

import pytest

from shiftcast.node import get_stream, relay
from shiftcast.overlay.simulator import LiveScenario, simulate_live
from support.inprocess import streaming

TWICE = LiveScenario(uplink=1e6, seconds=5)


@pytest.mark.parametrize(
    "changes",
    [
        {"slow": 5},
        {"firewalled": 8},
        {"receivers": 5, "firewalled": 5, "uplink": 4e6},
        {"liars": ("withhold", "withhold", "sly")},
        {"round_trip": 0.3, "crashes": 2, "freezes": 1},
        {"receivers": 4, "edges": [(0, 1), (1, 2), (2, 3), (3, 4)]},
        {"receivers": 40, "uplink": 7.5e5, "churn": 0.02},
        {"coding": False, "crashes": 2},
    ],
    ids=["no uplink", "half dial out", "all dial out", "liars", "far", "line", "churn", "uncoded"],
)
def test_a_simulated_swarm_misses_nothing(changes):
    outcome = simulate_live(replace(TWICE, **changes))
    assert (outcome.missed_share, outcome.honest_banned) == (0, 0)
    assert outcome.upload_ratio < 1.3


async def chunks_of(queue):
    while (chunk := await queue.get()) is not None:
        yield chunk


async def listen(ticket, heard, **keywords):
    async with get_stream(ticket, **keywords) as chunks:
        async for chunk in chunks:
            heard.put_nowait(chunk)


async def play(swarm, sender, queue, pieces, count, **settings):
    """Each piece must reach every reader before the next is written. Returns the readers."""
    heard = [asyncio.Queue() for _ in range(count)]
    readers = [swarm.add(listen, sender.ticket, each, **settings) for each in heard]
    async with asyncio.timeout(40):
        for piece in pieces:
            queue.put_nowait(piece)
            assert [await each.get() for each in heard] == [piece] * count
    queue.put_nowait(None)
    for peer in (*readers, sender):
        await peer.wait()
    return readers


async def test_a_relay_carries_a_live_stream_between_peers_that_only_dial_out(swarm):
    queue, pieces = asyncio.Queue(), [random.Random(seed).randbytes(40_000) for seed in range(10)]
    with socket.socket() as closed, socket.socket() as reserved:
        closed.bind(("127.0.0.1", 0))
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(("127.0.0.1", 0))
        nowhere, meeting = (f"127.0.0.1:{each.getsockname()[1]}" for each in (closed, reserved))
        sender = await streaming(swarm, chunks_of(queue), live=True, via=[meeting], advertise=(nowhere,))
        await swarm.add(relay, sender.ticket, listen=meeting).wait_for("ticket")
        readers = await play(swarm, sender, queue, pieces, 5, advertise=(nowhere,))
    for reader in readers:
        traffic = reader.seen("complete")[0].traffic
        assert traffic.source_bytes == 0
        assert traffic.peer_bytes < 1.5 * 400_000


async def test_each_line_of_a_log_arrives_alone_and_about_once(swarm):
    queue, lines = asyncio.Queue(), [b"line %03d\n" % number for number in range(20)]
    sender = await streaming(swarm, chunks_of(queue), live=True)
    for reader in await play(swarm, sender, queue, lines, 8):
        assert reader.seen("complete")[0].traffic.received_packets < 1.5 * len(lines)
