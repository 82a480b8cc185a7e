"""`relay`: recode for a swarm without saving anything."""

from ...overlay.layout import Kind
from .. import events
from ..channel.subscription import Subscription
from ..data.storage import Storage
from ..metadata.metainfo import Metainfo
from ..metadata.ticket import Ticket
from ..options import Options
from ..session.driver import Aborted
from ..session.receiving.receiver import fetch_manifest, offer_ticket
from ..session.receiving.stalls import watch
from ..session.session import Session
from ..tasks import background
from .opening import open_session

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
    """Help the ticket's swarms until cancelled, holding at most `storage` bytes of content in memory.

    With a timeout in `options`, it raises ShiftcastError once it lacks data and nothing has moved for that long.
    """
    check_storage(storage)
    parsed = Ticket.parse(ticket)
    async with open_session(parsed.secret, options, on_event, relay=True) as session:
        if not parsed.key:
            await _relay(session, parsed, await session.join(parsed, patient=True), storage)
        subscription = Subscription(session, parsed.key)
        await subscription.join(parsed, patient=True, alone=False)

        def is_drawn_on() -> bool:
            """By a receiver that is finishing a superseded version: the others leave at once."""
            return bool(session.transfer and session.transfer.drawn_on)

        while True:
            async with subscription.swarm(finishing=True) as metainfo:
                try:
                    await subscription.unless_superseded(
                        _relay(session, parsed, metainfo, storage), is_drawn_on
                    )
                except Aborted as error:
                    session.emit(events.Waiting(f"waiting for the next version: {error}"))
                await subscription.superseded()


async def _relay(session: Session, ticket: Ticket, metainfo: Metainfo, storage: int) -> None:
    """Until it fails or is cancelled."""
    is_first = not session.transfer
    kept = Storage(metainfo) if metainfo.plan.kind == Kind.FILES else None
    transfer = session.receive(metainfo, kept, capacity=min(storage // metainfo.plan.generation_bytes, 512))
    if is_first:
        offer_ticket(session, ticket)
    session.show_progress(lambda: transfer.verified_bytes, None)
    async with background() as tasks:
        tasks.create_task(watch(session, transfer, patient=True))
        if kept:
            await fetch_manifest(transfer, kept)
            transfer.found()
        await transfer.until(lambda: False)
