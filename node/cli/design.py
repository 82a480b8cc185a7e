"""`design`."""

import json
import os
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from ..errors import ShiftcastError
from ..text import printable
from .params import checked, json_option, refuse_beside

if TYPE_CHECKING:
    from ...codec.design import Network, ShiftCode
    from .display.design import DesignReport

# Past either limit, checking a code again in explicit matrices would take too much memory or time.
MAX_MATRIX_BITS = 100_000_000
MAX_MATRIX_WORK = 30_000_000_000  # products of two bits
_FILE = click.Path(readable=False, dir_okay=False)
_POSITIVE = click.IntRange(1, 100_000)
_NETWORK = ("source", "receivers", "units")
_CONSTRUCTION = ("degree", "output", "svg")
_RANDOM = ("message_length", "every_node")


@click.command(short_help="Design a circular-shift code for a known network.")
@click.argument("network", required=False)
@click.option(
    "--block-length",
    type=_POSITIVE,
    metavar="L",
    help="3, 5, 11, 13, 19... [default: the smallest that is certain]",
)
@click.option(
    "--degree",
    type=_POSITIVE,
    metavar="D",
    help="The most shifts in a kernel. [default: the lowest that is certain]",
)
@click.option("--source", metavar="NODE", help="[default: the marked node, or the root]")
@click.option(
    "--receivers", metavar="NODE,...", multiple=True, help="[default: the marked nodes, or the sinks]"
)
@click.option(
    "--units", type=_POSITIVE, metavar="N", help="Data units a round. [default: the smallest max-flow]"
)
@click.option("-o", "--output", type=_FILE, help="Save the code, for swarm --code.")
@click.option("--svg", type=_FILE, help="Draw the network with its kernels.")
@click.option(
    "--random",
    "kind",
    type=click.Choice(["shift", "permutation"]),
    help="Measure how often a random code works, at any L.",
)
@click.option(
    "--message-length",
    type=_POSITIVE,
    metavar="L'",
    help="A random code's bits in a source unit. [default: L-1]",
)
@click.option("--every-node", is_flag=True, help="A node with one input draws random kernels too.")
@click.option("--tables", is_flag=True, help="Regenerate the paper's Tables I to III.")
@click.option(
    "--trials",
    type=click.IntRange(1, 1_000_000),
    metavar="N",
    default=1000,
    show_default=True,
    help="Random codes to draw.",
)
@click.option("--seed", type=int, default=0, help="The same seed draws the same random codes.")
@json_option
def design(network: str | None, tables: bool, kind: str | None, as_json: bool, **given: Any) -> None:
    """Design a circular-shift code that is certain to work on a known network.

    NETWORK is butterfly, combination:N,K, swirl:W, a graph file (an edge list, a matrix,
    GraphML, GML, DOT or node-link JSON), or a saved code to verify and show.

    \b
    Examples:
      shiftcast design butterfly -o code.json --svg code.svg
      shiftcast design combination:4,2 --block-length 5 --degree 1
      shiftcast design edges.csv --source hq --receivers paris,oslo
      shiftcast design combination:4,2 --random shift --block-length 64 --message-length 60
      shiftcast design --tables
    """
    from ...codec.design import DesignError
    from .display.design import DesignReport

    report = DesignReport(as_json)
    try:
        if tables:
            refuse_beside("--tables", "network", "kind", "block_length", *_NETWORK, *_CONSTRUCTION, *_RANDOM)
            report.paper_tables(given["trials"], given["seed"])
        elif network is None:
            raise click.UsageError("name a NETWORK, such as butterfly, or ask for --tables")
        elif kind:
            refuse_beside("--random", *_CONSTRUCTION)
            _measure(network, kind, report, given)
        else:
            refuse_beside("a design without --random", "trials", "seed", *_RANDOM)
            _design(network, report, given)
    except DesignError as error:
        if as_json:
            click.echo(json.dumps({"event": "error", "message": str(error)}))
        raise ShiftcastError(printable(str(error), 2000)) from None
    except BrokenPipeError:
        from .running import READER_GONE

        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the last flush complains
        sys.exit(READER_GONE)


def _design(name: str, report: "DesignReport", given: dict[str, Any]) -> None:
    from ...codec.design import construct, draw, load_code, save_code
    from ...codec.design.construction import parameters
    from ...codec.design.textfiles import write_text

    _check_outputs(name, given["output"], given["svg"])
    length, degree = given["block_length"], given["degree"]
    checked(lambda: parameters(1, length, degree))
    if _is_saved(name):
        refuse_beside("a saved code", "block_length", "degree", *_NETWORK)
        code = load_code(name)
    else:
        code = construct(_network(name, report, given), length, degree)
    verifier = _verify(code)
    picture = draw(code) if given["svg"] else None
    if given["output"]:
        save_code(code, given["output"])
    if picture:
        write_text(given["svg"], picture)
    report.code(code, verifier)


def _measure(name: str, kind: Any, report: "DesignReport", given: dict[str, Any]) -> None:
    from ...codec.design import load_code, success_rate

    if (length := given["block_length"]) is None:
        raise click.UsageError("--random needs --block-length")
    short = given["message_length"] or max(1, length - 1)
    if is_saved := _is_saved(name):
        refuse_beside("a saved code", *_NETWORK)
    network = load_code(name).network if is_saved else _network(name, report, given)
    config = {key: given[key] for key in ("trials", "seed", "every_node")}
    rate = checked(lambda: success_rate(network, short, length, kind, **config))
    report.rate(network, kind, short, length, rate)


def _is_named(name: str) -> bool:
    from ...codec.design.named import NAMES

    return name.partition(":")[0].strip().lower() in NAMES


def _is_saved(name: str) -> bool:
    """A pipe can be read only once, so it is always taken for a graph."""
    from ...codec.design.saving import is_saved_code

    return not _is_named(name) and os.path.isfile(name) and is_saved_code(name)


def _network(name: str, report: "DesignReport", given: dict[str, Any]) -> "Network":
    from ...codec.design import DesignError, Network, read_graph
    from ...codec.design.graphfiles.contents import clean
    from ...codec.design.named import by_name
    from ...codec.design.network import Graph

    graph: Graph
    if _is_named(name):
        network = checked(lambda: by_name(name))
        if not any(given[key] for key in _NETWORK):
            return network
        graph = network.graph()
    elif os.path.lexists(name):
        graph = read_graph(name)
        report.warn(graph.graph["notes"])
    else:
        raise DesignError(
            f"no network or file is called '{name}'; use butterfly, combination:N,K, swirl:W or a file"
        )
    source = given["source"] if given["source"] is None else clean(given["source"])
    receivers = [each for text in given["receivers"] for each in _names(clean(text), graph.has_node)]
    network = Network.multicast(graph, source, receivers if given["receivers"] else None, given["units"])
    report.warn(network.notes)
    return network


def _names(text: str, is_node: Callable[[str], bool]) -> Sequence[str]:
    """Split at commas, and then at spaces, except where that would cut a node's name."""
    if is_node(text):
        return [text]
    parts = [part.strip() for part in text.split(",")]
    return [
        name
        for part in parts
        for name in (part.split() if all(map(is_node, part.split())) and not is_node(part) else [part])
    ]


def _check_outputs(*paths: str | None) -> None:
    real = [
        os.path.realpath(path) for index, path in enumerate(paths) if path and (index or not _is_named(path))
    ]
    if len(set(real)) < len(real):
        raise click.UsageError("NETWORK, -o and --svg must be different files")
    if "-" in paths[1:]:
        raise click.UsageError("-o and --svg take a file's name; --json prints the code")


def _verify(code: "ShiftCode") -> str:
    """Every code has been proved in polynomials. Explicit matrices check it again, while they are small."""
    network = code.network
    bits = len(network.units) * code.block_length
    arriving = sum(len(network.inputs(receiver)) for receiver in network.receivers) * code.block_length
    if (
        bits * code.block_length * len(network.edges) > MAX_MATRIX_BITS
        or arriving * bits * bits > MAX_MATRIX_WORK
    ):
        return "polynomials"
    code.fractional().verify()
    return "matrices"
