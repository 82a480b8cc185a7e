"""A thread that serves one socket, so that neither the pace nor a small buffer depends on the loop."""

import asyncio
import contextlib
import selectors
import socket
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future


class Worker(ABC):
    def __init__(self, udp: socket.socket) -> None:
        self._socket = udp
        self._loop = asyncio.get_running_loop()
        self._stopping = False
        self._ear, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._ear, selectors.EVENT_READ)
        self._selector.register(udp, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._run, name="shiftcast-multicast", daemon=True)
        self.ended: Future[None] = Future()

    def start(self, on_end: Callable[[], None]) -> None:
        self.ended.add_done_callback(lambda _: self._loop.call_soon_threadsafe(on_end))
        self._thread.start()

    def wake(self) -> None:
        """From any thread."""
        with contextlib.suppress(OSError):
            self._bell.send(b"\0")

    def close(self) -> None:
        """The thread never blocks for longer than a poll interval."""
        self._stopping = True
        self.wake()
        if self._thread.ident:
            self._thread.join()
        for each in (self._selector, self._ear, self._bell, self._socket):
            each.close()

    @abstractmethod
    def _step(self) -> bool:
        """False when there is no more to do."""

    def _wait(self, seconds: float, *, for_room: bool = False) -> bool:
        """True if there is something to read."""
        self._selector.modify(self._socket, selectors.EVENT_READ | selectors.EVENT_WRITE * for_room)
        ready = {
            key.fileobj for key, events in self._selector.select(seconds) if events & selectors.EVENT_READ
        }
        if self._ear in ready:
            self._ear.recv(4096)
        return self._socket in ready

    def _run(self) -> None:
        try:
            while not self._stopping and self._step():
                pass
        except Exception as error:
            self.ended.set_exception(error)
        else:
            self.ended.set_result(None)
