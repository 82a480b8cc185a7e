"""Time to design a large network, and the butterfly's rate over sockets. docs/speed.md gives the figures."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import networkx as nx

NODES, RECEIVERS = 200, 50
ROUTING = 1.5  # the most that the butterfly gives each receiver without coding
TRANSFER_SECONDS = 3


def shiftcast(*arguments: object) -> list[dict[str, Any]]:
    command = [sys.executable, "-P", "-m", "shiftcast.node", *map(str, arguments), "--json"]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=120).stdout
    return [json.loads(line) for line in output.splitlines()]


def layered_network(fan_in: int) -> "nx.MultiDiGraph[int]":
    """Each relay draws on `fan_in` of the 30 nodes before it, and each receiver on as many of the last 60."""
    rng, relays = random.Random(fan_in), NODES - RECEIVERS
    graph: nx.MultiDiGraph[int] = nx.MultiDiGraph()
    for head in range(1, NODES):
        pool = range(max(0, head - 30), head) if head < relays else range(relays - 60, relays)
        tails = rng.sample(pool, fan_in) if head > fan_in else [0] * fan_in
        graph.add_edges_from((tail, head) for tail in tails)
    return graph


def time_designs(folder: Path) -> None:
    print(f"{NODES} nodes, {RECEIVERS} receivers; the whole command, with start-up and verification")
    receivers = ",".join(map(str, range(NODES - RECEIVERS, NODES)))
    for fan_in in (4, 8):
        graph = layered_network(fan_in)
        nx.write_edgelist(graph, folder / "network", data=False)
        for options in (["--degree", 1], ["--block-length", 11, "--degree", 5]):
            began = time.perf_counter()
            design = shiftcast("design", folder / "network", "--receivers", receivers, *options)[-1]
            print(
                f"  {graph.number_of_edges()} edges, {design['units']} units, L = {design['block_length']}, "
                f"degree up to {options[-1]}, verified in {design['verifier']}: {time.perf_counter() - began:.1f} s"
            )


def run_butterfly(folder: Path, megabytes: list[float]) -> None:
    print(f"the butterfly's slower receiver, as a multiple of one link; routing allows {ROUTING}")
    shiftcast("design", "butterfly", "-o", folder / "code")
    for limit in megabytes:
        size = round(2 * TRANSFER_SECONDS * limit * 1e6)
        (folder / "data").write_bytes(os.urandom(size))
        limits = ["--upload-limit", f"{limit}MB", "--listen", "127.0.0.1:0"]
        events = shiftcast("swarm", folder / "data", "--code", folder / "code", *limits)
        slower = min(event["link_multiple"] for event in events if event["event"] == "receiver")
        print(f"  {size / 1e6:g} MB over links of {limit:g} MB/s: {slower:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["design", "butterfly"])
    parser.add_argument("--links", type=float, nargs="+", default=[1, 4, 25], metavar="MB_A_SECOND")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.only != "butterfly":
            time_designs(Path(folder))
        if arguments.only != "design":
            run_butterfly(Path(folder), arguments.links)


if __name__ == "__main__":
    main()
