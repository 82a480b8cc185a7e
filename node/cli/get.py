"""`shiftcast get`."""

import sys
from typing import TYPE_CHECKING, Any

import click

from .conflicts import refuse_beside
from .params import DESTINATION, PATH, Command, checked, option
from .peers import peer_options

if TYPE_CHECKING:
    from ..options import Options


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
def get(words: tuple[str, ...], output: str, options: "Options", as_json: bool, **values: Any) -> None:
    """Fetch what a ticket names. Run it again to resume.

    With - for TICKET it is read from standard input, which keeps it out of the process list.

    \b
    Examples:
      shiftcast get TICKET downloads
      shiftcast get - --seed < ticket.txt
      shiftcast get TICKET /srv --follow --delete
      shiftcast get TICKET -o - | tar x
    """
    from ..shell.commands import check_command
    from .arguments import ticket_and_folder

    words, output = ticket_and_folder(words, output)
    checked(lambda: check_command(values["on_complete"]))
    if output == "-":
        refuse_beside("-o -", *(values.keys() - {"seed", "overwrite"}))
    if output == "-" and values["seed"]:
        raise click.UsageError("--seed needs a folder to serve from, not -o -")
    from ..api import get as getting
    from ..api.streams import get_stream
    from ..destination.variables import expand_path
    from .console import PeerConsole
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
