"""Runs a scenario, and reports."""

import gc
from dataclasses import dataclass

from .scenario import Scenario
from .world import World


@dataclass(frozen=True)
class Outcome:
    """Counts cover the honest receivers that neither crashed nor froze."""

    receivers: int
    finished: int
    seconds: float  # until the last of them finished, or the simulation gave up
    bound: float
    source_copies: float  # payload that the source sent, over the content's size
    useless_share: float
    polluted: int
    liars_banned: int
    honest_banned: int
    most_neighbours: int
    most_contacts: int
    most_rows: int  # neighbours' kernels remembered by one peer at once, sampled
    crossed_copies: float  # bytes that passed between sites, with headers, over the content's size
    mixed_share: float  # of the packets that receivers sent, those made of two or more


def simulate(scenario: Scenario) -> Outcome:
    collecting = gc.isenabled()
    gc.disable()  # it would walk a large swarm over and over, and find next to nothing
    try:
        world = World(scenario)
        patience = 20 * scenario.bound + scenario.partition + (scenario.joins_at or 0) + 120
        if scenario.source_copies:  # what the swarm lacks when the source dies, it lacks for good
            patience = (scenario.source_copies + 2) * scenario.bound + 5
        world.clock.run(patience, lambda: not world.waiting)
    finally:
        if collecting:
            gc.enable()
    counters = [host.peer.counters for host in world.honest]
    banned = {world.hosts[index] for host in world.honest for index in host.bans}
    relays = world.hosts[1:]
    return Outcome(
        len(world.honest),
        len(world.honest) - len(world.waiting),
        world.clock.now,
        scenario.bound,
        world.hosts[0].uploaded_bytes / scenario.size,
        sum(each.useless for each in counters) / max(1, sum(each.packets for each in counters)),
        sum(each.polluted for each in counters),
        sum(bool(host.lie) for host in banned),
        sum(not host.lie for host in banned),
        *world.peaks,
        sum(each.carried_bytes for each in world.exits) / scenario.size,
        sum(host.mixed_packets for host in relays) / max(1, sum(host.sent_packets for host in relays)),
    )
