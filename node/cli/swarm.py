"""`swarm`."""

from typing import TYPE_CHECKING, Any

import click

from .params import MILLISECONDS, SHARE, checked, no_coding_option, option, refuse_beside
from .peers import some_peer_options

if TYPE_CHECKING:
    from ..options import Options


@click.command()
@click.argument("path", required=False, type=click.Path(readable=False))
@option("--peers", type=int, metavar="N", default=8, show_default=True, help="Receivers to start.")
@option(
    "-o",
    "--output",
    metavar="DIR",
    type=click.Path(readable=False),
    help="Keep each copy in a folder under DIR.",
)
@option(
    "--churn",
    type=SHARE,
    default="0",
    help="Kill and replace this share of the receivers (0.3), or this many (2).",
)
@option("--loss", type=SHARE, default="0", help="Drop this share of datagrams.")
@option("--delay", type=MILLISECONDS, default="0", help="Delay every link, one way, such as 20ms.")
@option(
    "--topology", metavar="NAME|FILE", help="ring, line, tree[:K], regular[:K], butterfly, or a graph file."
)
@option("--sites", type=int, metavar="N", default=1, help="Deal the peers out to this many sites.")
@click.option(
    "--code",
    metavar="SAVED",
    type=click.Path(readable=False),
    help="Run a code from `design -o` on its own network. --upload-limit then caps each link.",
)
@option(
    "--listen", metavar="HOST:0", default="127.0.0.1:0", show_default=True, help="The address of every peer."
)
@no_coding_option
@some_peer_options("upload_limit", "timeout", "transport", "http", "http_token")
def swarm(
    path: str | None, output: str | None, code: str | None, options: "Options", as_json: bool, **values: Any
) -> None:
    """Start a sender and receivers on this machine, and verify every copy.

    Without PATH it sends 32 MiB of random bytes.

    \b
    Examples:
      shiftcast swarm
      shiftcast swarm dataset/ --peers 12 -o copies
      shiftcast swarm --upload-limit 4MB --churn 0.3 --delay 20ms
      shiftcast swarm --sites 3 --peers 11 --upload-limit 4MB --http 8080
      shiftcast swarm --topology line --peers 4 --loss 5%
      shiftcast swarm video.mp4 --code butterfly.json --upload-limit 4MB
    """
    from ..lab.swarm.config import SwarmConfig
    from ..lab.swarm.launch import launch as run_swarm
    from .display.swarm import SwarmConsole
    from .running import run

    values["coding"] = not values.pop("no_coding")
    if code is not None:
        unused = ["peers", "churn", "loss", "topology", "sites", "no_coding", "http", "http_token"]
        refuse_beside("--code", *unused, *["transport"] * (options.transport == "udp"))
        values = {"peers": 1, "churn": 0, "loss": 0, "topology": None, "delay": values["delay"]}
    config = checked(lambda: SwarmConfig(options=options, **values))
    console = SwarmConsole(as_json)

    async def launch() -> None:
        if code is None:
            console.table(await run_swarm(path, output, config, console))
        else:
            from ..lab.designed.launch import launch as run_code

            console.rates(await run_code(path, code, output, config.options, console), options.upload_limit)

    run(launch, console)
