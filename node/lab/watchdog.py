"""Names the workers that a local run is waiting for, and ends the run when nothing moves."""

import asyncio
from collections.abc import Callable, Sequence

from .. import events
from ..errors import ShiftcastError
from ..options import DEFAULT_TIMEOUT
from .process import Process

TICK_SECONDS = 0.2
NOTICE_SECONDS = 5.0
START_SECONDS = 300.0  # for the first to be ready: hundreds of interpreters may be starting at once
MAX_NAMED = 5


async def watch(
    processes: Sequence[Process],
    holding_up: Callable[[], list[Process]],
    timeout: float | None,
    emit: events.Listener,
) -> None:
    """Raises ShiftcastError. Until the transfer begins, it names those whose next step is awaited."""
    idle, said, before = 0.0, False, None
    while True:
        # Counted in ticks, so that time spent suspended is not held against the run.
        await asyncio.sleep(TICK_SECONDS)
        idle += TICK_SECONDS
        awaited = [each for each in processes if each.is_awaited] or holding_up()
        if before != (before := [each.progress for each in processes]) or not awaited:
            idle, said = 0.0, False
        limit = (timeout or DEFAULT_TIMEOUT) if any(each.latest for each in processes) else START_SECONDS
        if idle > limit + TICK_SECONDS:
            for each in awaited:
                each.kill()  # asking would take as long again
            raise ShiftcastError(f"nothing moved for {limit:g} s while waiting for {_names(awaited)}")
        if idle > min(NOTICE_SECONDS, limit / 2) and not said:
            said = True
            emit(events.Waiting(f"waiting up to {limit:g} s for {_names(awaited)}"))


def _names(processes: list[Process]) -> str:
    rest = f" and {len(processes) - MAX_NAMED} more" if len(processes) > MAX_NAMED else ""
    return ", ".join(each.name for each in processes[:MAX_NAMED]) + rest
