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

from .. import events
from ..errors import ShiftcastError
from ..tasks import background
from ..text import printable
from . import protocol, starting
from .diagnosis import LoginDroppedError
from .hosts import Host
from .job import PushJob
from .ssh_session import SshSession
from .tunnel import MAX_CONNECTIONS, Tunnel
from .watchdog import COMPARING, FETCHING, INSTALLING, Watchdog

LOGIN_SECONDS = 30.0  # without --timeout
RETRY_SECONDS = (0.25, 0.5, 1, 2, 4, 4, 4, 4, 4)  # at most, before each further try of a dropped login
LEAST_SILENCE_SECONDS = 5.0  # however short --timeout is, since a busy host may miss a few heartbeats
HEARTBEAT_SECONDS = 5.0  # well within the silence that the agent allows
CALL_BACK_SECONDS = 2.0  # for dialling a host, before its call is carried in the tunnel
_NONSENSE = "its answer makes no sense; pass --install"

Outcome = events.HostDone | events.HostFailed


@dataclass
class Share:
    """Hosts that see one folder. They take turns to fetch, until one succeeds."""

    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    holder: "HostSession | None" = None
    fingerprint: str | None = None


class HostStatus:
    """What the user is told of one host. After its outcome, nothing more is."""

    def __init__(self, name: str, emit: events.Listener) -> None:
        self.name, self._emit = name, emit
        self.progress = events.HostProgress(name, "", 0, None)
        self.outcome: asyncio.Future[Outcome] = asyncio.Future()

    def show(self, state: str, done_bytes: int = 0, total_bytes: int | None = None) -> None:
        progress = events.HostProgress(self.name, state, done_bytes, total_bytes)
        if progress != self.progress and not self.outcome.done():
            self.progress = progress
            self._emit(progress)

    def settle(self, outcome: Outcome) -> None:
        if not self.outcome.done():
            self.outcome.set_result(outcome)
            self._emit(outcome)


async def push_to(job: PushJob, host: Host, status: HostStatus, shares: defaultdict[str, Share]) -> None:
    """Until the host fails, or this is cancelled. A host that is done goes on serving the others."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            ssh = await _log_in(job, host, status, stack)
            async with background() as tasks:
                await HostSession(job, host, status, ssh, tasks).run(shares)
        except ShiftcastError as error:
            status.settle(events.HostFailed(status.name, str(error)))
        except (ValueError, OverflowError):  # we cannot repeat a name or a number that it gave
            status.settle(events.HostFailed(status.name, _NONSENSE))


async def _log_in(
    job: PushJob, host: Host, status: HostStatus, stack: contextlib.AsyncExitStack
) -> SshSession:
    """The session lasts as long as `stack`. One that fails has ended before the next takes its slot."""
    timeout, pauses = job.timeout or LOGIN_SECONDS, list(RETRY_SECONDS)
    while True:
        try:
            async with job.logins.take(), contextlib.AsyncExitStack() as attempt, asyncio.timeout(timeout):
                status.show("logging in")
                command = await job.shell.command(host, starting.script(job.install))
                ssh = await attempt.enter_async_context(SshSession().open(command, job.shell.environment))
                ssh.write(starting.first_line(host.program or job.program))
                if not job.dialled.done():
                    job.dialled.set_result(None)
                await ssh.receive(None)
                stack.push_async_exit(attempt.pop_all())
                return ssh
        except TimeoutError:
            raise ShiftcastError(
                f"no login within {timeout:g} s; it is down, or waits at a prompt that push cannot answer"
            ) from None
        except LoginDroppedError:
            if not pauses:
                raise
        await asyncio.sleep(random.uniform(0, pauses.pop(0)))


class HostSession:
    """Makes requests of the agent on one host, one at a time, and acts on its events."""

    def __init__(
        self, job: PushJob, host: Host, status: HostStatus, ssh: SshSession, tasks: asyncio.TaskGroup
    ) -> None:
        self.name = status.name
        self._job, self._host, self._status, self._ssh, self._tasks = job, host, status, ssh, tasks
        self._watchdog = Watchdog(job, ssh)
        self._names: list[str] = []  # top-level, of its finished copy
        self._awaited = "ready"  # the kind of event that will be the `_answer`
        self._answer: asyncio.Future[dict[str, Any]] = asyncio.Future()
        self._silence = max(protocol.SILENCE_SECONDS, job.timeout or 0)
        self._is_gone = self._is_beyond_reach = self._has_previewed = False
        self._tunnel = Tunnel(self._send_data)
        self._calls: dict[int, asyncio.Task[None]] = {}

    async def run(self, shares: defaultdict[str, Share]) -> None:
        self._status.show("starting")
        self._tasks.create_task(self._deliver(shares))
        self._tasks.create_task(self._watch())
        try:
            while True:
                await self._take(await self._ssh.receive(self._silence))
        finally:
            self._is_gone = True
            # Another host may be waiting for its fingerprint.
            if self._status.outcome.done() and not self._answer.done():
                self._answer.set_result({})

    async def _watch(self) -> None:
        """While it waits for its turn or for the sender, nothing is asked of it, so it cannot be late."""
        limit = await self._watchdog.until_stalled(lambda: not self._answer.done())
        state = self._status.progress.state
        raise self._ssh.failure(f"no progress for {limit:g} s ({state}); if it is only slow, raise --timeout")

    async def _take(self, event: dict[str, Any]) -> None:
        match event:
            case {"event": "ready", "version": int(version)} if version != protocol.VERSION:
                side = "this machine" if version > protocol.VERSION else "the host"
                raise ShiftcastError(
                    f"its shiftcast speaks another push protocol; upgrade {side}, or pass --install"
                )
            case {"event": "missing", "what": str(what)}:
                raise ShiftcastError(starting.explain_missing(what, self._host.program or self._job.program))
            case {"event": "want", "part": "name"}:
                self._ssh.write(f"{self._job.package.name}\n".encode())
            case {"event": "want", "part": str(part)} if self._job.install:
                self._status.show("installing")
                self._watchdog.begin(INSTALLING)
                self._tasks.create_task(self._job.package.send(part, self._ssh, self._watchdog.feed))
            case {"event": "beat", "busy": True}:
                self._watchdog.feed()
            case {
                "event": "progress",
                "state": str(state),
                "done_bytes": int(done),
                "total_bytes": int(total),
            }:
                self._status.show(printable(state, 20), done, total)
                if self._job.source.done():
                    self._watchdog.begin(str(event.get("step") or FETCHING))
            case {"event": "waiting", "message": str(message)}:
                shown = self._status.progress
                self._status.show(printable(message, 200), shown.done_bytes, shown.total_bytes)
            case {"event": "warning", "message": str(message)}:
                if not (self._job.source.done() and message in self._job.source.result().echoes):
                    self._job.emit(events.Warned(f"{self.name}: {printable(message)}"))
            case {"event": "planned", "action": str(action), "path": str(path)}:
                self._job.emit(events.Planned(printable(action, 20), path, self.name))
            case {"event": "previewed", "counts": dict(counts)}:
                self._has_previewed = True
                known = {printable(each, 20): count for each, count in counts.items() if type(count) is int}
                self._job.emit(events.Previewed(known, self.name))
            case {"event": "call", "number": int(number), "addresses": list(addresses), "data": str(data)}:
                if len(self._calls) < MAX_CONNECTIONS and number not in self._calls:
                    call = self._calls[number] = self._tasks.create_task(
                        self._take_call(number, addresses, _bytes(data))
                    )
                    call.add_done_callback(lambda _: self._calls.pop(number))
            case {"event": "data", "number": int(number), "data": str(data)}:
                if not data and number in self._calls and number not in self._tunnel:
                    self._calls[number].cancel()
                await self._tunnel.deliver(number, _bytes(data))
            case {"event": kind} if kind == self._awaited and not self._answer.done():
                self._answer.set_result(event)

    async def _deliver(self, shares: defaultdict[str, Share]) -> None:
        job = self._job
        ready = await self._answer
        self._silence = max(job.timeout or protocol.SILENCE_SECONDS, LEAST_SILENCE_SECONDS)
        self._tasks.create_task(self._send_heartbeats())
        self._watchdog.sees_progress = bool(ready.get("steps"))
        if not job.decompresses.done():
            job.decompresses.set_result(bool(ready.get("decompresses")))
        if not job.source.done():
            self._status.show("waiting for this machine to read the source")
            await asyncio.wait([job.source])
        arguments = [*job.arguments, *self._host.get_args]
        if not ready.get("protects") and "--delete" in arguments:
            job.source.result().check_unprotected_mirror()
        if not ready.get("decompresses") and job.source.result().is_compressed:
            raise ShiftcastError(
                "its shiftcast is too old for compression; upgrade the host, or pass --install or --no-compress"
            )
        if not ready.get("expands") and _has_variables(arguments):
            raise ShiftcastError(
                "its shiftcast is too old for a $ in a path; upgrade the host, or pass --install"
            )
        self._status.show("opening the folder")
        self._ssh.forget_printed()
        claim = await self._ask(
            "job",
            "claimed",
            ticket=job.source.result().ticket,
            arguments=arguments,
            known=[word.partition("=")[0] for word in job.arguments],
            file=job.source.result().lone_file,
            push=job.name,
            host=self.name,
        )
        share = shares[first := str(claim.get("first"))]
        if first != self.name:
            self._status.show(f"shares its folder with {printable(first, 80)}")
        async with share.turn:
            if not (holder := share.holder):
                self._status.show("joining")
                await self._finish("fetch")
                share.holder = self
                return
            if share.fingerprint is None:
                share.fingerprint = await holder.fingerprint(holder._names)
        if share.fingerprint and share.fingerprint == await self.fingerprint(holder._names):
            await self._finish("adopt", holder.name, names=holder._names)
        else:
            await self._finish("fetch")

    async def fingerprint(self, names: list[str]) -> str:
        """Empty if the host has gone."""
        if self._is_gone:
            return ""
        self._status.show("comparing the shared folder")
        answer = await self._ask("fingerprint", "fingerprint", COMPARING, names=names)
        return str(answer.get("value", ""))

    async def _finish(self, request: str, shared_with: str = "", **fields: object) -> None:
        match await self._ask(request, "done", FETCHING, **fields):
            case {"paths": list(given), "fetched_bytes": int(fetched), **rest}:
                counts = {name: value for name, value in rest.items() if type(value) is int}
                removed, saved = counts.get("removed_files", 0), counts.get("saved_bytes", 0)
                paths, seconds = tuple(map(str, given)), time.monotonic() - self._job.began
                self._names = [path.rpartition("/")[2] for path in paths]
                self._status.settle(
                    events.HostDone(
                        self.name, paths, fetched, seconds, shared_with, removed, self._has_previewed, saved
                    )
                )
            case _:
                raise ShiftcastError(_NONSENSE)

    async def _ask(self, request: str, answer: str, step: str = "", **fields: object) -> dict[str, Any]:
        """The next event of the kind `answer`."""
        self._awaited, self._answer = answer, asyncio.Future()
        self._watchdog.begin(step)
        self._ssh.request(request, **fields)
        return await self._answer

    async def _send_heartbeats(self) -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            self._ssh.request("beat")

    async def _take_call(self, number: int, addresses: list[Any], hello: bytes) -> None:
        """The host cannot dial us. Dial it; failing that, carry its call."""
        from ...overlay.membership.view import Need
        from ...overlay.wire.messages import MAX_ADDRESSES, Contact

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
        self._ssh.request("data", number=number, data=data)
        await self._ssh.drain()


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
