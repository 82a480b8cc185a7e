"""Opens a session, and attaches the web page and discovery if the options ask for them."""

import contextlib
from collections.abc import AsyncIterator, Callable

from .. import events
from ..net.addresses import listen_on, reachable_at
from ..net.connector import Connector
from ..net.handshake import Handshaker
from ..options import Options, with_lab_defaults
from ..session.receiving.reporter import reporting
from ..session.session import Session
from ..tasks import background
from ..text import address_text, parse_address

# Encloses a peer's work, for a caller that has a hand in the session, as both ends of a push do.
Supervisor = Callable[[Session], contextlib.AbstractAsyncContextManager[None]]


@contextlib.asynccontextmanager
async def open_session(
    secret: bytes,
    options: Options | None,
    on_event: events.Listener | None,
    supervisor: Supervisor | None = None,
    *,
    relay: bool = False,
) -> AsyncIterator[Session]:
    config = with_lab_defaults(options)
    connector = Connector(secret, config)
    with listen_on(parse_address(config.listen)) as listener:
        port = listener.getsockname()[1]
        advertised = [parse_address(address, None) for address in config.advertise]
        addresses = tuple((host, given or port) for host, given in advertised) or reachable_at(listener)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(lambda: _close(session, connector))
            async with background() as tasks:
                handshaker = Handshaker(connector, addresses, tasks, is_relay=relay, site=config.site or "")
                session = Session(secret, config, handshaker, tasks, port)
                session.listeners += [on_event] if on_event else []
                try:
                    await connector.serve(listener, handshaker.accept)
                    session.emit(events.Listening(tuple(map(address_text, addresses))))
                    if config.discover:
                        from ..net.discovery import discover

                        tasks.create_task(
                            discover(
                                secret,
                                (parse_address(config.listen)[0], port),
                                handshaker.has_metainfo,
                                session.meet,
                                session.emit,
                            )
                        )
                    supervised = supervisor(session) if supervisor else contextlib.nullcontext()
                    async with _observed(session), reporting(session), supervised:
                        yield session
                finally:
                    handshaker.closing = True
                    if session.transfer:
                        session.transfer.stop()


def _observed(session: Session) -> contextlib.AbstractAsyncContextManager[None]:
    if session.options.http is not None:
        from ..web.serving import serve_peer

        return serve_peer(session)
    if session.options.snapshots:
        from ..web.watcher import Watcher

        session.tasks.create_task(Watcher(session, reporting=True).run())
    return contextlib.nullcontext()


async def _close(session: Session, connector: Connector) -> None:
    with session.cleanup:
        try:
            await connector.close()
        finally:
            if session.transfer:
                await session.transfer.close()
                session.emit(events.Summary(session.traffic))
