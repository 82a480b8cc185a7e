"""`shiftcast get`."""

import os
import re
import sys
from bisect import bisect_left
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ..errors import TicketError
from .params import DESTINATION, PATH, Command, checked, option, refuse_beside
from .peers import peer_options
from .startup import import_asyncio_without_ssl

if TYPE_CHECKING:
    from ..options import Options

Words = tuple[str, ...]

# What gets pasted in front of a ticket: the command itself, a prompt, a label or mail quoting.
_PASTED = re.compile(r"shiftcast|get|[>$#%|\"'`]+|\w+:", re.IGNORECASE)
_TICKET_LIKE = re.compile(r"shiftcast[0-9][a-z2-7]{8}", re.IGNORECASE)


@click.command(cls=Command)
@click.argument("words", metavar="TICKET|- [DIR]", nargs=-1, required=True, envvar="SHIFTCAST_TICKET")
@option(
    "-o",
    "--output",
    metavar="DIR|-",
    type=PATH,
    default=".",
    help="The folder to save into, or - for standard output.",
)
@option("--seed", is_flag=True, help="Keep serving afterwards, and print a ticket that leads here.")
@option("--follow", is_flag=True, help="Stay, seed, and apply each later version of a channel.")
@option("--overwrite", is_flag=True, group=DESTINATION, help="Replace files whose content differs.")
@option(
    "--delete",
    is_flag=True,
    group=DESTINATION,
    help="Mirror the sent folders: overwrite, and remove what the sender lacks.",
)
@option(
    "--delete-excluded",
    is_flag=True,
    group=DESTINATION,
    help="Mirror, and also remove what the sender excludes.",
)
@option(
    "--max-delete",
    metavar="N",
    type=click.IntRange(0),
    group=DESTINATION,
    help="Change nothing if more than N files would be removed.",
)
@option(
    "--in-place",
    is_flag=True,
    group=DESTINATION,
    help="With --delete: update file by file, for a folder that a server or a mount holds open.",
)
@option(
    "--dry-run",
    is_flag=True,
    group=DESTINATION,
    help="List what would be added, replaced and removed, and change nothing.",
)
@option(
    "--reuse",
    metavar="DIR",
    type=PATH,
    group=DESTINATION,
    help="Also take data from an older version in this folder or file.",
)
@option(
    "--on-complete",
    metavar="CMD",
    group=DESTINATION,
    help="Run this once the files are in place, with $SHIFTCAST_PATH and $SHIFTCAST_VERSION.",
)
@peer_options
def get(words: Words, output: str, options: "Options", as_json: bool, **values: Any) -> None:
    """Fetch what a ticket names. Run it again to resume.

    With - for TICKET it is read from standard input, which keeps it out of the process list.

    \b
    Examples:
      shiftcast get TICKET downloads
      shiftcast get - --seed < ticket.txt
      shiftcast get TICKET /srv --follow --delete
      shiftcast get TICKET -o - | tar x
    """
    import_asyncio_without_ssl()
    from ..shell.commands import check_command

    words, output = _ticket_and_folder(words, output)
    checked(lambda: check_command(values["on_complete"]))
    if output == "-":
        refuse_beside("-o -", *(values.keys() - {"seed", "overwrite"}))
    if output == "-" and values["seed"]:
        raise click.UsageError("--seed needs a folder to serve from, not -o -")
    from ..api import get as getting
    from ..api.streams import get_stream
    from ..destination.variables import expand_path
    from .display.console import PeerConsole
    from .running import run
    from .stdio import read_ticket, write_output

    checked(lambda: getting.check_folder(output))
    output, values["reuse"] = expand_path(output), values["reuse"] and expand_path(values["reuse"])
    console = PeerConsole(as_json, out=sys.stderr if output == "-" else sys.stdout, saving=output != "-")

    async def fetch() -> None:
        ticket = await read_ticket(words)
        if output == "-":
            async with get_stream(ticket, options=options, on_event=console) as chunks:
                await write_output(chunks)
        else:
            await getting.get(ticket, output, options=options, on_event=console, **values)

    run(fetch, console, options.timeout)


def _ticket_and_folder(words: Words, output: str) -> tuple[Words, str]:
    """The words that make up the ticket, and where to save. No error repeats a word, which may hold the secret."""
    context = click.get_current_context()
    mirrors = context.params["delete"] or context.params["delete_excluded"]
    if mirrors and context.get_parameter_source("output") == ParameterSource.DEFAULT:
        output = os.environ.get("SHIFTCAST_OUTPUT", output)  # click takes an empty one for none
    if context.get_parameter_source("words") != ParameterSource.COMMANDLINE:
        return words, output
    words, rest = _split(words)
    if not rest:
        return words, output
    if len(rest) > 1 or _TICKET_LIKE.search(rest[0]) or not rest[0]:
        raise click.UsageError("only a folder may follow the ticket; put quotes around one with spaces")
    if context.get_parameter_source("output") == ParameterSource.COMMANDLINE and output != rest[0]:
        raise click.UsageError("a word after the ticket is the folder, but -o names one too; drop either")
    return words, rest[0]


def _split(words: Words) -> tuple[Words, Words]:
    if words[0] == "-":
        return words[:1], words[1:]
    if not _holds_ticket(words):
        preset = os.environ.get("SHIFTCAST_TICKET")
        if preset and len(words) == 1 and not _TICKET_LIKE.search(words[0]) and not os.path.isfile(words[0]):
            return (preset,), words
        return words, ()  # reading it will say what is wrong
    stop = bisect_left(range(len(words)), True, key=lambda count: _holds_ticket(words[:count]))
    start = bisect_left(range(stop), True, key=lambda count: not _holds_ticket(words[count + 1 : stop]))
    if not all(map(_PASTED.fullmatch, words[:start])):
        raise click.UsageError("the ticket comes first, and then the folder: shiftcast get TICKET DIR")
    return words[start:stop], words[stop:]


def _holds_ticket(words: Words) -> bool:
    from ..metadata.ticket import Ticket

    try:
        Ticket.parse(" ".join(words))
    except TicketError:
        return False
    return True
