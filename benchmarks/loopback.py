"""Loopback throughput beside libtorrent, growth with size, and the small costs. Linux only.

python benchmarks/loopback.py [--scratch DIR] [--rounds N] [--json FILE] [rate|growth|small]
"""

import argparse
import json
import subprocess
import time
import warnings
from pathlib import Path
from statistics import median

import runners
from lab import Hosts
from runners import Output

MIB = 1 << 20
TUNINGS = ("tcp-open", "tcp-open-fast", "tcp-open-fast-big")


def deliver(scratch: str, receivers: int, size: int, tuning: str | None = None) -> runners.Delivery:
    with Hosts(receivers + 1, scratch) as hosts:
        if tuning:
            return runners.libtorrent(hosts, hosts.sample(size), 300, tuning)
        return runners.shiftcast(hosts, hosts.sample(size), 300, get=["--seed"])


def rate(scratch: str, rounds: int) -> dict[str, list[float]]:
    """The tools take turns, and libtorrent is given the best of its tunings."""
    results = {}
    for receivers, mib in ((1, 1024), (8, 256)):
        tools = (None, *TUNINGS)
        runs = [
            [deliver(scratch, receivers, mib * MIB, tool).seconds for tool in tools] for _ in range(rounds)
        ]
        ours, *theirs = (receivers * mib * MIB / median(seconds) / 1e6 for seconds in zip(*runs, strict=True))
        best = max(theirs)
        results[f"{mib} MiB to {receivers}"] = [ours, best]
        print(
            f"{mib} MiB to {receivers}: shiftcast {ours:.0f} MB/s, "
            f"libtorrent {best:.0f} MB/s ({TUNINGS[theirs.index(best)]}): {ours / best:.2f} x",
            flush=True,
        )
    return results


def growth(scratch: str, rounds: int) -> None:
    runs = [[deliver(scratch, 2, size) for size in (200_000_000, 2_000_000_000)] for _ in range(rounds)]
    (small, small_peak), (large, large_peak) = (
        (median(run.seconds for run in sized), max(max(run.peak_bytes) for run in sized) / 1e6)
        for sized in zip(*runs, strict=True)
    )
    print(
        f"200 MB and 2 GB to 2: {small:.2f} s and {large:.2f} s, {large / small:.1f} x; "
        f"peak memory {small_peak:.0f} MB and {large_peak:.0f} MB",
        flush=True,
    )


def small(scratch: str, rounds: int) -> None:
    def timed(*arguments: object) -> float:
        began = time.monotonic()
        subprocess.run([*runners.SHIFTCAST, *map(str, arguments)], check=True, capture_output=True)
        return time.monotonic() - began

    def busy(pid: int) -> float:
        return (
            sum(int(task.read_text().split()[0]) for task in Path(f"/proc/{pid}/task").glob("*/schedstat"))
            / 1e9
        )

    with Hosts(2, scratch) as hosts:
        ticket = runners.ticket_of(Output(runners.start(hosts, 0, "send", hosts.sample(1000)).stdout))
        version = median(timed("--version") for _ in range(3 * rounds))
        tiny = median(
            timed("get", ticket, "-o", hosts.folder / str(n), "--listen", "127.0.0.1:0")
            for n in range(3 * rounds)
        )
        seed = runners.start(hosts, 1, "get", ticket, "-o", hosts.folder / "seed", "--seed")
        runners.ticket_of(Output(seed.stdout))
        before = busy(seed.pid)
        time.sleep(10)
        idle = (busy(seed.pid) - before) / 10
    print(
        f"--version {version:.2f} s; get of 1 kB {tiny:.2f} s; an idle seed {idle:.2%} of a core", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", choices=["rate", "growth", "small"])
    parser.add_argument(
        "--scratch", default="/dev/shm", help="needs 6 GB; default: %(default)s, so no disk is measured"
    )
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--json", type=Path, help="save the rates here")
    given = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    for study in (rate, growth, small):
        if (
            given.study in (None, study.__name__)
            and (result := study(given.scratch, given.rounds))
            and given.json
        ):
            given.json.write_text(json.dumps(result))
