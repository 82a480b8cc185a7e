"""Scenarios for the simulator, shared by the tests and the long simulations."""

from dataclasses import replace
from random import Random

from shiftcast.overlay.simulator import LIES, Scenario


def random_faults(seed: int) -> Scenario:
    """A small swarm with a seeded mix of every fault that it must survive."""
    rng = Random(seed)
    receivers = rng.randint(2, 24)
    faulty = [rng.choice(("crash", "freeze", *LIES)) for _ in range(rng.randint(0, receivers // 2))]
    partition = rng.choice((0, 0, rng.uniform(1, 40)))
    flat = Scenario(
        receivers=receivers,
        size=rng.choice((1, 70_000, 1 << 20, 3_000_000)),
        uplink=rng.choice((2.5e5, 2.5e6, 2.5e7)),
        source_uplink=rng.choice((None, 2.5e5, 2.5e7)),
        round_trip=rng.choice((0.001, 0.04, 0.3)),
        slow=rng.randint(0, receivers // 2),
        joins=rng.randint(0, receivers // 2),
        crashes=faulty.count("crash"),
        freezes=faulty.count("freeze"),
        partition=partition,
        liars=tuple(fault for fault in faulty if fault in LIES),
        seed=seed,
    )
    if rng.random() < 0.5:
        return replace(flat, loss=rng.choice((0, 0, 0.05)), downlink=rng.choice((None, None, 5e5)))
    labels = rng.random() < 0.4
    return replace(
        flat,
        sites=rng.randint(2, min(5, receivers + 1)),
        site_exit=flat.uplink * rng.choice((0.3, 0.3, 4)),
        labels=labels,
        mislabelled=rng.randint(0, receivers // 2) * labels,
        loss=rng.choice((0, 0, 0.05)),
    )
