"""`shiftcast push`, and `shiftcast agent`, which it runs on each host."""

import contextlib
import os
import shlex
import signal
from collections.abc import AsyncIterator, Sequence
from typing import TYPE_CHECKING, Any

import click

from ..errors import ShiftcastError
from ..text import printable
from .get import get
from .params import HOSTS, Command, Parsed, expand_paths, no_coding_option, option
from .peers import multicast_options, peer_options, take_options
from .send import send

if TYPE_CHECKING:
    from ..fleet.hosts import Host
    from ..options import Options

AGENT_EXIT_SECONDS = 10  # from the end of its requests, even if a thread is stuck on a dead disk

# The options that push shares with send and get, beside those of every peer.
SHARED = {
    *("name", "exclude", "follow_links", "allow_empty", "cache", "base", "via"),
    *("checksum", "relocatable", "hub_cache", "no_compress"),
    *("overwrite", "delete", "delete_excluded", "max_delete", "in_place", "dry_run", "reuse", "on_complete"),
}


def _read_hosts(path: str) -> list["Host"]:
    """Before there is an event loop, so that Ctrl-C ends a wait for a pipe or a terminal."""
    from ..fleet.hosts import read_file

    return read_file(path)


@click.command(cls=Command)
@click.argument("paths", metavar="PATH|URL...", nargs=-1, required=True, callback=expand_paths)
@click.argument("target", metavar="[USER@]HOSTS:DIR")
@option(
    "--hosts",
    metavar="FILE",
    type=Parsed("file", _read_hosts),
    help="Also the hosts in this file, one a line.",
)
@option("--slurm", is_flag=True, help="Use srun, on the nodes of this allocation.")
@option("--install", is_flag=True, help="Put this very version under each host's home folder, once.")
@option("--rsh", metavar="CMD", group=HOSTS, help="Run CMD HOST COMMAND in place of ssh.")
@option("--program", metavar="PATH", group=HOSTS, help="Where shiftcast is on the hosts.")
@option(
    "--logins",
    type=int,
    metavar="N",
    group=HOSTS,
    help="Log in to at most N hosts at a time. [default: 10, not counting slow logins]",
)
@option(
    "--get-args",
    metavar="WORDS",
    type=Parsed("words", shlex.split),
    group=HOSTS,
    help="More options for each host's get, such as '--listen :7000'.",
)
@no_coding_option
@peer_options
@multicast_options
def push(
    paths: tuple[str, ...],
    target: str,
    no_coding: bool,
    no_compress: bool,
    options: "Options",
    as_json: bool,
    **values: Any,
) -> None:
    """Put files and folders on many hosts, over ssh.

    The hosts pass the content to each other, so this machine need send only one copy. Run it again to resume.

    \b
    Examples:
      shiftcast push model/ 'gpu[01-16]:/data'
      shiftcast push hf://org/model --hosts hosts.txt :/data --delete
      shiftcast push env/ --slurm :/scratch
    """
    if "-" in paths:
        raise click.UsageError("push takes files and folders; for a stream, use send and get")
    for words in {tuple(values["get_args"] or ()), *(host.get_args for host in values["hosts"] or ())}:
        _check_get_args(words)
    from ..fleet.push import push as pushing
    from .display.fleet import FleetConsole
    from .running import run

    console = FleetConsole(as_json)
    given = {name: value for name, value in values.items() if value is not None}

    async def work() -> None:
        try:
            await pushing(
                paths,
                target,
                coding=not no_coding,
                compress=not no_compress,
                options=options,
                on_event=console,
                **given,
            )
        except ValueError as error:
            raise click.UsageError(str(error), click.get_current_context()) from None

    run(work, console, options.timeout)


push.params += [each for each in (*send.params, *get.params) if each.name in SHARED]


def _check_get_args(words: Sequence[str]) -> None:
    """Only the names, since each host judges the values. A host that then lacks one is truly older."""
    try:
        get.make_parser(click.Context(get, click.get_current_context())).parse_args([*words, "--", "-"])
    except click.NoSuchOption as error:
        is_ours = any(error.option_name in each.opts for each in push.params)
        advice = "give it to push itself" if is_ours else "see shiftcast get --help"
        raise click.UsageError(f"get-args: get has no option {error.option_name}; {advice}") from None
    except click.UsageError as error:
        raise click.UsageError(f"get-args: {error.format_message()}") from None


@click.command(hidden=True)
def agent() -> None:
    """Run get as a push requests, on standard input."""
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
