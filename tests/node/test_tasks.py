import asyncio

import pytest

from shiftcast.node.tasks import background, unless


async def test_a_cancellation_is_not_lost_while_interrupted_work_winds_up():
    winding_up, may_end = asyncio.Event(), asyncio.Event()

    async def work():
        try:
            await asyncio.Event().wait()
        finally:
            winding_up.set()
            await may_end.wait()

    owner = asyncio.create_task(unless(asyncio.sleep(0), work()))
    await winding_up.wait()
    owner.cancel()
    may_end.set()
    with pytest.raises(asyncio.CancelledError):
        await owner


async def test_a_cancellation_wins_over_the_error_of_a_task_that_it_ends():
    started = asyncio.Event()

    async def work():
        started.set()
        try:
            await asyncio.Event().wait()
        finally:
            raise OSError("cut off")

    async def own():
        async with background() as tasks:
            await tasks.create_task(asyncio.wait([tasks.create_task(work())]))

    owner = asyncio.create_task(own())
    await started.wait()
    owner.cancel()
    with pytest.raises(asyncio.CancelledError):
        await owner
