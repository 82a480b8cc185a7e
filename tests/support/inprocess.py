"""Beside the `swarm` fixture: options for a call that a test makes itself, and small conveniences."""

import asyncio
import random
from dataclasses import replace

from shiftcast.node import send_stream
from shiftcast.node.metadata.ticket import Ticket
from shiftcast.node.options import LabOptions
from shiftcast.node.text import parse_address

PATIENCE = 60


def local(**settings):
    return LabOptions(listen="127.0.0.1:0", **settings)


def random_file(path, size, seed=0):
    path.write_bytes(random.Random(seed).randbytes(size))
    return path


def pointing_at(ticket, address):
    return str(replace(Ticket.parse(ticket), addresses=(address,)))


async def address_of(peer):
    return parse_address((await peer.wait_for("listening")).addresses[0])


async def streaming(swarm, *arguments, **keywords):
    """A peer of `send_stream`, once it has its ticket."""
    sender = swarm.add(send_stream, *arguments, **keywords)
    await sender.wait_for("ticket")
    return sender


async def eventually(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


async def has(peer, version):
    return await peer.wait_for("complete", lambda event: event.version == version)


async def said(peer, words):
    return await peer.wait_for("warning", lambda event: words in event.message)
