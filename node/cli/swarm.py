"""`swarm`."""

from typing import TYPE_CHECKING

import click

from .conflicts import refuse_beside
from .params import (
    MILLISECONDS,
    SHARE,
    checked,
    http_option,
    http_token_option,
    json_option,
    make_options,
    no_coding_option,
    option,
    timeout_option,
    transport_option,
    upload_limit_option,
)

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
@upload_limit_option
@timeout_option
@transport_option
@http_option
@http_token_option
@json_option
def swarm(
    path: str | None,
    peers: int,
    output: str | None,
    churn: float,
    loss: float,
    delay: float,
    topology: str | None,
    sites: int,
    code: str | None,
    no_coding: bool,
    as_json: bool,
    **shared: object,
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
    from ..lab import swarm as launcher
    from ..lab.swarm.config import SwarmConfig
    from .running import run
    from .swarm_report import SwarmConsole

    options = make_options(**shared)
    if code is not None:
        _run_code(path, code, output, delay, options, as_json)
        return
    setting = checked(
        lambda: SwarmConfig.make(peers, churn, loss, delay, topology, options, sites, not no_coding)
    )
    console = SwarmConsole(as_json)

    async def launch() -> None:
        console.table(await launcher.launch(path, output, setting, console))

    run(launch, console)


def _run_code(
    path: str | None, saved: str, output: str | None, delay: float, options: "Options", as_json: bool
) -> None:
    from ..lab.designed.launch import launch
    from ..lab.swarm.config import SwarmConfig
    from .running import run
    from .swarm_report import SwarmConsole

    unused = ["peers", "churn", "loss", "topology", "sites", "no_coding", "http", "http_token"]
    refuse_beside("--code", *unused, *["transport"] * (options.transport == "udp"))
    settings = checked(lambda: SwarmConfig.make(1, 0, 0, delay, None, options)).options
    console = SwarmConsole(as_json)

    async def run_code() -> None:
        console.rates(await launch(path, saved, output, settings, console), options.upload_limit)

    run(run_code, console)
