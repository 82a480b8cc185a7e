"""Races shiftcast and its best rival on every kind of network. Needs root, and about 25 minutes.

    python benchmarks/networks.py [NAME...] [--runs 3] [--results FILE.json] [--chart FILE.svg]

The two take turns. Runs that the results file holds already are not repeated.
"""

import argparse
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median_low

import charts
import multicast_rivals
import runners
from lab import Hosts, Lab, Lan, Namespaces, Sites

MIB = 1 << 20
MEMORY = "/dev/shm"  # where a disk would set the pace
LIMIT_SECONDS = 60
US = "shiftcast"

Tool = Callable[[Hosts, Path, float], runners.Delivery]
Run = tuple[float, str]  # seconds, and the result in words
Results = dict[str, dict[str, list[Run]]]  # by network and tool


def libtorrent(tuning: str) -> tuple[str, Tool]:
    return "libtorrent", partial(runners.libtorrent, tuning=tuning)


@dataclass(frozen=True)
class Network:
    build: Callable[[], Hosts]
    mib: int
    rival: tuple[str, Tool] = libtorrent("tcp-open-small-short")
    flags: tuple[str, ...] = ()  # the sender's

    @property
    def tools(self) -> dict[str, Tool]:
        return dict([(US, partial(runners.shiftcast, send=self.flags)), self.rival])

    def race(self, tool: str) -> Run:
        hosts, size = self.build(), self.mib * MIB
        if isinstance(hosts, Lab) and hosts.loss and tool != US:
            hosts.congestion = "bbr"  # shiftcast keeps the default that its users have
        with hosts:
            if not isinstance(hosts, Namespaces):
                hosts.before_start = lambda: hosts.warm((hosts.count - 1) * (size + 150 * MIB))
            seconds = self.tools[tool](hosts, hosts.sample(size), LIMIT_SECONDS).seconds
            return (seconds, describe(hosts, size, seconds)) if seconds else (math.inf, "unfinished")


UFTP = ("uftp", multicast_rivals.uftp)
NETWORKS = {
    "even": Network(lambda: Lab([20] * 17, 40), 32),
    "fast-source": Network(lambda: Lab([100] + [20] * 16, 40), 32),
    "small": Network(lambda: Lab([100] * 17, 40), 1),
    "lossy": Network(lambda: Lab([20] * 17, 100, 0.1), 32),
    "fast-lossy": Network(lambda: Lab([100] * 5, 100, 0.02), 96, libtorrent("tcp-open")),
    "long-fat": Network(lambda: Lab([500] * 2, 100, scratch=MEMORY), 512, libtorrent("tcp-open-fast")),
    "far": Network(lambda: Lab([400] * 2, 200, scratch=MEMORY), 512, libtorrent("tcp-open-fast")),
    "sites": Network(lambda: Lab([100] * 15, 1, sites=Sites(3, 10, 60)), 16),
    "switch": Network(lambda: Lan([40] * 17), 40, UFTP, ("--multicast",)),
    "lossy-switch": Network(lambda: Lan([40] * 17, 0.02), 40, UFTP, ("--multicast",)),
    "loopback-1": Network(lambda: Hosts(2, MEMORY), 1024, libtorrent("tcp-open-fast-big")),
    "loopback-8": Network(lambda: Hosts(9, MEMORY), 256, libtorrent("tcp-open-fast-big")),
}


def describe(hosts: Hosts, size: int, seconds: float) -> str:
    if not isinstance(hosts, Namespaces):
        return f"{(hosts.count - 1) * size / seconds / 1e6:.0f} MB/s"
    text = f"{seconds / hosts.bound(size):.2f} x the bound"
    if isinstance(hosts, Lan):
        text += f", {sum(map(hosts.sent, range(hosts.count))) / size:.2f} copies on the wire"
    if isinstance(hosts, Lab) and hosts.sites.number > 1:
        text += f", {hosts.crossed() / size:.2f} copies between sites"
    return text


def draw(results: Results, file: Path) -> None:
    figure = charts.figure(9, 0.8 + 0.52 * len(results))
    axes = figure.subplots()
    for row, tools in enumerate(results.values()):
        medians = {tool: median_low(runs) for tool, runs in tools.items()}
        slowest = min(LIMIT_SECONDS, max(seconds for seconds, _ in medians.values()))
        for place, (tool, (seconds, text)) in enumerate(medians.items()):
            colour = charts.OURS if tool == US else charts.THEIRS
            bar = axes.barh(row + 0.38 * place, min(1, seconds / slowest), 0.35, color=colour)
            axes.bar_label(bar, [f"{tool}: {seconds:.1f} s, {text}"], padding=4, fontsize=8)
    axes.set_yticks([row + 0.19 for row in range(len(results))], list(results))
    axes.set(xlim=(0, 2), xticks=[], ylim=(len(results) - 0.3, -0.4))
    axes.set_xlabel("time until the last receiver is complete; each pair of bars has its own scale")
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    charts.save(figure, file)


def load(file: Path) -> Results:
    return {
        name: {tool: [(seconds, text) for seconds, text in runs] for tool, runs in tools.items()}
        for name, tools in json.loads(file.read_text()).items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"{', '.join(NETWORKS)}; default: all")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--results", type=Path)
    parser.add_argument("--chart", type=Path)
    given = parser.parse_args()
    if unknown := set(given.names) - set(NETWORKS):
        parser.error(f"no such network: {', '.join(unknown)}")
    warnings.simplefilter("ignore", DeprecationWarning)
    results = load(given.results) if given.results and given.results.exists() else {}
    for name in given.names or NETWORKS:
        network, tools = NETWORKS[name], results.setdefault(name, {})
        for number in range(given.runs):
            for tool in network.tools:
                if len(runs := tools.setdefault(tool, [])) <= number:
                    runs.append(network.race(tool))
                if given.results:
                    given.results.write_text(json.dumps(results, indent=1))
        for tool, runs in tools.items():
            (seconds, text), every = median_low(runs), " ".join(f"{run[0]:.2f}" for run in runs)
            print(f"{name:13} {tool:11} {seconds:5.2f} s  {text}  ({every})", flush=True)
    if given.chart:
        draw({name: results[name] for name in NETWORKS if name in results}, given.chart)


if __name__ == "__main__":
    main()
