"""Accepts connections, and gives each a limited time to say what it is."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Coroutine
from typing import Any

MAX_UNDER_WAY = 64
RETRY_SECONDS = 0.02


class Acceptor:
    """`answer` owns the socket from its first step, and is cancelled if it takes too long."""

    def __init__(
        self,
        listener: socket.socket,
        answer: Callable[[socket.socket], Coroutine[Any, Any, None]],
        timeout: float,
    ) -> None:
        listener.setblocking(False)
        self._listener = listener
        self._answer = answer
        self._timeout = timeout
        self._loop = asyncio.get_running_loop()
        self._under_way: dict[asyncio.Task[None], asyncio.TimerHandle] = {}
        self._task = asyncio.create_task(self._accept())

    async def close(self) -> None:
        with contextlib.suppress(NotImplementedError, ValueError):  # or it could accept for a cancelled call
            self._loop.remove_reader(self._listener)
        tasks = [self._task, *self._under_way]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        self._listener.close()

    async def _accept(self) -> None:
        while True:
            try:
                connection, _ = await self._loop.sock_accept(self._listener)
            except OSError:
                # No descriptor is free, or the caller has gone already. asyncio's own server stops
                # listening for good on the latter in Windows (cpython#93821).
                await asyncio.sleep(RETRY_SECONDS)
                continue
            if len(self._under_way) >= MAX_UNDER_WAY:  # the oldest goes, so idle sockets cannot bar the door
                self._end(next(iter(self._under_way)))
            task = asyncio.create_task(self._answer(connection))
            self._under_way[task] = self._loop.call_later(self._timeout, self._end, task)
            task.add_done_callback(self._end)
            await asyncio.sleep(0)  # its first step

    def _end(self, task: asyncio.Task[None]) -> None:
        if timer := self._under_way.pop(task, None):
            timer.cancel()
            task.cancel()
