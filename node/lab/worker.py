"""A launcher's child process: jobs come pickled on its input, and events leave as JSON lines."""

import asyncio
import contextlib
import json
import pickle
import signal
import sys
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from ..errors import ConflictError, ShiftcastError
from ..tasks import abandonable, background

Record = Callable[[dict[str, Any]], None]


def work_on(job: Callable[[dict[str, Any], Record], Coroutine[Any, Any, None]]) -> None:
    """Run `job` on each that comes, until the input closes. Only the launcher can write to that pipe."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the launcher's to handle
    with ThreadPoolExecutor(1) as output:  # a launcher that dawdles stalls no peer

        def record(fields: dict[str, Any]) -> None:
            output.submit(print, json.dumps(fields), flush=True)

        async def main() -> None:
            # Not sys.stdin, which Python cannot close at exit while a thread is reading it.
            read_job = partial(pickle.load, open(0, "rb", closefd=False))  # noqa: SIM115
            record({"event": "ready"})
            async with background() as tasks:
                with contextlib.suppress(EOFError):
                    while True:
                        tasks.create_task(job(await abandonable(read_job), record))

        try:
            asyncio.run(main())
        except (ShiftcastError, OSError) as error:
            # The usual advice for a conflict names --overwrite, which swarm lacks.
            cause = f"{error.finding}; choose another folder" if isinstance(error, ConflictError) else error
            record({"event": "error", "message": str(cause)})
            sys.exit(1)
