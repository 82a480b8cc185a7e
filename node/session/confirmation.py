"""Whether a receiver's last report has reached the source. A link can be dead long before it closes."""

import asyncio
import contextlib

from ...overlay.wire.messages import Ping
from ..errors import ShiftcastError
from .driver import Driver
from .session import Session

ANSWER_SECONDS = 1.0  # beyond two round trips


async def is_confirmed(session: Session, driver: Driver) -> bool:
    """False if the source is a neighbour, and does not answer a ping. Call it in the turn of the report."""
    source = next((each for each in driver.peer.neighbours.values() if each.is_source), None)
    if not source or session.options.neighbours is not None or not (link := driver.links.get(source.link)):
        return True
    token = int(asyncio.get_running_loop().time() * 1e6)
    link.send(Ping(token))  # the driver's next poll sends it in one record with the report
    with contextlib.suppress(TimeoutError, ShiftcastError):
        async with asyncio.timeout(ANSWER_SECONDS + 2 * (link.round_trip or 0)):
            await driver.until(lambda: driver.echoed >= token or source.link not in driver.links)
    return driver.echoed >= token
