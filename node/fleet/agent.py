"""The host's end of a push: it runs `get` at the pusher's request, and lives no longer than the pusher."""

import asyncio
import base64
import contextlib
import itertools
import os
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import msgpack

from ...overlay.wire.messages import MAX_ADDRESSES, Address
from .. import events
from ..api.get import get
from ..destination.target import TypedTarget
from ..errors import ShiftcastError
from ..metadata.ticket import Ticket
from ..session.session import Session
from ..shell.commands import run_hook
from ..tasks import DiskCalls, background, is_busy, spawn, worker_seconds
from . import protocol
from .sharing import Claim, fingerprint
from .tunnel import CHUNK_BYTES, MAX_CONNECTIONS, Tunnel

HEARTBEAT_SECONDS = 0.5  # progress goes out with it, so this is also how often the pusher's display moves
HOLD_SECONDS = 0.5  # for which the ticket's own addresses may still win

Parse = Callable[[list[str], list[str]], dict[str, Any]]
Write = Callable[[dict[str, Any]], None]


class _Heartbeat:
    """Tells the pusher how far the host is, and whether it is at work or only alive."""

    def __init__(self, write: Write) -> None:
        self._write = write
        self._progress: dict[str, Any] = {}
        self._reported: dict[str, Any] = {}
        self._arrived_bytes = 0
        self._is_busy = self._is_waiting = False

    async def run(self) -> None:
        while True:
            worked, calls = worker_seconds(), DiskCalls.count
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._report()
            step = self._progress.get("step")
            polls = self._is_waiting and step != protocol.PLACING  # for a lock
            self._is_busy |= is_busy(worked, HEARTBEAT_SECONDS) or (calls != DiskCalls.count and not polls)
            self._write({"event": "beat", "busy": self._is_busy and step != protocol.HOOK})
            self._is_busy = False

    def observe(self, event: events.Hashing | events.Progress | events.Waiting) -> None:
        match event:
            case events.Hashing():
                self._is_busy |= not self._is_waiting  # a wait for a lock also reports, to be cancellable
                if event.done_bytes or not self._progress:
                    self._note("checking", event.done_bytes, event.total_bytes)
            case events.Progress():
                arrived = event.traffic.source_bytes + event.traffic.peer_bytes
                self._is_busy |= arrived > self._arrived_bytes
                self._arrived_bytes = arrived
                if event.done_bytes == event.total_bytes:
                    self._note("flushing to disk", event.done_bytes, event.total_bytes, protocol.PLACING)
                elif event.done_bytes or not self._progress:
                    self._note(protocol.RECEIVING, event.done_bytes, event.total_bytes)
            case events.Waiting():
                self._report()  # or the next heartbeat would replace the message with older news
                self._is_waiting = True
                self._write(event.as_dict())

    def announce_hook(self, total_bytes: int) -> None:
        self._note("running its hook", total_bytes, total_bytes, protocol.HOOK)
        self._report()

    def _note(self, state: str, done_bytes: int, total_bytes: int | None, step: str = "") -> None:
        self._progress = dict(state=state, done_bytes=done_bytes, total_bytes=total_bytes, step=step)

    def _report(self) -> None:
        if self._progress != self._reported:
            self._reported, self._is_waiting = self._progress, False
            self._write({"event": "progress", **self._progress})


class Agent:
    """`write` takes an event for the pusher.

    `parse(words, known)` turns a command line into the arguments of `get`. The pusher's own `get` has the options
    that are `known`.
    """

    def __init__(self, parse: Parse, write: Write) -> None:
        self._parse, self._write = parse, write
        self._arguments: dict[str, Any] = {}
        self._ticket = ""
        self._timeout = protocol.SILENCE_SECONDS
        self._hook: str | None = None
        self._heartbeat = _Heartbeat(write)
        self._complete: events.Complete | None = None
        self._tunnel = Tunnel(self._send_data)
        self._numbers = itertools.count()
        self._callers = 0
        self._cleanup = contextlib.ExitStack()
        self.is_done = False

    async def serve(self, chunks: AsyncIterator[bytes]) -> None:
        """Carry out the requests until they end."""
        requests = msgpack.Unpacker(unicode_errors=protocol.UNICODE_ERRORS)
        with self._cleanup:
            async with background() as self._tasks:
                self._say(
                    "ready",
                    version=protocol.VERSION,
                    protects=True,
                    expands=True,
                    steps=True,
                    decompresses=True,
                )
                self._tasks.create_task(self._heartbeat.run())
                while chunk := await self._next(chunks):
                    requests.feed(chunk)
                    for request in requests:
                        await self._carry_out(request)

    async def _next(self, chunks: AsyncIterator[bytes]) -> bytes:
        try:
            async with asyncio.timeout(self._timeout):
                return await anext(chunks, b"")
        except TimeoutError:
            raise ShiftcastError(f"nothing was heard from the pusher for {self._timeout:g} s") from None

    async def _carry_out(self, request: object) -> None:
        match request:
            case {
                "order": "job",
                "ticket": str(ticket),
                "arguments": list(words),
                "push": str(push),
                "host": str(host),
                **rest,
            }:
                known = rest.get("known")
                self._ticket = ticket
                self._arguments = self._parse(words, known if isinstance(known, list) else [])
                self._hook = self._arguments.pop("on_complete")
                self._timeout = max(self._timeout, self._arguments["options"].timeout or 0)
                self._tasks.create_task(self._claim(push, host, rest.get("file")))
            case {"order": "fetch"}:
                self._tasks.create_task(self._fetch())
            case {"order": "fingerprint", "names": list(names)}:
                self._tasks.create_task(self._fingerprint(names))
            case {"order": "adopt", "names": list(names)}:
                self._tasks.create_task(self._conclude([self._folder / name for name in names]))
            case {"order": "data", "number": int(number), "data": bytes(data)}:
                await self._tunnel.deliver(number, data)

    @property
    def _folder(self) -> Path:
        return Path(self._arguments["folder"])

    async def _claim(self, push: str, host: str, file: object) -> None:
        if self._arguments.get("dry_run"):  # a claim would write, so each host makes its own plan
            return self._say("claimed", first=host)
        if file and isinstance(file, bytes):  # `get` would come too late, as a claim makes the folder
            typed = await asyncio.to_thread(TypedTarget.of, self._arguments["folder"])
            typed.check_file(file, lambda message: self._on_event(events.Warned(message)))
        claim = Claim(self._folder, push, host)
        self._cleanup.callback(claim.release)
        self._say("claimed", first=await asyncio.to_thread(claim.make))

    async def _fingerprint(self, names: list[str]) -> None:
        self._say("fingerprint", value=await asyncio.to_thread(fingerprint, self._folder, names))

    async def _conclude(self, paths: list[Path]) -> None:
        """These are verified and in place, by this host's work or by that of another which sees them."""
        if self._hook:
            self._heartbeat.announce_hook(self._complete.total_bytes if self._complete else 0)
            await run_hook(self._hook, paths)
        self._finish(paths)

    async def _fetch(self) -> None:
        """The tunnel's mouth joins the ticket as its last address, so it is dialled when the others fail."""
        mouth = self._cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
        ticket = Ticket.parse(self._ticket)
        ticket = replace(ticket, addresses=(*ticket.addresses[: MAX_ADDRESSES - 1], mouth.getsockname()))
        supervisor = partial(self._supervise, mouth)
        await get(str(ticket), **self._arguments, on_event=self._on_event, _supervisor=supervisor)

    @contextlib.asynccontextmanager
    async def _supervise(self, mouth: socket.socket, session: Session) -> AsyncIterator[None]:
        session.add_tunnel(mouth.getsockname())
        server = await asyncio.start_server(
            lambda *streams: spawn(self._tasks, self._answer(session.addresses, *streams)), sock=mouth
        )
        self._cleanup.callback(server.close)
        yield
        assert session.transfer
        if not self._complete:  # a dry run
            self._finish(())
        await session.transfer.until(lambda: False)  # or a late host would draw another copy from the pusher

    def _on_event(self, event: events.Event) -> None:
        match event:
            case events.Progress() if self._complete:
                pass
            case events.Hashing() | events.Progress() | events.Waiting():
                self._heartbeat.observe(event)
            case events.Complete():
                self._complete = event
                spawn(self._tasks, self._conclude(list(map(Path, event.paths))))
            case events.Warned() | events.Planned() | events.Previewed():
                self._write(event.as_dict())

    def _finish(self, paths: Sequence[Path]) -> None:
        self.is_done, complete = True, self._complete
        self._say(
            "done",
            paths=list(map(os.path.abspath, paths)),
            fetched_bytes=complete.fetched_bytes if complete else 0,
            saved_bytes=complete.traffic.saved_bytes if complete else 0,
            removed_files=complete.removed_files if complete else 0,
        )

    async def _answer(
        self, ours: Sequence[Address], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        self._callers += 1
        try:
            with contextlib.suppress(OSError):
                hello = b""
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(HOLD_SECONDS):
                        while len(hello) < CHUNK_BYTES and (more := await reader.read(CHUNK_BYTES)):
                            hello += more
                        return
                if hello and self._callers <= MAX_CONNECTIONS:
                    number = next(self._numbers)
                    self._say("call", number=number, addresses=ours, data=_text(hello))
                    await self._tunnel.carry(number, reader, writer)
        finally:
            self._callers -= 1
            writer.close()

    async def _send_data(self, number: int, data: bytes) -> None:
        self._say("data", number=number, data=_text(data))

    def _say(self, event: str, **fields: object) -> None:
        self._write({"event": event, **fields})


def _text(data: bytes) -> str:
    return base64.b64encode(data).decode()
