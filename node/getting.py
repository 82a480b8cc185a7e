"""`get`: fetch files into a folder."""

import asyncio
import os
from pathlib import Path

from ..overlay.layout import Kind
from . import events
from .content.destination import Destination, check_writable
from .driver import Driver
from .head import Head
from .options import Options
from .priming import prime
from .receiving import conclude, fetch_manifest, linger, offer_ticket, watch
from .shelf import FileShelf
from .station import Station, open_station
from .streams.saving import save_stream
from .tasks import blocking
from .ticket import Ticket

PLACING_PATIENCE = 1.5  # seconds before the wait for the disk is explained


async def get(
    ticket: str,
    folder: str | os.PathLike[str] = ".",
    *,
    overwrite: bool = False,
    seed: bool = False,
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> list[Path]:
    """Fetch what the ticket names into `folder`, and return the top-level paths. Raises ShiftcastError.

    With `seed` it goes on serving until it is cancelled; the `complete` event says when the files are ready.
    """
    parsed = Ticket.parse(ticket)
    check_writable(Path(folder))
    async with open_station(parsed.secret, options, on_event) as station:
        head = await station.join(parsed)
        if head.plan.kind == Kind.FILES:
            driver, paths = await _save_files(station, head, Path(folder), overwrite)
        else:
            driver, paths = await save_stream(station, head, Path(folder), overwrite)
        await conclude(station, driver, driver.verified_bytes, [str(path) for path in paths])
        if seed:
            offer_ticket(station, parsed)
            await driver.until(lambda: False)
        await linger(driver)
    return paths


async def _save_files(
    station: Station, head: Head, folder: Path, overwrite: bool
) -> tuple[Driver, list[Path]]:
    shelf = FileShelf(head)
    driver = station.start(head, shelf)
    peer, layout = driver.peer, driver.peer.layout
    peer.report(0)
    station.tasks.create_task(watch(station, driver))
    progress = station.show_progress(lambda: driver.verified_bytes, head.plan.content_size)
    manifest = await fetch_manifest(driver, shelf)
    destination = Destination(manifest, folder, overwrite=overwrite, warn=station.warn_from_thread())
    station.cleanup.callback(destination.close)
    found = [
        layout.manifest_generations + each
        for each in await blocking(destination.prepare, station.emit_hashing)
    ]
    partly_kept = await asyncio.to_thread(destination.partly_kept)
    shelf.disk = destination
    driver.verified_bytes = sum(map(layout.size, found))
    peer.exchange.found(found)
    await prime(driver, destination, partly_kept)
    await driver.until(lambda: driver.verified_bytes == manifest.size)
    waiting = events.Waiting("waiting for the disk to flush and place the files")
    explanation = asyncio.get_running_loop().call_later(PLACING_PATIENCE, station.emit, waiting)
    try:
        paths = await blocking(lambda _: destination.finish())
    finally:
        explanation.cancel()
    progress.cancel()
    return driver, paths
