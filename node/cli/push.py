"""`shiftcast push`."""

import shlex
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from .agent import SHARED
from .get import get
from .params import HOSTS, Command, Parsed, expand_paths, no_coding_option, option
from .peers import multicast_options, peer_options
from .send import send
from .startup import end_imports, import_asyncio_without_ssl

if TYPE_CHECKING:
    from ..fleet.hosts import Host
    from ..options import Options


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
    if not any("://" in path for path in paths):
        import_asyncio_without_ssl()
    from .. import events
    from ..fleet.push import push as pushing
    from .display.fleet import FleetConsole
    from .running import run

    console = FleetConsole(as_json)
    given = {name: value for name, value in values.items() if value is not None}

    def on_event(event: events.Event) -> None:
        if isinstance(event, events.Listening):  # the sender is loaded while the hosts log in
            end_imports()
        console(event)

    async def work() -> None:
        try:
            await pushing(
                paths,
                target,
                coding=not no_coding,
                compress=not no_compress,
                options=options,
                on_event=on_event,
                **given,
            )
        except ValueError as error:
            raise click.UsageError(str(error), click.get_current_context()) from None

    run(work, console, options.timeout, is_loaded=False)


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
