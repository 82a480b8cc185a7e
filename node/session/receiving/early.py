"""Fetching while the sender is still hashing. Only a destination with nothing to compare can start so early."""

from functools import partial

from ... import events
from ...data.storage import Storage
from ...destination.destination import Destination
from ...tasks import blocking
from ..incoming import Incoming


async def await_end(transfer: Incoming, destination: Destination, emit: events.Listener) -> None:
    """Before `prepare`: what may be reused is found by its digest, and those come last."""
    manifest = destination.manifest
    if manifest.is_draft and not await blocking(lambda _: destination.is_vacant()):
        emit(events.Waiting("waiting for the sender to finish hashing, to compare with what is here"))
        await transfer.until(lambda: not manifest.is_draft)


async def recover(transfer: Incoming, storage: Storage, destination: Destination) -> None:
    """After `prepare` on a draft: check what an earlier run staged as its hashes come, before it is asked for."""
    layout = transfer.layout
    skip, checked = layout.manifest_generations, 0
    while destination.resumes and checked < layout.end - skip:
        transfer.hold_back(skip + checked)
        await transfer.until(partial(storage.has_hash, checked))
        batch = range(checked, min(storage.hashed, checked + transfer.width))
        transfer.found(skip + each for each in await blocking(partial(destination.recover, batch)))
        checked = batch.stop
    transfer.hold_back()
    await transfer.until(lambda: not destination.manifest.is_draft)
    await blocking(lambda _: destination.save_digests())
