"""Opens a session, and attaches the web page and discovery if the options ask for them."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator

from .. import events
from ..net.addresses import listen_on, reachable_at
from ..net.connector import Connector
from ..net.handshake import Handshaker
from ..options import Options, with_lab_defaults
from ..session.reporter import reporting
from ..session.session import Session
from ..tasks import background
from ..text import address_text, parse_address


class Supervisor(ABC):
    """An `on_event` that also has a hand in the session, as both ends of a push do."""

    @abstractmethod
    def __call__(self, event: events.Event) -> None: ...

    @abstractmethod
    def around(self, session: Session, port: int) -> contextlib.AbstractAsyncContextManager[None]:
        """Encloses the peer's work. `port` is the one that it listens on."""


@contextlib.asynccontextmanager
async def open_session(
    secret: bytes, options: Options | None, on_event: events.Listener | None, *, relay: bool = False
) -> AsyncIterator[Session]:
    settings = with_lab_defaults(options)
    connector = Connector(secret, settings)
    with listen_on(parse_address(settings.listen)) as listener:
        port = listener.getsockname()[1]
        advertised = [parse_address(address, None) for address in settings.advertise]
        addresses = tuple((host, given or port) for host, given in advertised) or reachable_at(listener)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(lambda: _close(session))
            async with background() as tasks:
                session = Session(settings, Handshaker(connector, addresses, tasks), tasks)
                session.handshaker.is_relay, session.port = relay, port
                session.handshaker.site = settings.site or ""
                session.listeners += [on_event] if on_event else []
                try:
                    await connector.serve(listener, session.handshaker.accept)
                    session.emit(events.Listening(tuple(map(address_text, addresses))))
                    if settings.discover:
                        from ..net.discovery import discover

                        tasks.create_task(
                            discover(
                                secret,
                                (parse_address(settings.listen)[0], port),
                                session.handshaker.has_metainfo,
                                session.meet,
                                session.emit,
                            )
                        )
                    supervised = (
                        on_event.around(session, port)
                        if isinstance(on_event, Supervisor)
                        else contextlib.nullcontext()
                    )
                    async with _observed(session), reporting(session), supervised:
                        yield session
                finally:
                    session.handshaker.closing = True
                    if session.driver:
                        session.driver.stop()


def _observed(session: Session) -> contextlib.AbstractAsyncContextManager[None]:
    if session.options.http is not None:
        from ..web.serving import serve_peer

        return serve_peer(session)
    if session.options.snapshots:
        from ..web.watcher import Watcher

        session.tasks.create_task(Watcher(session, reporting=True).run())
    return contextlib.nullcontext()


async def _close(session: Session) -> None:
    with session.cleanup:
        try:
            await session.handshaker.connector.close()
        finally:
            if session.driver:
                await session.driver.cache.close()
                session.emit(
                    events.Summary(sum((each.traffic for each in session.drivers), session.earlier_traffic))
                )
