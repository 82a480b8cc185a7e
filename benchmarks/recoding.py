"""What recoding gives a file, beside forwarding plain packets. docs/speed.md gives the method.

python benchmarks/recoding.py simulator    # the results depend on the seeds alone
python benchmarks/recoding.py sockets      # needs root
"""

import random
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from statistics import median

from faults import Swarm
from lab import Lab

from shiftcast.overlay.simulator import Scenario, simulate

TIMED_SEEDS, RESCUE_SEEDS = 9, 40
HEADERS = 1.06  # bytes on the wire for each byte of payload that the source sends
SCENARIOS = {
    "calm": Scenario(),
    "5 die and 5 join": Scenario(crashes=5, joins=5),
    "4 have a fifth of the uplink": Scenario(slow=4),
    "the source has 5 times the uplink": Scenario(source_uplink=12.5e6),
    **{
        f"the source dies after {copies} copies, and {crashes} peers die": Scenario(
            source_copies=copies, crashes=crashes
        )
        for copies in (1.0, 1.1, 1.3)
        for crashes in (2, 5)
    },
}


def simulated(scenario: Scenario) -> float | None:
    """The time over the bound, or None if a living receiver did not finish."""
    run = simulate(scenario)
    return run.seconds / run.bound if run.finished == run.receivers else None


def on_sockets(scenario: Scenario) -> float | None:
    """The same, between test hosts."""
    rng, count = random.Random(scenario.seed), 1 + scenario.receivers + scenario.joins
    with Lab([scenario.uplink_of(host) * 8e-6 for host in range(count)], scenario.round_trip * 1000) as lab:
        swarm = Swarm(lab, *["--no-coding"] * (not scenario.coding))
        dying = rng.sample(range(1, scenario.receivers + 1), scenario.crashes)
        late = range(scenario.receivers + 1, count)
        for at, host in sorted((rng.uniform(0, scenario.bound), host) for host in (*dying, *late)):
            swarm.sleep_until(at)
            swarm.join(host) if host in late else swarm.peers[host].kill()
        deadline = swarm.began + 4 * scenario.bound
        if scenario.source_copies:
            quota = scenario.source_copies * scenario.size * HEADERS
            while lab.sent(0) < quota and time.monotonic() < swarm.began + 2 * scenario.bound:
                time.sleep(0.05)
            swarm.sender.kill()
        try:
            return swarm.finish(swarm.peers.keys() - dying, deadline) / scenario.bound
        except TimeoutError:
            return None


def describe(ratios: list[float | None]) -> str:
    finished = [ratio for ratio in ratios if ratio]
    return f"{len(finished)} of {len(ratios)} finish" + (f", in {median(finished):.2f} x" if finished else "")


def main(where: str) -> None:
    with ProcessPoolExecutor() as pool:
        for name, scenario in SCENARIOS.items():
            results = []
            for coding in (True, False):
                run = replace(scenario, coding=coding)
                if where == "sockets":
                    results.append(describe([on_sockets(run)]))
                else:
                    seeds = range(RESCUE_SEEDS if scenario.source_copies else TIMED_SEEDS)
                    results.append(describe([*pool.map(simulated, (replace(run, seed=n) for n in seeds))]))
            print(f"{name}: recoded, {results[0]}; plain, {results[1]}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] not in (["simulator"], ["sockets"]):
        sys.exit(__doc__)
    main(sys.argv[1])
