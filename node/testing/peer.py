"""One peer of a test's swarm."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any

from ..events import Event
from ..session.sending.sender import Sender
from .faults import FaultyHost

PATIENCE_SECONDS = 60.0


class Peer:
    """A running call of `send`, `get` or the like. Made by a `Swarm`."""

    def __init__(self, name: str, host: FaultyHost, call: Callable[[Callable[[Event], None]], Any]) -> None:
        self.events: list[Event] = []
        self._name = name
        self._host = host
        self._changed = asyncio.Event()
        self._was_awaited = False
        self._task = asyncio.create_task(_run(call(self._on_event)), name=name)
        self._task.add_done_callback(lambda _: self._changed.set())

    def __repr__(self) -> str:
        return f"<Peer {self._name}>"

    @property
    def ticket(self) -> str:
        """That of a sender, or of a relay or seed that has given one."""
        if not (given := self.seen("ticket")):
            raise AssertionError(f"{self._name} has given no ticket yet")
        return str(given[-1].ticket)

    def seen(self, kind: str, condition: Callable[[Any], object] = lambda event: True) -> list[Any]:
        """Its events so far of one kind, such as "progress"."""
        return [event for event in self.events if event.event == kind and condition(event)]

    async def wait_for(self, kind: str, condition: Callable[[Any], object] = lambda event: True) -> Any:
        """The first such event, past or future. If the peer fails without one, that failure is raised."""
        __tracebackhide__ = True
        await self._until(lambda: self.seen(kind, condition), f"gave no such {kind} event")
        if found := self.seen(kind, condition):
            return found[0]
        await self.wait()
        raise AssertionError(f"{self._name} ended with no such {kind} event")

    async def wait(self) -> Any:
        """What its call returns or raises: paths from `get`, and all the bytes from `get_stream`."""
        __tracebackhide__ = True
        await self._until(lambda: False, "did not end")
        self._was_awaited = True
        if self._task.cancelled():
            raise AssertionError(f"{self._name} was stopped or killed")
        return self._task.result()

    async def stop(self) -> None:
        """As by Ctrl-C: it says goodbye."""
        self.thaw()
        self._task.cancel()
        await asyncio.wait([self._task])

    async def kill(self) -> None:
        """As by SIGKILL: its connections break, and nobody is told why."""
        self._host.die()
        await self.stop()

    def freeze(self) -> None:
        """It neither hears nor says anything, but its connections stay open and its clock runs on."""
        self._host.is_frozen = True

    def thaw(self) -> None:
        self._host.is_frozen = False
        self._host.resume()

    def _on_event(self, event: Event) -> None:
        if not self._host.is_dead:
            self.events.append(event)
            self._changed.set()

    async def _until(self, condition: Callable[[], object], complaint: str) -> None:
        __tracebackhide__ = True
        try:
            async with asyncio.timeout(PATIENCE_SECONDS):
                while not (condition() or self._task.done()):
                    self._changed.clear()
                    await self._changed.wait()
        except TimeoutError:
            last = self.events[-3:]
            raise AssertionError(
                f"{self._name} {complaint} in {PATIENCE_SECONDS:g} s; its last were {last}"
            ) from None

    def _unseen_failure(self) -> BaseException | None:
        if self._was_awaited or not self._task.done() or self._task.cancelled():
            return None
        if failure := self._task.exception():
            failure.add_note(f"raised in {self._name}, which the test did not wait for")
        return failure


async def _run(call: Any) -> Any:
    if not isinstance(call, contextlib.AbstractAsyncContextManager):
        return await call
    async with call as entered:
        if isinstance(entered, AsyncIterator):
            return b"".join([chunk async for chunk in entered])
        return await entered.wait() if isinstance(entered, Sender) else await asyncio.Future()
