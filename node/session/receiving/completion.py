"""What `get` does once the files are in place: confirm, run the --on-complete command, and serve on."""

from ....overlay.layout import Kind
from ...errors import ShiftcastError
from ...metadata.ticket import Ticket
from ...shell.commands import hook_due, run_hook
from ..session import Session
from .receiver import Received, conclude, linger, offer_ticket


async def try_hook(session: Session, command: str, received: Received, version: int) -> ShiftcastError | None:
    """Returns its failure. The peer is then not ready until a later run passes."""
    try:
        await run_hook(command, received.paths, version)
    except ShiftcastError as error:
        session.hook_failed = True
        return error
    session.hook_failed = False
    return None


async def complete(
    session: Session, ticket: Ticket, received: Received, command: str | None, seed: bool
) -> None:
    """A seed of files never returns. A failed command is raised only when the neighbours can spare us."""
    seeds_here = seed and received.transfer.layout.plan.kind == Kind.FILES
    with hook_due(command, session.emit):
        await conclude(session, received)
        if seeds_here:
            offer_ticket(session, ticket)
        failure = await try_hook(session, command, received, session.version) if command else None
    if failure and seed:
        session.warn(str(failure))
    if seeds_here:
        await received.transfer.until(lambda: False)
    await linger(received.transfer)
    if failure and not seed:
        raise failure
