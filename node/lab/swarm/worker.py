"""One process of a local swarm."""

from typing import Any

from ... import events
from ...api.get import get
from ...api.send import send
from ..worker import Record, work_on


async def _work(job: dict[str, Any], record: Record) -> None:
    def on_event(event: events.Event) -> None:
        record(event.as_dict())

    options = job["options"]
    if "ticket" in job:
        await get(job["ticket"], job["folder"], seed=True, options=options, on_event=on_event)
    else:
        async with send(job["path"], coding=job["coding"], options=options, on_event=on_event) as sender:
            await sender.wait()


if __name__ == "__main__":
    work_on(_work)
