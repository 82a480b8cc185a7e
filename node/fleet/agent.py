"""The host's end of a push: it runs `get` as the pusher orders, and lives no longer than the pusher."""

import asyncio
import base64
import contextlib
import itertools
import os
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgpack

from ...overlay.wire.messages import MAX_ADDRESSES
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

BEAT_SECONDS = 0.5
HOLD_SECONDS = 0.5  # for which the ticket's own addresses may still win

Parse = Callable[[list[str], list[str]], dict[str, Any]]


class Agent:
    """`write` takes an event for the pusher.

    `parse(words, known)` turns a command line into the arguments of `get`. The pusher's own `get` has the options
    that are `known`.
    """

    def __init__(self, parse: Parse, write: Callable[[dict[str, Any]], None]) -> None:
        self._parse, self._write = parse, write
        self._arguments: dict[str, Any] = {}
        self._ticket = ""
        self._patience = protocol.SILENCE_SECONDS
        self._hook: str | None = None
        self._progress: dict[str, Any] = {}
        self._reported: dict[str, Any] = {}
        self._arrived_bytes = 0
        self._is_busy = self._is_waiting = False
        self._complete: events.Complete | None = None
        self._tunnel = Tunnel(self._send_data)
        self._numbers = itertools.count()
        self._callers = 0
        self.is_done = False

    async def serve(self, chunks: AsyncIterator[bytes]) -> None:
        """Carry out the orders until they end."""
        orders = msgpack.Unpacker(unicode_errors=protocol.UNICODE_ERRORS)
        with contextlib.ExitStack() as self._cleanup:
            async with background() as self._tasks:
                self._say("ready", version=protocol.VERSION, protects=True, expands=True, steps=True)
                self._tasks.create_task(self._beat())
                while chunk := await self._next(chunks):
                    orders.feed(chunk)
                    for order in orders:
                        await self._obey(order)

    async def _next(self, chunks: AsyncIterator[bytes]) -> bytes:
        try:
            async with asyncio.timeout(self._patience):
                return await anext(chunks, b"")
        except TimeoutError:
            raise ShiftcastError(f"nothing was heard from the pusher for {self._patience:g} s") from None

    async def _obey(self, order: object) -> None:
        match order:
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
                self._patience = max(self._patience, self._arguments["options"].timeout or 0)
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
            typed.check_file(file, lambda message: self(events.Warned(message)))
        claim = Claim(self._folder, push, host)
        self._cleanup.callback(claim.release)
        self._say("claimed", first=await asyncio.to_thread(claim.make))

    async def _fingerprint(self, names: list[str]) -> None:
        self._say("fingerprint", value=await asyncio.to_thread(fingerprint, self._folder, names))

    async def _conclude(self, paths: list[Path]) -> None:
        """These are verified and in place, by this host's work or by that of another which sees them."""
        if self._hook:
            total = self._complete.total_bytes if self._complete else 0
            self._note("running its hook", total, total, protocol.HOOK)
            self._report()
            await run_hook(self._hook, paths)
        self._finish(paths)

    async def _fetch(self) -> None:
        """The tunnel's mouth joins the ticket as its last address, so it is dialled when the others fail."""
        server = await asyncio.start_server(
            lambda *streams: spawn(self._tasks, self._answer(*streams)), "127.0.0.1", 0
        )
        self._cleanup.callback(server.close)
        self._mouth = server.sockets[0].getsockname()
        ticket = Ticket.parse(self._ticket)
        ticket = replace(ticket, addresses=(*ticket.addresses[: MAX_ADDRESSES - 1], self._mouth))
        await get(str(ticket), **self._arguments, on_event=self, _supervisor=self._around)

    @contextlib.asynccontextmanager
    async def _around(self, session: Session) -> AsyncIterator[None]:
        session.add_tunnel(self._mouth)
        self._addresses = session.addresses
        yield
        assert session.transfer
        if not self._complete:  # a dry run
            self._finish(())
        await session.transfer.until(lambda: False)  # or a late host would draw another copy from the pusher

    def __call__(self, event: events.Event) -> None:
        match event:
            case events.Hashing():
                self._is_busy |= not self._is_waiting  # a wait for a lock also reports, to be cancellable
                if event.done_bytes or not self._progress:
                    self._note("checking", event.done_bytes, event.total_bytes)
            case events.Progress() if not self._complete:
                arrived = event.traffic.source_bytes + event.traffic.peer_bytes
                self._is_busy |= arrived > self._arrived_bytes
                self._arrived_bytes = arrived
                if event.done_bytes == event.total_bytes:
                    self._note("flushing to disk", event.done_bytes, event.total_bytes, protocol.PLACING)
                elif event.done_bytes or not self._progress:
                    self._note("receiving", event.done_bytes, event.total_bytes)
            case events.Complete():
                self._complete = event
                spawn(self._tasks, self._conclude(list(map(Path, event.paths))))
            case events.Waiting():
                self._report()  # or the next beat would replace the message with older news
                self._is_waiting = True
                self._write(event.as_dict())
            case events.Warned() | events.Planned() | events.Previewed():
                self._write(event.as_dict())

    def _note(self, state: str, done_bytes: int, total_bytes: int | None, step: str = "") -> None:
        self._progress = dict(state=state, done_bytes=done_bytes, total_bytes=total_bytes, step=step)

    def _report(self) -> None:
        if self._progress != self._reported:
            self._reported, self._is_waiting = self._progress, False
            self._say("progress", **self._progress)

    def _finish(self, paths: Sequence[Path]) -> None:
        self.is_done, complete = True, self._complete
        self._say(
            "done",
            paths=list(map(os.path.abspath, paths)),
            fetched_bytes=complete.fetched_bytes if complete else 0,
            removed_files=complete.removed_files if complete else 0,
        )

    async def _beat(self) -> None:
        while True:
            worked, calls = worker_seconds(), DiskCalls.count
            await asyncio.sleep(BEAT_SECONDS)
            self._report()
            step = self._progress.get("step")
            polls = self._is_waiting and step != protocol.PLACING  # for a lock
            busy = self._is_busy or is_busy(worked, BEAT_SECONDS) or (calls != DiskCalls.count and not polls)
            self._say("beat", busy=busy and step != protocol.HOOK)
            self._is_busy = False

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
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
                    self._say("call", number=number, addresses=self._addresses, data=_text(hello))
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
