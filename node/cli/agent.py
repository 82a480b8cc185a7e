"""`shiftcast agent`, which a push runs on each host."""

import contextlib
import os
import signal
from collections.abc import AsyncIterator
from typing import Any

from ..errors import ShiftcastError
from ..text import printable
from .startup import import_asyncio_without_ssl

AGENT_EXIT_SECONDS = 10  # from the end of its requests, even if a thread is stuck on a dead disk

# The options that push shares with send and get, beside those of every peer.
SHARED = {
    *("name", "exclude", "follow_links", "allow_empty", "cache", "base", "via"),
    *("checksum", "relocatable", "hub_cache", "no_compress"),
    *("overwrite", "delete", "delete_excluded", "max_delete", "in_place", "dry_run", "reuse", "on_complete"),
}
_PLAIN_FLAGS = {
    f"--{name}".replace("_", "-"): name for name in ("overwrite", "delete", "in_place", "dry_run")
}


def run_agent() -> None:
    import_asyncio_without_ssl()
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
    from ..destination.variables import expand_path

    values = _read_plainly(words) or _read_as_get(words, known)
    if not (folder := expand_path(values.pop("output"))):
        raise ShiftcastError("the folder is an empty word")
    reuse = values.get("reuse")
    return {"on_complete": None, **values, "folder": folder, "reuse": reuse and expand_path(reuse)}


def _read_plainly(words: list[str]) -> dict[str, Any] | None:
    """None unless it is a folder and plain flags, for which click need not be loaded."""
    from ..options import Options

    match words:
        case [str(first), *flags] if first.startswith("--output=") and _PLAIN_FLAGS.keys() >= {
            *map(str, flags)
        }:
            if not any(name.startswith("SHIFTCAST_") for name in os.environ):
                given = {_PLAIN_FLAGS[flag]: True for flag in flags}
                return {"output": first.partition("=")[2], "options": Options(), **given}
    return None


def _read_as_get(words: list[str], known: list[str]) -> dict[str, Any]:
    """So the host's own SHIFTCAST_ variables count too."""
    import click

    from .get import get
    from .peers import take_options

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
    return {
        "output": values["output"],
        "options": options,
        **{name: values[name] for name in SHARED & values.keys()},
    }
