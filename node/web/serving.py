"""`--http` on a peer: the common routes, `/files/` and `/stream`."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from urllib.parse import parse_qs, unquote_to_bytes

from aiohttp import web
from yarl import URL

from ...overlay.layout import Feature, Kind
from .. import events
from ..errors import ShiftcastError
from ..metadata.manifest import Manifest
from ..session.session import Session
from ..session.transfer import Transfer
from . import tree
from .headers import byte_range, check_preconditions, content_headers
from .responses import Responses, unavailable
from .site import WebServer
from .verified import file_bytes, stream_bytes
from .watcher import Watcher

START_SECONDS = 30.0


@contextlib.asynccontextmanager
async def serve_peer(session: Session) -> AsyncIterator[None]:
    """A block that ends well waits for the responses that are under way."""
    watcher, responses = Watcher(session), Responses()
    routes = _Routes(session, responses)
    site = WebServer(watcher.status, routes.files, routes.stream)
    session.tasks.create_task(watcher.run())
    async with site.serving(session.options, session.emit):
        yield
        if responses.count and session.transfer and _has_everything(session.transfer):
            session.emit(events.Waiting(f"finishing {responses.count} HTTP response(s)"))
            await responses.drain()
        await site.last_look()


def _has_everything(transfer: Transfer) -> bool:
    layout = transfer.layout
    return transfer.finished and (layout.plan.kind == Kind.FILES or layout.ended)


class _Routes:
    def __init__(self, session: Session, responses: Responses) -> None:
        self._session = session
        self._responses = responses

    async def files(self, request: web.Request) -> web.StreamResponse:
        with self._responses.slot():
            transfer = await self._transfer()
            if not (storage := transfer.storage):
                raise web.HTTPNotFound(text="this swarm carries a stream; it is at /stream\n")
            if not storage.disk or not (manifest := storage.manifest):
                raise web.HTTPNotFound(text="this peer keeps no files; ask one that saves to a folder\n")
            path = unquote_to_bytes(request.rel_url.raw_path.encode(errors="surrogateescape"))
            index = tree.find(manifest.entries, path.removeprefix(b"/files"))
            if index is None:
                raise web.HTTPNotFound(text="no such file; /files/ lists them\n")
            if tree.is_folder(manifest.entries, index):
                return _folder(request, manifest, index)
            return await self._file(request, transfer, manifest, index)

    async def stream(self, request: web.Request) -> web.StreamResponse:
        with self._responses.slot():
            transfer = await self._transfer()
            layout = transfer.layout
            if layout.plan.kind == Kind.FILES:
                raise web.HTTPNotFound(text="this swarm carries files; they are at /files/\n")
            if layout.plan.kind == Kind.STREAM and layout.first:
                raise web.HTTPGone(
                    text="the start of the stream is gone; send --live lets readers join late\n"
                )
            response = web.StreamResponse(headers=content_headers(b"", token_in_url=False))
            await self._responses.send(request, response, stream_bytes(transfer))
            return response

    async def _transfer(self) -> Transfer:
        """Once the peer knows the content, and what it has of it."""
        session = self._session
        try:
            async with asyncio.timeout(START_SECONDS):
                await session.started.wait()
                transfer = session.transfer
                assert transfer
                await transfer.until(lambda: transfer.is_ready)
        except TimeoutError:
            raise unavailable("this peer does not know the content yet") from None
        except ShiftcastError:
            raise unavailable("the transfer has stopped") from None
        return transfer

    async def _file(
        self, request: web.Request, transfer: Transfer, manifest: Manifest, index: int
    ) -> web.StreamResponse:
        entry = manifest.entries[index]
        tag = f'"{manifest.entries.digest(index).hex()}"'
        # The digest may be yet to come.
        if Feature.LATE_HASHES in transfer.layout.plan.features and transfer.storage:
            tag = f'"{transfer.storage.metainfo.info_hash[:16].hex()}-{index}"'
        check_preconditions(request, tag[1:-1])
        current = request.method == "GET" and request.headers.get("If-Range", tag) == tag
        asked = byte_range(request.headers.get("Range", ""), entry.size) if current else None
        wanted = asked or range(entry.size)
        headers = content_headers(entry.name, token_in_url="token" in request.query)
        headers |= {"Accept-Ranges": "bytes", "ETag": tag, "Content-Length": str(len(wanted))}
        if asked:
            headers["Content-Range"] = f"bytes {asked.start}-{asked.stop - 1}/{entry.size}"
        response = web.StreamResponse(status=206 if asked else 200, headers=headers)
        chunks = file_bytes(transfer, manifest.content.pieces(index, wanted.start, wanted.stop))
        await self._responses.send(request, response, chunks)
        return response


def _folder(request: web.Request, manifest: Manifest, index: int) -> web.Response:
    path, query = request.rel_url.raw_path, request.rel_url.raw_query_string
    if not path.endswith("/"):
        raise web.HTTPFound(URL.build(path=path + "/", query_string=query, encoded=True))
    first = parse_qs(query, errors="surrogateescape").get("from", [""])[0].encode(errors="surrogateescape")
    token = request.query.get("token", "").encode(errors="replace").decode()
    return web.Response(text=tree.listing(manifest.entries, index, first, token), content_type="text/html")
