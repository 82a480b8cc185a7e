"""`send -` and `get -o -`: bytes in order."""

import contextlib
import secrets
from collections.abc import AsyncIterable, AsyncIterator, Sequence

from ...overlay.layout import Kind, Plan, features_for, symbol_size_for
from ...overlay.live.stripes import live_plan
from .. import events
from ..channel.subscription import Subscription
from ..errors import ShiftcastError
from ..fs.names import checked_name
from ..metadata.metainfo import Publisher
from ..metadata.ticket import Ticket
from ..options import Multicast, Options, check_multicast
from ..session.receiving.receiver import Received, conclude, linger
from ..session.sending.sender import Sender, check_receivers, publishing, relay_contacts
from ..shell.commands import check_command, output_of
from ..streams.feed import Feed
from ..streams.reader import Reader
from .opening import open_session

LOSSLESS_SYMBOL = 64 << 10


@contextlib.asynccontextmanager
async def send_stream(
    chunks: AsyncIterable[bytes] | None = None,
    *,
    command: str | None = None,
    receivers: int | None = None,
    name: str | None = None,
    live: bool = False,
    via: Sequence[str] = (),
    multicast: bool | Multicast = False,
    coding: bool = True,
    compress: bool = True,
    options: Options | None = None,
    on_event: events.Listener | None = None,
) -> AsyncIterator[Sender]:
    """Publish `chunks` in order. Await the sender's `wait` inside the block, or the stream is cut off.

    It waits for `receivers` (1 by default) and reads no faster than the slowest, unless it is `live`.
    In place of `chunks` it can run a shell `command`, whose failure then fails every receiver.
    A receiver that saves it calls the file `name`, or else "stream".
    """
    check_command(command)
    if (chunks is None) == (command is None):
        raise ValueError("a stream takes either chunks or a command")
    wanted, relays, secret = check_receivers(receivers), relay_contacts(via), secrets.token_bytes(16)
    group, saved_as = check_multicast(multicast, options), checked_name(name)
    async with contextlib.AsyncExitStack() as stack:
        if chunks is None:
            chunks = await stack.enter_async_context(contextlib.aclosing(output_of(command or "")))
        session = await stack.enter_async_context(open_session(secret, options, on_event))
        source = session.identity
        symbol = symbol_size_for(1 << 40, session.options.upload_limit)
        if live:
            plan = live_plan(source, wanted, coding=coding)
        else:
            plan = Plan(
                Kind.STREAM,
                source,
                min(symbol, LOSSLESS_SYMBOL),
                receivers=wanted or 1,
                features=features_for(coding=coding, compressed=compress),
            )
        publisher = Publisher(plan, saved_as)
        async with publishing(
            session,
            publisher,
            None,
            relays,
            lambda transfer: Feed(session, transfer).run(chunks),
            group,
        ) as sender:
            yield sender


@contextlib.asynccontextmanager
async def get_stream(
    ticket: str, *, options: Options | None = None, on_event: events.Listener | None = None
) -> AsyncIterator[AsyncIterator[bytes]]:
    """Gives the chunks of a stream, or of a single file. One cut off before its end raises ShiftcastError."""
    parsed = Ticket.parse(ticket)
    async with open_session(parsed.secret, options, on_event) as session:
        metainfo = await session.join(parsed)
        if subscription := Subscription(session, parsed.key) if parsed.key else None:
            subscription.enter(finishing=True)
        reader = Reader(session, metainfo)
        if subscription:
            subscription.stay_behind()
            session.tasks.create_task(_fail_when_superseded(subscription, reader))
        try:
            yield reader
        finally:
            reader.close()
        if reader.ended:
            await conclude(session, Received(reader.transfer, reader.total))
            await linger(reader.transfer)


async def _fail_when_superseded(subscription: Subscription, reader: Reader) -> None:
    await subscription.given_up(lambda: not reader.ended)
    if not reader.ended:
        reader.transfer.fail(
            ShiftcastError("the sender published again before this version was through; start again")
        )
