"""`send` with a channel."""

import contextlib
import errno
from collections.abc import AsyncIterator, Sequence
from dataclasses import replace
from pathlib import Path

from ...overlay.wire.messages import Address
from .. import events
from ..errors import ShiftcastError
from ..metadata.channel import Channel
from ..net.addresses import listen_on
from ..options import Options
from ..origins import is_url
from ..session.sending.config import Paths, SendConfig
from ..session.sending.sender import Sender, invite, listed
from ..session.session import Session
from ..tasks import background, blocking
from ..text import StrPath, address_text, parse_address, printable
from .publishing import Publication
from .store import open_channel


def check_watchable(paths: Paths) -> None:
    if any(map(is_url, paths)):
        raise ValueError("a URL cannot be watched")


def _check_free(address: Address) -> None:
    try:
        listen_on(address).close()
    except ShiftcastError as error:
        if getattr(error.__cause__, "errno", 0) == errno.EADDRINUSE:
            raise ShiftcastError(
                f"port {address[1]}, which this channel's ticket names, is in use; "
                "free it, or name another with --listen and hand out the new ticket"
            ) from error


@contextlib.asynccontextmanager
async def claim_channel(
    path: Path | None, paths: Paths, config: SendConfig, options: Options
) -> AsyncIterator[tuple[Channel, Options]]:
    """Lock the channel file. The options that come with it listen on the port that its ticket names."""
    if config.watch:
        check_watchable(paths)
    # First, so that a mistyped path leaves no channel file behind.
    await blocking(lambda _: config.open_origin(paths, ()).close())
    with open_channel(path) as channel:
        host, port = parse_address(options.listen)
        if channel.port and not port:
            options = replace(options, listen=address_text((host, channel.port)))
            _check_free((host, channel.port))
        yield channel, options


@contextlib.asynccontextmanager
async def send_versions(
    channel: Channel, path: Path | None, session: Session, paths: Paths, config: SendConfig
) -> AsyncIterator[Sender]:
    if channel.is_exposed:
        advice = "whoever can read it can publish, so run chmod 600 on it"
        session.warn(f"{printable(path or '')} is open to other users; {advice}")
    if channel.port != session.port:
        channel.port = session.port
        await blocking(lambda _: channel.save())
    publication = Publication(session, channel, path, config)
    await publication.load()
    session.cleanup.callback(publication.close)
    watch = None
    if config.watch:
        from .watching import Watch

        watch = Watch(session, publication)

    async def publish(given: StrPath | Sequence[StrPath] | None) -> int:
        nonlocal paths
        if work.done():
            raise ShiftcastError("this sender has ended; send again with the same channel file")
        wanted = paths if given is None else listed(given)
        if watch and wanted != paths:
            check_watchable(wanted)
            await watch.turn_to(wanted)
        number, paths = await publication.publish(wanted, watch.withholding() if watch else None), wanted
        return number

    async with background() as serving:
        work = serving.create_task(publication.server.run())
        async with background() as tasks:
            if watch:
                await watch.turn_to(paths)
                watching = tasks.create_task(watch.run())
                work.add_done_callback(lambda _: watching.cancel())
                await publication.started.wait()
            else:
                await publication.publish(paths)
            session.emit(events.TicketReady(publication.ticket))
            invite(session, config.receivers, publication.ticket, " --follow" if config.watch else "")
            yield Sender(publication.ticket, work, publish)
            if watch and not work.done():
                await watch.settle()
        await publication.server.finish(work)
