"""The giving side of standing requests: the generations owed to each link, and which of them can go now."""

import threading
from collections import deque
from collections.abc import Iterable

# Generations that may wait for the uplink after they were completed. One more would only make its link lag,
# so it is skipped, and the neighbour gets it from a peer that has less to do.
MAX_WAITING = 8


class StandingQueue:
    """Any thread may call it, so a generation can be passed on by the thread that has checked it."""

    def __init__(self) -> None:
        self.is_congested = True  # our uplink or our processor is the limit, and not the neighbours' reading
        self._lock = threading.Lock()
        self._awaited: dict[int, list[int]] = {}  # a generation still to come -> the links that want it
        self._ready: dict[int, deque[int]] = {}  # link -> complete generations, in the order to send them
        self._waiting: dict[tuple[int, int], None] = {}  # those of them that were awaited, the oldest first
        self._skipped: list[tuple[int, int]] = []

    @property
    def has_skipped(self) -> bool:
        return bool(self._skipped)

    def ready(self, link: int) -> int:
        return len(self._ready.get(link, ()))

    def awaits(self, generation: int) -> bool:
        return generation in self._awaited

    def add(self, link: int, generation: int, *, is_complete: bool) -> None:
        with self._lock:
            if is_complete:
                self._ready.setdefault(link, deque()).append(generation)
            elif link not in (links := self._awaited.setdefault(generation, [])):
                links.append(link)

    def release(self, generation: int) -> list[int]:
        """It is complete now. Returns the links that wanted it."""
        with self._lock:
            links = self._awaited.pop(generation, [])
            for link in links:
                self._ready.setdefault(link, deque()).append(generation)
                self._waiting[link, generation] = None
            while self.is_congested and len(self._waiting) > MAX_WAITING:
                self._skip(*max(self._waiting, key=lambda each: self.ready(each[0])))
            return links

    def take(self, link: int) -> int | None:
        """The generation to send next. From here on it cannot be withdrawn."""
        with self._lock:
            if not (ready := self._ready.get(link)):
                return None
            self._waiting.pop((link, ready[0]), None)
            return ready.popleft()

    def withdraw(self, generations: Iterable[int], only_link: int | None = None) -> None:
        """Skip these, unless they have been taken."""
        with self._lock:
            for generation in generations:
                ready = [link for link, queue in self._ready.items() if generation in queue]
                for link in [*self._awaited.get(generation, ()), *ready]:
                    if only_link in (None, link):
                        self._skip(link, generation)

    def forget(self, link: int) -> list[int]:
        """Returns what it was still owed."""
        with self._lock:
            awaited = [generation for generation, links in self._awaited.items() if link in links]
            owed = [*awaited, *self._ready.get(link, ())]
            for generation in owed:
                self._remove(link, generation)
            self._ready.pop(link, None)
            return owed

    def take_skipped(self) -> dict[int, list[int]]:
        """By link."""
        with self._lock:
            skipped, self._skipped = self._skipped, []
        by_link: dict[int, list[int]] = {}
        for link, generation in skipped:
            by_link.setdefault(link, []).append(generation)
        return by_link

    def _skip(self, link: int, generation: int) -> None:
        self._remove(link, generation)
        self._skipped.append((link, generation))

    def _remove(self, link: int, generation: int) -> None:
        if link in (links := self._awaited.get(generation, [])):
            links.remove(link)
            if not links:
                del self._awaited[generation]
        else:
            self._ready[link].remove(generation)
            self._waiting.pop((link, generation), None)
