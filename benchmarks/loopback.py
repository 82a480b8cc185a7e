"""What a peer costs on loopback in reads, in starting and while idle. Linux only.

python benchmarks/loopback.py [--scratch DIR] [--rounds N] [reads|small]
"""

import argparse
import subprocess
import time
from pathlib import Path
from statistics import median

import runners
from lab import Hosts
from runners import Output


def reads(scratch: str, rounds: int) -> None:
    """Receivers that come one after another are at different places, which no cache covers."""

    def bytes_read(pid: int) -> int:
        return int(Path(f"/proc/{pid}/io").read_text().split()[1])

    ratios = []
    for _ in range(rounds):
        with Hosts(5, scratch) as hosts:
            sender = runners.start(hosts, 0, "send", hosts.sample(96 << 20), "--upload-limit", "16MB")
            ticket = runners.ticket_of(Output(sender.stdout))
            time.sleep(3)  # hashing reads it all once
            before, receivers = bytes_read(sender.pid), []
            for host in range(1, hosts.count):
                get = "get", ticket, "-o", hosts.folder / str(host), "--upload-limit", "2MB"
                receivers.append(Output(runners.start(hosts, host, *get).stdout))
                time.sleep(2)
            ends = [each.event("complete", time.monotonic() + 60)[1] for each in receivers]
            ratios.append(
                (bytes_read(sender.pid) - before) / sum(end["traffic"]["source_bytes"] for end in ends)
            )
    print(
        f"staggered receivers: the sender reads {median(ratios):.2f} bytes for each that it sends", flush=True
    )


def small(scratch: str, rounds: int) -> None:
    def timed(*arguments: object) -> float:
        began = time.monotonic()
        subprocess.run([*runners.SHIFTCAST, *map(str, arguments)], check=True, capture_output=True)
        return time.monotonic() - began

    with Hosts(2, scratch) as hosts:
        ticket = runners.ticket_of(Output(runners.start(hosts, 0, "send", hosts.sample(1000)).stdout))
        version = median(timed("--version") for _ in range(3 * rounds))
        tiny = median(
            timed("get", ticket, "-o", hosts.folder / str(n), "--listen", "127.0.0.1:0")
            for n in range(3 * rounds)
        )
        seed = runners.start(hosts, 1, "get", ticket, "-o", hosts.folder / "seed", "--seed")
        runners.ticket_of(Output(seed.stdout))
        before = runners.processor_seconds(seed)
        time.sleep(10)
        idle = (runners.processor_seconds(seed) - before) / 10
    print(
        f"--version {version:.2f} s; get of 1 kB {tiny:.2f} s; an idle seed {idle:.2%} of a core", flush=True
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", nargs="?", choices=["reads", "small"])
    parser.add_argument(
        "--scratch",
        default="/dev/shm",
        help="default: %(default)s",
    )
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    for study in (reads, small):
        if given.study in (None, study.__name__):
            study(given.scratch, given.rounds)
