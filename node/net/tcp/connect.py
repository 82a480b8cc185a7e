"""Opens a TCP connection without waiting out the second that a lost SYN costs."""

import asyncio
import socket

from aiohappyeyeballs import start_connection

from ....overlay.wire.messages import Address
from ..addresses import literal

CALLS = 4  # to each of a name's addresses
MAX_TARGETS = 8
AGAIN_SECONDS = 0.2


async def connect(address: Address) -> socket.socket:
    """Races a name's addresses, and further calls to each."""
    loop = asyncio.get_running_loop()
    found = literal(*address) or await loop.getaddrinfo(*address, type=socket.SOCK_STREAM)
    return await start_connection(found[:MAX_TARGETS] * CALLS, happy_eyeballs_delay=AGAIN_SECONDS)
