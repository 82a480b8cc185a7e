"""Runs a scenario, and reports."""

from dataclasses import dataclass
from statistics import fmean

from .host import SimulatedHost
from .scenario import LiveScenario, Scenario
from .stream import DRAIN_SECONDS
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


@dataclass(frozen=True)
class LiveOutcome:
    """Of the honest receivers, each for as long as it ran. Delays are from the write to the read, in order."""

    receivers: int
    missed_share: float
    median_delay: float
    tail_delay: float  # the 99th percentile
    useless_share: float
    upload_ratio: float  # all bytes on all uplinks, over the bytes that were read
    mean_depth: float
    polluted: int
    liars_banned: int
    honest_banned: int
    skips: dict[str, int]  # generations, by the reason that receivers gave


def simulate(scenario: Scenario) -> Outcome:
    world = World(scenario)
    timeout = 20 * scenario.bound + scenario.partition + (scenario.joins_at or 0) + 120
    if scenario.source_copies:  # what the swarm lacks when the source dies, it lacks for good
        timeout = (scenario.source_copies + 2) * scenario.bound + 5
    world.clock.run(timeout, lambda: not world.waiting)
    relays = world.hosts[1:]
    return Outcome(
        len(world.honest),
        len(world.honest) - len(world.waiting),
        world.clock.now,
        scenario.bound,
        world.hosts[0].uploaded_bytes / scenario.size,
        _useless_share(world.honest),
        *_pollution(world, world.honest),
        *world.peaks,
        sum(each.carried_bytes for each in world.exits) / scenario.size,
        sum(host.mixed_packets for host in relays) / max(1, sum(host.sent_packets for host in relays)),
    )


def simulate_live(scenario: LiveScenario) -> LiveOutcome:
    world = World(scenario)
    stream, hosts = world.stream, world.hosts
    assert stream
    world.clock.run(stream.ends_at, lambda: False)
    depths = [depth for host in hosts if host.running and host.peer.mesh for depth in host.peer.mesh.depths]
    world.clock.run(stream.ends_at + DRAIN_SECONDS, lambda: False)
    honest = [host for host in hosts[1:] if not host.lie]
    missed = stream.skips.total() + sum(map(stream.unread, honest))
    delays = sorted(stream.delays) or [0.0]
    sent_bytes = sum(each.carried_bytes for host in hosts for each in host.uplink)
    return LiveOutcome(
        len(honest),
        missed / max(1, missed + sum(stream.reads[host] for host in honest)),
        delays[len(delays) // 2],
        delays[len(delays) * 99 // 100],
        _useless_share(honest),
        sent_bytes / max(1, stream.reads.total()) / scenario.generation_bytes,
        fmean(depths or [0]),
        *_pollution(world, honest),
        dict(stream.skips),
    )


def _useless_share(hosts: list[SimulatedHost]) -> float:
    counters = [host.peer.counters for host in hosts]
    return sum(each.useless for each in counters) / max(1, sum(each.packets for each in counters))


def _pollution(world: World, honest: list[SimulatedHost]) -> tuple[int, int, int]:
    """Generations that failed their hash, liars that were banned, and others that were."""
    banned = {world.hosts[index] for host in honest for index in host.bans}
    liars = sum(bool(host.lie) for host in banned)
    return sum(host.peer.counters.polluted for host in honest), liars, len(banned) - liars
