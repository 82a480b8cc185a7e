"""Fetching while the sender is still hashing. Only a destination with nothing to compare can start so early."""

from functools import partial

from .. import events
from ..data.storage import Storage
from ..destination.destination import Destination
from ..tasks import blocking
from .driver import Driver


async def await_end(driver: Driver, destination: Destination, emit: events.Listener) -> None:
    """Before `prepare`: what may be reused is found by its digest, and those come last."""
    manifest = destination.manifest
    if manifest.is_draft and not await blocking(lambda _: destination.is_vacant()):
        emit(events.Waiting("waiting for the sender to finish hashing, to compare with what is here"))
        await driver.until(lambda: not manifest.is_draft)


async def recover(driver: Driver, storage: Storage, destination: Destination) -> None:
    """After `prepare` on a draft: check what an earlier run staged as its hashes come, before it is asked for."""
    peer, layout = driver.peer, driver.peer.layout
    skip, checked = layout.manifest_generations, 0
    while destination.resumes and checked < layout.end - skip:
        peer.hold_back(skip + checked)
        await driver.until(partial(storage.has_hash, checked))
        batch = range(checked, min(storage.hashed, checked + peer.picker.width))
        found = [skip + each for each in await blocking(partial(destination.recover, batch))]
        driver.verified_bytes += sum(map(layout.size, found))
        peer.handle_stored(found)
        checked = batch.stop
    peer.hold_back()
    await driver.until(lambda: not destination.manifest.is_draft)
    await blocking(lambda _: destination.save_digests())
