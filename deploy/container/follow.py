"""follow.py FILE COMMAND...: run the command with FILE's ticket as its input, and afresh for each new ticket.

A seeder makes a new ticket whenever it starts. The command's standard output is dropped, because `get --seed`
and `relay` print a ticket there, which must not reach a container's log.
"""

import contextlib
import signal
import subprocess
import sys
import time
from pathlib import Path

POLL_SECONDS = 0.25


def ticket_in(path: Path) -> bytes:
    """Empty until the file is there and holds a ticket."""
    try:
        return path.read_bytes().strip()
    except FileNotFoundError:
        return b""


def run_until_replaced(path: Path, ticket: bytes, command: list[str]) -> None:
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as child:
        try:
            assert child.stdin
            with contextlib.suppress(BrokenPipeError), child.stdin:
                child.stdin.write(ticket + b"\n")
            while ticket_in(path) in (ticket, b""):
                if (code := child.poll()) is not None:
                    sys.exit(code if code >= 0 else 128 - code)
                time.sleep(POLL_SECONDS)
        finally:
            child.terminate()


def follow(path: Path, command: list[str]) -> None:
    if not ticket_in(path):
        print(f"waiting for a ticket in {path}", file=sys.stderr)
    while True:
        if ticket := ticket_in(path):
            run_until_replaced(path, ticket, command)
            print("there is a new ticket; starting again", file=sys.stderr)
        else:
            time.sleep(POLL_SECONDS)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    follow(Path(sys.argv[1]), sys.argv[2:])
