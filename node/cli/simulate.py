"""`simulate`."""

import json
from dataclasses import asdict
from typing import Any

import click

from ..errors import ShiftcastError
from ..text import size_text
from .params import MILLISECONDS, RATE, SECONDS, SHARE, SIZE, checked, json_option, refuse

_COUNT = click.IntRange(0, 10_000)
_LIES = ("corrupt", "sly", "boast", "withhold", "hoard")
_LIVE_ONLY = ("rate", "seconds", "churn", "firewalled")
_SHARED = ("uplink", "source_uplink", "slow", "loss", "crashes", "freezes", "seed")


@click.command(context_settings={"show_default": True})
@click.option("--peers", type=click.IntRange(1, 10_000), default=16, help="Receivers at the start.")
@click.option("--size", type=SIZE, default="32MiB", help="The content's size.")
@click.option("--uplink", type=RATE, default="20mbit", help="Each peer's uplink.")
@click.option("--source-uplink", type=RATE, help="The source's uplink, if it differs.")
@click.option(
    "--slow", type=_COUNT, default=0, help="Receivers with a fifth of the uplink; live, next to none."
)
@click.option(
    "--delay", type=MILLISECONDS, default="20ms", help="One way, on every link; with sites, between them."
)
@click.option(
    "--topology", metavar="NAME|FILE", help="ring, line, tree[:K], regular[:K], butterfly, or a graph file."
)
@click.option(
    "--sites", type=click.IntRange(1, 1000), default=1, help="Deal the peers out to this many sites."
)
@click.option(
    "--site-exit", type=RATE, help="What all that leaves a site shares. [default: a tenth of --uplink]"
)
@click.option("--labels", is_flag=True, help="Tell each peer its site, as --site does.")
@click.option("--downlink", type=RATE, help="Of the slow receivers, or of all if none is slow.")
@click.option("--joins", type=_COUNT, default=0, help="Further receivers that come late.")
@click.option("--crashes", type=_COUNT, default=0, help="Receivers that are killed.")
@click.option("--freezes", type=_COUNT, default=0, help="Receivers that fall silent.")
@click.option("--partition", type=SECONDS, default="0", help="Cut the swarm in two for this long.")
@click.option("--liars", type=_COUNT, default=0, help="Receivers that lie.")
@click.option("--lie", type=click.Choice(_LIES), default="corrupt", help="How they lie.")
@click.option("--leave-early", is_flag=True, help="The source goes once the others hold everything.")
@click.option("--no-coding", is_flag=True, help="Forward packets as they are, with the same scheduler.")
@click.option(
    "--loss", type=SHARE, default="0", help="The share of packets that links lose; with sites, between them."
)
@click.option("--live", is_flag=True, help="A live stream, in place of a file.")
@click.option("--rate", type=RATE, default="4mbit", help="Live: the stream's rate.")
@click.option("--seconds", type=SECONDS, default="20", help="Live: how long it runs, after a warm-up.")
@click.option("--churn", type=SHARE, default="0", help="Live: the share of receivers replaced each second.")
@click.option("--firewalled", type=_COUNT, default=0, help="Live: receivers that can only dial out.")
@click.option("--seed", type=int, default=0, help="The same seed gives the same run.")
@json_option
def simulate(
    peers: int,
    size: int,
    delay: float,
    topology: str | None,
    liars: int,
    lie: str,
    no_coding: bool,
    live: bool,
    as_json: bool,
    **alike: Any,
) -> None:
    """Run the real peer logic in virtual time, with no sockets.

    \b
    Examples:
      shiftcast simulate --peers 100
      shiftcast simulate --crashes 5 --joins 5 --liars 3 --seed 7
      shiftcast simulate --peers 50 --sites 5
      shiftcast simulate --topology butterfly --no-coding
      shiftcast simulate --live --uplink 6mbit --loss 3% --churn 1%
    """
    from ...overlay import simulator
    from ...overlay.membership.topology import receivers_in
    from ..lab.shapes import load_topology

    edges = checked(lambda: load_topology(topology, peers, alike["seed"])) if topology else None
    common: dict[str, Any] = {
        "receivers": receivers_in(edges) if edges else peers,
        "round_trip": 2 * delay,
        "edges": edges,
        "liars": (lie,) * liars,
        "coding": not no_coding,
    }
    for_live = {name: alike.pop(name) for name in _LIVE_ONLY}
    if live:
        for_live |= {name: alike.pop(name) for name in _SHARED}
        refuse("is for a file, so it does not go with --live", "size", *alike)
        _simulate_live(as_json, **common, **for_live)
        return
    refuse("needs --live", *for_live)
    scenario = checked(lambda: simulator.Scenario(size=size, **common, **alike))
    outcome = simulator.simulate(scenario)
    ratio = outcome.seconds / outcome.bound
    if as_json:
        click.echo(json.dumps({"event": "outcome", "ratio": ratio, **asdict(outcome)}))
    else:
        click.echo(
            f"{outcome.finished} of {outcome.receivers} receivers got {size_text(size)} in {outcome.seconds:.2f} s, "
            f"{ratio:.2f} times the bound of {outcome.bound:.2f} s\n"
            f"the source sent {outcome.source_copies:.2f} copies; {outcome.useless_share:.2%} of packets were useless\n"
            f"{outcome.polluted} generations failed their hash; "
            f"{outcome.liars_banned} liars and {outcome.honest_banned} honest peers were banned\n"
            f"a peer held at most {outcome.most_neighbours} neighbours, {outcome.most_contacts} contacts "
            f"and {outcome.most_rows} of its neighbours' kernels"
        )
        if scenario.sites > 1:
            click.echo(
                f"{outcome.crossed_copies:.2f} copies crossed between sites, where {scenario.sites - 1} must"
            )
    if outcome.finished < outcome.receivers:
        raise ShiftcastError(f"{outcome.receivers - outcome.finished} receivers never finished")


def _simulate_live(as_json: bool, **settings: Any) -> None:
    from ...overlay import simulator

    outcome = simulator.simulate_live(checked(lambda: simulator.LiveScenario(**settings)))
    if as_json:
        click.echo(json.dumps({"event": "live_outcome", **asdict(outcome)}))
        return
    click.echo(
        f"{outcome.receivers} receivers missed {outcome.missed_share:.3%} of the stream\n"
        f"the delay was {outcome.median_delay * 1000:.0f} ms at the median "
        f"and {outcome.tail_delay * 1000:.0f} ms at the 99th percentile, over {outcome.mean_depth:.1f} hops\n"
        f"{outcome.upload_ratio:.2f} bytes were sent for each that was read; "
        f"{outcome.useless_share:.2%} of packets were useless\n"
        f"{outcome.polluted} generations failed their hash; "
        f"{outcome.liars_banned} liars and {outcome.honest_banned} honest peers were banned"
    )
    for reason, generations in outcome.skips.items():
        click.echo(f"{generations} generations were skipped: {reason}")
