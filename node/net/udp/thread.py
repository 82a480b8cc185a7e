"""The thread of the pacer and of the drain, where those are in Python. _thread.h is the same in C."""

import threading
import time
from collections.abc import Callable
from math import inf


class TimerThread:
    """Calls `step` under `lock`, and again at the monotonic time that it returns, or when woken."""

    def __init__(self, name: str, step: Callable[[], float]) -> None:
        self.lock = threading.Lock()
        self._bell = threading.Condition(self.lock)
        self._thread = threading.Thread(target=self._run, args=(step,), name=name, daemon=True)
        self._closed = False

    def wake(self) -> None:
        """Call it under `lock`. The first call starts the thread."""
        if not self._thread.ident:
            self._thread.start()
        self._bell.notify()

    def close(self) -> None:
        with self.lock:
            self._closed = True
            self._bell.notify()
        if self._thread.ident:
            self._thread.join()

    def _run(self, step: Callable[[], float]) -> None:
        with self.lock:
            while not self._closed:
                due = step()
                self._bell.wait(None if due == inf else due - time.monotonic())
