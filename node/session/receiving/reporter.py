"""What a receiver tells the source: which copy it is making, and why it gives up."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator
from pathlib import Path

from blake3 import blake3

from ....overlay.reports import GONE
from ....overlay.wire import messages as m
from ...errors import ShiftcastError
from ...text import reason_for
from ..incoming import Incoming
from ..session import Session

VISIT_SECONDS = 2.0  # of a receiver that has failed, whose user is waiting for the cause


@contextlib.asynccontextmanager
async def reporting(session: Session) -> AsyncIterator[None]:
    """Around all that a peer does. A source and a relay have nothing to report."""
    try:
        yield
    except asyncio.CancelledError:
        give_up(session, "it was interrupted")
        raise
    except Exception as error:
        report = give_up(session, _cause(error))
        if report and (not isinstance(session.transfer, Incoming) or session.transfer.must_visit):
            await session.visit(report, VISIT_SECONDS)
        raise
    else:
        give_up(session, "its reader quit")  # unless it has finished


def give_up(session: Session, reason: str) -> m.Report | None:
    """Returns the report that says so, if there is anything to say."""
    metainfo, transfer, reason = session.metainfo, session.transfer, reason[: m.MAX_FAILURE_LENGTH]
    if not metainfo or metainfo.plan.source == session.identity or session.is_relay:
        return None
    if not isinstance(transfer, Incoming):
        return m.Report(session.identity, 0, GONE, False, *session.names, failure=reason)
    if transfer.finished or transfer.roster.own.position == GONE:
        return None
    transfer.report(GONE, failure=reason)
    return transfer.roster.own


def _cause(error: Exception) -> str:
    if isinstance(error, BrokenPipeError):
        return "its reader quit"
    if isinstance(error, OSError):
        return reason_for(error)
    text = str(error) if isinstance(error, ShiftcastError) else type(error).__name__
    return text.encode(errors="backslashreplace").decode()


def copy_id(session: Session, folder: Path) -> bytes:
    """The same for every run into this folder on this machine. It blocks.

    Clones of one image share a name and paths, so the boot tells them apart; containers differ in their devices.
    """
    machine = " ".join(host for host, _ in session.addresses)
    with contextlib.suppress(OSError):
        machine = Path("/proc/sys/kernel/random/boot_id").read_text()
    status = os.stat(folder)
    place = ascii((session.names[0], machine, os.path.realpath(folder), status.st_dev, status.st_ino))
    return blake3(place.encode()).digest(m.ID_BYTES)
