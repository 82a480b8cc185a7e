"""The pusher's dealings with one host, from the login to a verified copy or the cause of its failure."""

import asyncio
import base64
import contextlib
import itertools
import random
import time
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import msgpack

from ...overlay.membership.view import Need
from ...overlay.wire.messages import MAX_ADDRESSES, Contact
from .. import events
from ..errors import ShiftcastError
from ..tasks import background
from ..text import printable
from . import protocol, starting
from .hosts import Host
from .job import PushJob
from .ssh_session import SshSession, open_login
from .tunnel import MAX_CONNECTIONS, Tunnel
from .watchdog import COMPARING, FETCHING, INSTALLING, Watchdog

LOGIN_SECONDS = 30.0
RETRY_SECONDS = (0.25, 0.5, 1, 2, 4, 4, 4, 4, 4)  # at most, before each further try of a dropped login
LEAST_SILENCE_SECONDS = 5.0
BEAT_SECONDS = 5.0
CALL_BACK_SECONDS = 2.0
_NONSENSE = "its answer makes no sense; pass --install"


class _Dropped(ShiftcastError):
    """Another try of the login may succeed."""


@dataclass
class Share:
    """Hosts that see one folder. They take turns to fetch, until one succeeds."""

    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    holder: "HostSession | None" = None
    fingerprint: str | None = None


class HostSession:
    def __init__(self, job: PushJob, host: Host, shares: defaultdict[str, Share]) -> None:
        self.name = str(host)
        self.outcome: asyncio.Future[events.HostDone | events.HostFailed] = asyncio.Future()
        self._job, self._host, self._shares = job, host, shares
        self._watchdog = Watchdog(job, lambda: self._login.printed_bytes)
        self._names: list[str] = []  # top-level, of its finished copy
        self._awaited: dict[str, asyncio.Future[dict[str, Any]]] = {}
        self._silence = max(protocol.SILENCE_SECONDS, job.timeout or 0)
        self._progress = events.HostProgress(self.name, "", 0, None)
        self._is_ready = self._is_gone = self._is_beyond_reach = self._has_previewed = False
        self._tunnel = Tunnel(self._send_data)
        self._calls: dict[int, asyncio.Task[None]] = {}

    async def run(self) -> None:
        """Until it fails or is cancelled. A host that is done goes on serving the others."""
        async with contextlib.AsyncExitStack() as stack:
            try:
                await self._log_in(stack)
                async with background() as self._tasks:
                    self._tasks.create_task(self._deliver())
                    self._tasks.create_task(self._watch())
                    await asyncio.sleep(0)  # so that it awaits `ready`, which may be there already
                    while True:
                        await self._take(await self._receive(self._silence))
            except ShiftcastError as error:
                self._settle(events.HostFailed(self.name, str(error)))
            except (ValueError, OverflowError):  # we cannot repeat a name or a number that it gave
                self._settle(events.HostFailed(self.name, _NONSENSE))
            finally:
                self._is_gone = True
                for future in self._awaited.values():
                    if not future.done():
                        future.set_result({})

    async def _log_in(self, stack: contextlib.AsyncExitStack) -> None:
        for seconds in RETRY_SECONDS:
            with contextlib.suppress(_Dropped):
                return await self._try_login(stack)
            await asyncio.sleep(random.uniform(0, seconds))
        await self._try_login(stack)

    async def _try_login(self, stack: contextlib.AsyncExitStack) -> None:
        """A login that fails has ended before the next one takes its slot."""
        job, patience = self._job, self._job.timeout or LOGIN_SECONDS
        async with job.logins.take(), contextlib.AsyncExitStack() as attempt:
            self._show("logging in")
            try:
                async with asyncio.timeout(patience):
                    script = starting.script(job.package.name, job.install)
                    command = await job.shell.command(self._host, script)
                    self._login: SshSession = await attempt.enter_async_context(
                        open_login(command, job.shell.environment)
                    )
                    self._login.write(starting.first_line(self._program))
                    await self._receive(None)
            except TimeoutError:
                raise ShiftcastError(
                    f"no login within {patience:g} s; it is down, or waits at a prompt that push cannot answer"
                ) from None
            stack.push_async_exit(attempt.pop_all())
        self._show("starting")

    async def _watch(self) -> None:
        """While it waits for its turn or for the sender, nothing is asked of it, so it cannot be late."""
        limit = await self._watchdog.until_stalled(
            lambda: any(not each.done() for each in self._awaited.values())
        )
        hung = f"no progress for {limit:g} s ({self._progress.state}); if it is only slow, raise --timeout"
        raise ShiftcastError(hung + self._login.printed())

    @property
    def _program(self) -> str:
        return self._host.program or self._job.program

    async def _receive(self, patience: float | None) -> dict[str, Any]:
        login = self._login
        try:
            async with asyncio.timeout(patience):
                event = await login.receive()
        except TimeoutError:
            raise ShiftcastError(f"nothing has been heard from it for {patience:g} s") from None
        if event is None:
            status, lines = await login.last_words()
            failure = _Dropped if not login.has_answered and starting.was_dropped(lines) else ShiftcastError
            raise failure(starting.explain_end(status, lines, login.has_answered, self._is_ready))
        return event

    async def _take(self, event: dict[str, Any]) -> None:
        match event:
            case {"event": "ready", "version": int(version)} if version != protocol.VERSION:
                side = "this machine" if version > protocol.VERSION else "the host"
                raise ShiftcastError(
                    f"its shiftcast speaks another push protocol; upgrade {side}, or pass --install"
                )
            case {"event": "missing", "what": str(what)}:
                raise ShiftcastError(starting.explain_missing(what, self._program))
            case {"event": "want", "part": str(part)} if self._job.install:
                self._show("installing")
                self._watchdog.begin(INSTALLING)
                self._tasks.create_task(self._job.package.send(part, self._login, self._watchdog.feed))
            case {"event": "beat", "busy": True}:
                self._watchdog.feed()
            case {
                "event": "progress",
                "state": str(state),
                "done_bytes": int(done),
                "total_bytes": int(total),
            }:
                self._show(printable(state, 20), done, total)
                if self._job.source.done():
                    self._watchdog.begin(str(event.get("step") or FETCHING))
            case {"event": "waiting", "message": str(message)}:
                self._show(printable(message, 200), self._progress.done_bytes, self._progress.total_bytes)
            case {"event": "warning", "message": str(message)}:
                if not (self._job.source.done() and message in self._job.source.result().echoes):
                    self._job.emit(events.Warned(f"{self.name}: {printable(message)}"))
            case {"event": "planned", "action": str(action), "path": str(path)}:
                self._job.emit(events.Planned(printable(action, 20), path, self.name))
            case {"event": "previewed", "counts": dict(counts)}:
                self._has_previewed = True
                known = {printable(each, 20): count for each, count in counts.items() if type(count) is int}
                self._job.emit(events.Previewed(known, self.name))
            case {"event": "error", "message": str(message)}:
                await self._login.last_words()
                raise ShiftcastError(
                    printable(message) + self._login.printed(before="shiftcast: " + message[:20])
                )
            case {"event": "call", "number": int(number), "addresses": list(addresses), "data": str(data)}:
                if len(self._calls) < MAX_CONNECTIONS and number not in self._calls:
                    call = self._calls[number] = self._tasks.create_task(
                        self._answer(number, addresses, _bytes(data))
                    )
                    call.add_done_callback(lambda _: self._calls.pop(number))
            case {"event": "data", "number": int(number), "data": str(data)}:
                if not data and number in self._calls and number not in self._tunnel:
                    self._calls[number].cancel()
                await self._tunnel.deliver(number, _bytes(data))
            case {"event": kind} if (future := self._awaited.get(kind)) and not future.done():
                future.set_result(event)

    async def _deliver(self) -> None:
        job = self._job
        ready = await self._ask("ready")
        self._is_ready = True
        self._silence = max(job.timeout or protocol.SILENCE_SECONDS, LEAST_SILENCE_SECONDS)
        self._tasks.create_task(self._beat())
        self._watchdog.sees_progress = bool(ready.get("steps"))
        if not job.source.done():
            self._show("waiting for this machine to read the source")
            await asyncio.wait([job.source])
        arguments = [*job.arguments, *self._host.get_args]
        if not ready.get("protects") and "--delete" in arguments:
            job.source.result().check_unprotected_mirror()
        if not ready.get("expands") and _has_variables(arguments):
            raise ShiftcastError(
                "its shiftcast is too old for a $ in a path; upgrade the host, or pass --install"
            )
        self._show("opening the folder")
        self._login.forget_printed()
        claim = await self._ask(
            "claimed",
            order="job",
            ticket=job.source.result().ticket,
            arguments=arguments,
            known=[word.partition("=")[0] for word in job.arguments],
            file=job.source.result().lone_file,
            push=job.name,
            host=self.name,
        )
        share = self._shares[first := str(claim.get("first"))]
        if first != self.name:
            self._show(f"shares its folder with {printable(first, 80)}")
        async with share.turn:
            if not (holder := share.holder):
                self._show("joining")
                await self._finish(order="fetch")
                share.holder = self
                return
            if share.fingerprint is None:
                share.fingerprint = await holder.fingerprint(holder._names)
        if share.fingerprint and share.fingerprint == await self.fingerprint(holder._names):
            await self._finish(holder.name, order="adopt", names=holder._names)
        else:
            await self._finish(order="fetch")

    async def fingerprint(self, names: list[str]) -> str:
        self._show("comparing the shared folder")
        return str(
            (await self._ask("fingerprint", COMPARING, order="fingerprint", names=names)).get("value", "")
        )

    async def _finish(self, shared_with: str = "", **order: object) -> None:
        match await self._ask("done", FETCHING, **order):
            case {"paths": list(paths), "fetched_bytes": int(fetched), **rest}:
                removed = rest["removed_files"] if type(rest.get("removed_files")) is int else 0
                self._names = [str(path).rpartition("/")[2] for path in paths]
                seconds = time.monotonic() - self._job.began
                self._settle(
                    events.HostDone(
                        self.name,
                        tuple(map(str, paths)),
                        fetched,
                        seconds,
                        shared_with,
                        removed,
                        self._has_previewed,
                    )
                )
            case _:
                raise ShiftcastError(_NONSENSE)

    async def _ask(self, answer: str, step: str = "", **order: object) -> dict[str, Any]:
        """The next event of that kind, which is empty if the host has gone."""
        if self._is_gone:
            return {}
        future = self._awaited[answer] = asyncio.Future()
        self._watchdog.begin(step)
        if order:
            self._order(**order)
        return await future

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(BEAT_SECONDS)
            self._order(order="beat")

    async def _answer(self, number: int, addresses: list[Any], hello: bytes) -> None:
        """The host cannot dial us. Dial it; failing that, carry its call."""
        source = self._job.source.result()
        if not self._is_beyond_reach:
            with contextlib.suppress(TimeoutError, ValueError, TypeError):
                contact = Contact(
                    b"", tuple((str(host), int(port)) for host, port in addresses[:MAX_ADDRESSES])
                )
                async with asyncio.timeout(CALL_BACK_SECONDS):
                    reached = await source.session.call(contact, Need.NONE)
                if reached:
                    return await self._send_data(number, b"")
            self._is_beyond_reach = True
        try:
            reader, writer = await asyncio.open_connection(*source.address)
        except OSError:
            return await self._send_data(number, b"")
        writer.write(hello)
        await self._tunnel.carry(number, reader, writer)

    async def _send_data(self, number: int, data: bytes) -> None:
        self._order(order="data", number=number, data=data)
        await self._login.drain()

    def _order(self, **order: object) -> None:
        self._login.write(msgpack.packb(order, unicode_errors=protocol.UNICODE_ERRORS))

    def _show(self, state: str, done_bytes: int = 0, total_bytes: int | None = None) -> None:
        progress = events.HostProgress(self.name, state, done_bytes, total_bytes)
        if progress != self._progress and not self.outcome.done():
            self._progress = progress
            self._job.emit(progress)

    def _settle(self, outcome: events.HostDone | events.HostFailed) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)
            self._job.emit(outcome)


def _has_variables(arguments: list[str]) -> bool:
    """Those in a hook are for its shell."""
    return any(
        "$" in word and "--on-complete" not in (before, word.partition("=")[0])
        for before, word in itertools.pairwise(["", *arguments])
    )


def _bytes(text: str) -> bytes:
    try:
        return base64.b64decode(text)
    except ValueError:
        raise ShiftcastError("something else writes into its output; check its login scripts") from None
