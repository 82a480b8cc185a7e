"""The server, and the routes that a peer and `swarm` have in common."""

import asyncio
import contextlib
import ipaddress
import json
import logging
import secrets
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from importlib.resources import files

from aiohttp import web
from prometheus_client import generate_latest

from .. import events
from ..errors import ShiftcastError
from ..net.addresses import listen_on, reachable_at
from ..options import Options
from ..text import address_text, parse_address
from . import metrics, page
from .guard import Guard
from .status import Status

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

MAX_CONNECTIONS = 256  # so that clients cannot take the descriptors that links and files need
IDLE_SECONDS = 15.0  # after which a connection with no request makes room for others
FRESH_SECONDS = 0.1  # however many are looking, the status is worked out no more often
LAST_LOOK_SECONDS = 4.0  # a page that is open asks again within this time

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_log = logging.getLogger("shiftcast.http")
_log.addHandler(logging.NullHandler())  # a client's malformed request is no reason to write to the terminal


class WebServer:
    """`look(detailed)` gives the status. `serve_files` and `serve_stream` are called behind the token."""

    def __init__(self, look: Callable[[bool], Status], serve_files: Handler, serve_stream: Handler) -> None:
        self._look = look
        self._private: dict[str, Handler] = {
            "/status": self._status,
            "/files": serve_files,
            r"/files/{path:[\s\S]*}": serve_files,
            "/stream": serve_stream,
        }
        self._assets = {
            each.name: (each.read_bytes(), kind)
            for each in files(page).iterdir()
            if (kind := _TYPES.get(each.name.rpartition(".")[2]))
        }
        self._encoded, self._encoded_at = b"", float("-inf")
        self._looked, self._looked_at = asyncio.Event(), float("-inf")  # by the page, not by a script

    @contextlib.asynccontextmanager
    async def serving(self, options: Options, emit: events.Listener) -> AsyncIterator[None]:
        assert options.http is not None
        host, port = parse_address(options.http, "")
        # A port alone is loopback, but `:PORT` is every interface, as it is for --listen.
        host = host if ":" in options.http else "127.0.0.1"
        try:
            listener = listen_on((host, port))
        except ShiftcastError as error:
            raise ShiftcastError(f"--http {error}") from error
        with listener:
            made_up = None if _is_local(listener) or options.http_token else secrets.token_urlsafe(16)
            advertised = [parse_address(address)[0] for address in options.advertise]
            guard = Guard(options.http_token or made_up, [host, socket.gethostname(), *advertised])
            async with _running(self._application(guard), listener):
                url = f"http://{address_text(reachable_at(listener)[0])}/"
                emit(events.Http(f"{url}?token={made_up}" if made_up else url))
                yield

    async def last_look(self) -> None:
        """Let a page that is open see how things ended."""
        if time.monotonic() - self._looked_at < LAST_LOOK_SECONDS:
            self._encoded_at = float("-inf")
            self._looked.clear()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._looked.wait(), LAST_LOOK_SECONDS)

    def _application(self, guard: Guard) -> web.Application:
        def guarded(handler: Handler, private: bool) -> Handler:
            async def handle(request: web.Request) -> web.StreamResponse:
                guard.check(request, private=private)
                return await handler(request)

            return handle

        application = web.Application()
        public: dict[str, Handler] = {"/": self._asset, "/healthz": self._health, "/metrics": self._metrics}
        for path, handler in (public | self._private).items():
            application.router.add_get(path, guarded(handler, path in self._private))
        # The same for every peer, and fetched without the token under whatever name the page was.
        application.router.add_get("/page/{name}", self._asset)
        application.on_response_prepare.append(_add_headers)
        return application

    async def _asset(self, request: web.Request) -> web.Response:
        name = request.match_info.get("name", "index.html")
        if name not in self._assets:
            raise web.HTTPNotFound
        body, kind = self._assets[name]
        return web.Response(body=body, content_type=kind, charset="utf-8")

    async def _status(self, request: web.Request) -> web.Response:
        if time.monotonic() - self._encoded_at > FRESH_SECONDS:
            self._encoded = json.dumps(self._look(True), default=vars, separators=(",", ":")).encode()
            self._encoded_at = time.monotonic()
        if "Shiftcast-Page" in request.headers:
            self._looked_at = time.monotonic()
            self._looked.set()
        return web.Response(body=self._encoded, content_type="application/json")

    async def _health(self, request: web.Request) -> web.Response:
        status = self._look(False)
        unready = request.query.get("complete", "0") != "0" and not status.complete
        return web.Response(text=(status.problem or status.phase) + "\n", status=503 if unready else 200)

    async def _metrics(self, _: web.Request) -> web.Response:
        body = generate_latest(metrics.StatusCollector(self._look(False)))
        return web.Response(body=body, headers={"Content-Type": metrics.CONTENT_TYPE})


def _is_local(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "shiftcast"
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


class _Refusal(asyncio.Protocol):
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport.close()


@contextlib.asynccontextmanager
async def _running(application: web.Application, listener: socket.socket) -> AsyncIterator[None]:
    runner = web.AppRunner(
        application,
        handler_cancellation=True,
        shutdown_timeout=0.1,
        keepalive_timeout=IDLE_SECONDS,
        access_log=None,
        logger=_log,
    )
    await runner.setup()
    handlers = runner.server
    assert handlers

    def accept() -> asyncio.BaseProtocol:
        return handlers() if len(handlers.connections) < MAX_CONNECTIONS else _Refusal()

    try:
        with contextlib.closing(await asyncio.get_running_loop().create_server(accept, sock=listener)):
            yield
    finally:
        await runner.cleanup()
