"""Standard input and output, off the loop. The threads are daemons, so a stuck pipe cannot hold up an exit."""

import asyncio
import contextlib
import os
import select
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from functools import partial

from ..errors import ShiftcastError, TicketError
from ..metadata.ticket import MAX_TEXT_LENGTH, Ticket
from ..tasks import abandonable_thread
from ..text import reason_for

CHUNK_BYTES = 1 << 20
WRITE_BYTES = 64 << 10  # a slow reader shows progress each time it has taken so much
WRAPPED_LINE_SECONDS = 0.3  # for the rest of a pasted ticket that was broken across lines
STDIN, STDOUT = 0, 1


def _widen(descriptor: int) -> None:
    """A larger pipe means fewer trips between threads."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, CHUNK_BYTES)


def _read() -> bytes:
    while True:
        try:
            return os.read(STDIN, CHUNK_BYTES)
        except BlockingIOError:  # the parent left the pipe non-blocking
            select.select([STDIN], [], [])


def _write(data: bytes, on_progress: Callable[[], None]) -> None:
    view = memoryview(data)
    while view:
        try:
            view = view[os.write(STDOUT, view[:WRITE_BYTES]) :]
            on_progress()
        except BlockingIOError:
            select.select([], [STDOUT], [])


async def read_input() -> AsyncIterator[bytes]:
    _widen(STDIN)
    with abandonable_thread() as submit:
        while chunk := await submit(_read):
            yield chunk


async def write_output(chunks: AsyncIterator[bytes]) -> None:
    from ..streams.reader import Reader

    assert isinstance(chunks, Reader)
    _widen(STDOUT)
    with abandonable_thread() as submit:
        async for chunk in chunks:
            try:
                await submit(partial(_write, chunk, chunks.note_progress))
            except BrokenPipeError:
                raise
            except OSError as error:
                raise ShiftcastError(f"cannot write to standard output: {reason_for(error)}") from error


async def read_ticket(words: Sequence[str]) -> str:
    """A ticket that the shell split at a space is joined again. Input is read until it holds a ticket."""
    if list(words) != ["-"]:
        if os.path.isfile(words[0]) and len(words) == 1:
            raise TicketError("that is a file, not a ticket; to read the ticket from it, use - < FILE")
        return " ".join(words)
    if os.isatty(STDIN):
        print("paste the ticket, then press Enter", file=sys.stderr, flush=True)
    data, timeout = b"", None
    with abandonable_thread() as submit, contextlib.suppress(TimeoutError):
        while len(data) <= MAX_TEXT_LENGTH and (chunk := await asyncio.wait_for(submit(_read), timeout)):
            data += chunk
            with contextlib.suppress(TicketError):
                return str(Ticket.parse(data))
            # The input may stay open, so a line that is no ticket is given only a moment to be continued.
            timeout = WRAPPED_LINE_SECONDS if b"\n" in data.lstrip() else None
    return str(Ticket.parse(data))
