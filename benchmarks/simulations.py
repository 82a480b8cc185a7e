"""The long simulations. Their results depend on the seeds alone, not on the machine.

python benchmarks/simulations.py [scale|faults|sites|sites_scale|live|live_scale]
"""

import sys
from dataclasses import replace
from pathlib import Path
from statistics import median

from shiftcast.overlay.simulator import LiveScenario, Scenario, simulate, simulate_live

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.scenarios import random_faults


def scale() -> None:
    for receivers in (16, 100, 1000):
        run = simulate(Scenario(receivers))
        print(
            f"{run.finished} of {receivers} peers: {run.seconds / run.bound:.2f} x the bound, "
            f"source {run.source_copies:.2f} x; at most {run.most_neighbours} neighbours, "
            f"{run.most_contacts} contacts, {run.most_rows} kernels",
            flush=True,
        )


def faults() -> None:
    runs = {seed: simulate(random_faults(seed)) for seed in range(2000)}
    stalled = [seed for seed, run in runs.items() if run.finished < run.receivers]
    unjust = [seed for seed, run in runs.items() if run.honest_banned]
    print(f"{len(runs)} fault scenarios; stalled: {stalled}; banned an honest peer: {unjust}")
    if stalled or unjust:
        sys.exit(1)


def sites() -> None:
    three = Scenario(14, 16 << 20, 12.5e6, round_trip=0.06, sites=3)
    ten = replace(three, receivers=29, sites=10)
    for name, scenario in {
        "3 sites of 5": three,
        "3 sites of 5, 4 crash and 4 join": replace(three, crashes=4, joins=4),
        "10 sites of 3": ten,
        "10 sites of 3, 9 crash and 9 join": replace(ten, crashes=9, joins=9),
    }.items():
        for coded in (True, False):
            runs = [simulate(replace(scenario, coding=coded, seed=seed)) for seed in range(3)]
            print(
                f"{name}, {'recoded' if coded else 'forwarded'}:",
                *sorted(f"{run.seconds / run.bound:.2f}" for run in runs),
                f"x the bound, {median(run.crossed_copies for run in runs):.2f} copies crossed,",
                f"{median(run.mixed_share for run in runs):.0%} of packets mixed",
                flush=True,
            )


def sites_scale() -> None:
    """With 192 packets, where a sender would choose about 350: the run is shorter, and the tail weighs more."""
    for receivers, count, seeds in (1000, 10, 3), (10_000, 20, 1):
        scenario = Scenario(receivers, 48 << 20, 25e6, round_trip=0.06, sites=count, packet_size=256 << 10)
        for run in (simulate(replace(scenario, seed=seed)) for seed in range(seeds)):
            print(
                f"{run.finished} of {receivers} peers in {count} sites: {run.seconds / run.bound:.2f} x the bound, "
                f"{run.crossed_copies:.1f} copies crossed; at most {run.most_neighbours} neighbours, "
                f"{run.most_contacts} contacts, {run.most_rows} kernels",
                flush=True,
            )


def _live_medians(scenario: LiveScenario) -> str:
    runs = [simulate_live(replace(scenario, seed=seed)) for seed in range(3)]
    missed, delay, tail, sent = (
        median(getattr(run, name) for run in runs)
        for name in ("missed_share", "median_delay", "tail_delay", "upload_ratio")
    )
    return f"{missed:.3%} missed, {delay:.2f} s, {tail:.2f} s at the 99th percentile, {sent:.2f} x sent"


def live() -> None:
    tight = LiveScenario(uplink=7.5e5, source_uplink=1e6, loss=0.03, seconds=10)
    for name, scenario in {
        "uplinks of 5 times, 5% loss, 3 fall silent": LiveScenario(loss=0.05, freezes=3, seconds=10),
        "1.5 times, 3% loss, 3 crash": replace(tight, crashes=3),
        "1.5 times, 3% loss, 4 of 32 fall silent": replace(tight, receivers=32, freezes=4),
    }.items():
        for coded in (True, False):
            print(
                f"{name}, {'recoded' if coded else 'uncoded'}:",
                _live_medians(replace(scenario, coding=coded)),
                flush=True,
            )


def live_scale() -> None:
    print("1,000 peers:", _live_medians(LiveScenario(1000, uplink=7.5e5, churn=0.01, seconds=10)))


if __name__ == "__main__":
    for study in (scale, faults, sites, sites_scale, live, live_scale):
        if sys.argv[1:] in ([], [study.__name__]):
            study()
