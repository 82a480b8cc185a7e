"""`shiftcast relay`."""

from typing import TYPE_CHECKING

import click

from .params import SIZE, Command, checked, option
from .peers import peer_options

if TYPE_CHECKING:
    from ..options import Options


@click.command(cls=Command)
@click.argument("words", metavar="TICKET|-", nargs=-1, required=True, envvar="SHIFTCAST_TICKET")
@option(
    "--storage", type=SIZE, default="96MiB", show_default=True, help="The most content to hold, in memory."
)
@peer_options
def relay(words: tuple[str, ...], storage: int, options: "Options", as_json: bool) -> None:
    """Help one swarm from a host that all can reach, saving no files.

    \b
    Example:
      shiftcast send data/ --via relay.example.org:7000     on the sender
      shiftcast relay TICKET --listen :7000                 on relay.example.org
    """
    from ..api import relay as relaying
    from .display.console import PeerConsole
    from .running import run
    from .stdio import read_ticket

    checked(lambda: relaying.check_storage(storage))
    console = PeerConsole(as_json)
    console.settled = True

    async def help_out() -> None:
        await relaying.relay(await read_ticket(words), storage=storage, options=options, on_event=console)

    run(help_out, console)
