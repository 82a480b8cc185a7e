"""`relay`: recode for a swarm without saving anything."""

from ..overlay.layout import Kind
from . import events
from .options import Options
from .receiving import fetch_manifest, offer_ticket
from .shelf import FileShelf
from .station import open_station
from .ticket import Ticket

DEFAULT_STORAGE = 96 << 20
SMALLEST_STORAGE = 16 << 20


def check_storage(storage: int) -> None:
    if storage < SMALLEST_STORAGE:
        raise ValueError(f"a relay needs at least {SMALLEST_STORAGE >> 20} MiB of storage")


async def relay(
    ticket: str,
    *,
    storage: int = DEFAULT_STORAGE,
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> None:
    """Help the ticket's swarm until cancelled, holding at most `storage` bytes of its content in memory."""
    check_storage(storage)
    parsed = Ticket.parse(ticket)
    async with open_station(parsed.secret, options, on_event, relay=True) as station:
        head = await station.join(parsed, patient=True)
        shelf = FileShelf(head) if head.plan.kind == Kind.FILES else None
        driver = station.start(head, shelf, capacity=min(storage // head.plan.generation_bytes, 512))
        offer_ticket(station, parsed)
        station.show_progress(lambda: driver.verified_bytes, None)
        if shelf:
            await fetch_manifest(driver, shelf)
            driver.peer.exchange.found(())
        await driver.until(lambda: False)
