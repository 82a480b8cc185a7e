"""One process of a local swarm."""

from typing import Any

from ... import events
from ...api.get import get
from ...api.send import send
from ...options import LabOptions
from ..worker import Record, work_on


async def _work(job: dict[str, Any], record: Record) -> None:
    def on_event(event: events.Event) -> None:
        record(event.as_dict())

    options = LabOptions(**{name: _tupled(value) for name, value in job["options"].items()})
    if "ticket" in job:
        await get(job["ticket"], job["folder"], seed=True, options=options, on_event=on_event)
    else:
        async with send(job["path"], coding=job["coding"], options=options, on_event=on_event) as sender:
            await sender.wait()


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


if __name__ == "__main__":
    work_on(_work)
