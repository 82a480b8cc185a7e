"""`shiftcast agent`, which a push runs on each host."""

import contextlib
import os
import signal
from collections.abc import AsyncIterator
from typing import Any

import click

from ..errors import ShiftcastError
from ..text import printable
from .get import get
from .peers import take_options
from .startup import import_for_receiving

AGENT_EXIT_SECONDS = 10  # from the end of its requests, even if a thread is stuck on a dead disk

# The options that push shares with send and get, beside those of every peer.
SHARED = {
    *("name", "exclude", "follow_links", "allow_empty", "cache", "base", "via"),
    *("checksum", "relocatable", "hub_cache", "no_compress"),
    *("overwrite", "delete", "delete_excluded", "max_delete", "in_place", "dry_run", "reuse", "on_complete"),
}


@click.command(hidden=True)
def agent() -> None:
    """Run get as a push requests, on standard input."""
    import_for_receiving()
    from ..fleet.agent import Agent
    from .display.console import Console
    from .running import run
    from .stdio import read_input

    async def requests() -> AsyncIterator[bytes]:
        try:
            async for chunk in read_input():
                yield chunk
        finally:
            signal.alarm(AGENT_EXIT_SECONDS)

    console = Console(as_json=True)
    served = Agent(_get_arguments, console.record)
    with contextlib.suppress(OSError):  # it may lead a session already
        os.setpgid(0, 0)
    try:
        run(lambda: served.serve(requests()), console)
    finally:
        # A hook that was cut short may have left processes. What a finished one started is meant to stay.
        if not served.is_done and os.getpgrp() == os.getpid():
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            os.killpg(0, signal.SIGTERM)


def _get_arguments(words: list[str], known: list[str]) -> dict[str, Any]:
    """Read as `get` reads them, so the host's own SHIFTCAST_ variables count too."""
    from ..destination.variables import expand_path

    try:
        values = dict(get.make_context("get", [*words, "--", "-"]).params)
        options = take_options(values)
    except click.NoSuchOption as error:
        advice = "upgrade the host, or pass --install" if error.option_name in known else "check get-args"
        raise ShiftcastError(f"its get has no option {error.option_name}; {advice}") from None
    except click.UsageError as error:
        raise ShiftcastError(error.format_message()) from None
    if stray := values["words"][:-1]:
        raise ShiftcastError(f"get-args takes only options, and {printable(stray[0])} is none")
    if values["seed"] or values["follow"]:
        raise ShiftcastError("--seed and --follow never end, so a push cannot use them")
    if not (folder := expand_path(values["output"])):
        raise ShiftcastError("the folder is an empty word")
    values["reuse"] = values["reuse"] and expand_path(values["reuse"])
    return {"folder": folder, "options": options, **{name: values[name] for name in SHARED & values.keys()}}
