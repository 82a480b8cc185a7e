"""What is to be simulated."""

from dataclasses import dataclass
from functools import cached_property
from random import Random

from ..layout import GENERATION_SIZE, Kind, Plan, features_for, shape_for
from ..live.stripes import SYMBOL_BYTES, live_plan
from ..membership import topology

# corrupt: spoils every payload. sly: spoils only what it does not vouch for, so is never proven.
# boast: claims everything whole and sends junk. withhold: claims everything whole and sends nothing.
# hoard: announces nothing, so what it is seeded is lost.
LIES = ("corrupt", "sly", "boast", "withhold", "hoard")
LIVE_LIES = ("corrupt", "sly", "withhold")
MAX_SIZE = 1 << 40
MAX_ROUND_TRIP = 2.0
MAX_LOSS = 0.5
SMALLEST_RATE, LARGEST_RATE, MAX_SECONDS = 100, 20e6, 3600  # of a live stream
SCALE = 64  # the real codec runs on payloads this many times smaller than what the network is charged
GENERATION_SECONDS = 0.1  # as at a real publisher
# A live run: the peers join and find their parents, and then the stream begins and warms up.
JOIN_SECONDS, SETTLE_SECONDS, WARM_UP_SECONDS = 5.0, 2.0, 4.0  # delays count only after all three
BEGINS_AT = JOIN_SECONDS + SETTLE_SECONDS
WARM_AT = BEGINS_AT + WARM_UP_SECONDS


@dataclass(frozen=True)
class Scenario:
    """Rates are bytes a second and times are seconds. Faults strike at seeded moments within the bound."""

    receivers: int = 16
    size: int = 32 << 20
    uplink: float = 2.5e6
    source_uplink: float | None = None
    round_trip: float = 0.04
    slow: int = 0  # receivers with a fifth of the uplink
    edges: topology.Edges | None = None  # None lets the peers find each other
    joins: int = 0  # further receivers that come late
    crashes: int = 0
    freezes: int = 0
    partition: float = 0.0  # how long the swarm is cut in two
    liars: tuple[str, ...] = ()
    leave_early: bool = False
    coding: bool = True
    seed: int = 0
    downlink: float | None = None  # of the slow receivers, or of all if none is slow
    loss: float = 0.0  # of the segments; with sites, of those between them
    sites: int = 1  # peer i is in site i % sites, and `round_trip` is the mean between two sites
    site_exit: float | None = None  # shared by all that leaves a site; a tenth of `uplink` by default
    spread: float = 0.5  # round trips between sites are within this share of their mean
    labels: bool = False  # each peer is told its site
    mislabelled: int = 0  # receivers that are told the wrong one
    joins_at: float | None = None  # all the late receivers come at this time
    packet_size: int | None = None  # in place of the one that a sender would choose
    source_copies: float | None = None  # the source dies once it has sent so many

    def __post_init__(self) -> None:
        if self.crashes + self.freezes + len(self.liars) >= self.receivers or self.slow > self.receivers:
            raise ValueError("there are too few receivers for so many faulty or slow ones")
        if not 1 <= self.size <= MAX_SIZE or self.round_trip > MAX_ROUND_TRIP:
            raise ValueError("a simulation takes 1 byte to 1 TiB, and a delay of at most 1 s")
        if self.edges and self.joins:
            raise ValueError("a fixed topology has no place for late joiners")
        if not 0 <= self.loss <= MAX_LOSS:
            raise ValueError(f"the loss must be from 0 to {MAX_LOSS:.0%}")
        if not 1 <= self.sites <= self.receivers + 1:
            raise ValueError("there must be at least one peer for each site")
        if self.sites == 1 and (self.site_exit or self.labels):
            raise ValueError("exits and labels need two sites or more")

    @cached_property
    def _slow_peers(self) -> set[int]:
        """They are spread evenly."""
        return {1 + index * self.receivers // self.slow for index in range(self.slow)}

    def uplink_of(self, peer: int) -> float:
        """Peer 0 is the source."""
        return (
            self.uplink / (5 if peer in self._slow_peers else 1)
            if peer
            else self.source_uplink or self.uplink
        )

    def downlink_of(self, peer: int) -> float | None:
        return self.downlink if peer and (peer in self._slow_peers or not self.slow) else None

    def label_of(self, peer: int) -> str:
        return str((peer + (0 < peer <= self.mislabelled)) % self.sites) if self.labels else ""

    @property
    def exit_rate(self) -> float:
        return self.site_exit or self.uplink / 10

    @cached_property
    def bound(self) -> float:
        """For the first receivers, with no headers and no loss."""
        uplinks = [self.uplink_of(peer) for peer in range(self.receivers + 1)]
        rates = [uplinks[0], sum(uplinks) / self.receivers, self.downlink, self.sites > 1 and self.exit_rate]
        return self.size / min(filter(None, rates))

    def plan(self, source: bytes) -> Plan:
        generation_size, symbol_size = (
            (GENERATION_SIZE // 2, self.packet_size) if self.packet_size else shape_for(self.size)
        )
        return Plan(
            Kind.FILES,
            source,
            symbol_size,
            content_size=self.size,
            leave_early=self.leave_early,
            generation_size=generation_size,
            features=features_for(coding=self.coding),
        )

    def start_of(self, peer: int, rng: Random) -> float:
        if peer <= self.receivers:
            return rng.uniform(0, 0.01) if peer else 0
        return self.moment(rng) if self.joins_at is None else self.joins_at + rng.uniform(0, 0.01)

    def moment(self, rng: Random) -> float:
        """A time for a fault, or for a late receiver to come."""
        return rng.uniform(0, self.bound)


@dataclass(frozen=True, kw_only=True)
class LiveScenario(Scenario):
    """A live stream in place of the file. Faults strike after the warm-up."""

    rate: float = 5e5
    seconds: float = 20.0  # after the warm-up
    firewalled: int = 0  # receivers that can only dial out
    churn: float = 0.0  # the share of receivers replaced each second; every other one goes without a word

    def __post_init__(self) -> None:
        faulty = self.crashes + self.freezes + len(self.liars)
        if faulty >= self.receivers or self.slow + self.firewalled > self.receivers:
            raise ValueError("there are too few receivers for so many faulty, slow or firewalled ones")
        if not (SMALLEST_RATE <= self.rate <= LARGEST_RATE and 1 <= self.seconds <= MAX_SECONDS):
            raise ValueError("a simulated stream has 800 bit/s to 160 Mbit/s, and lasts from 1 s to an hour")
        if not (0 <= self.loss <= 0.3 and 0 <= self.churn <= 0.2 and self.round_trip <= 2):
            raise ValueError("a simulation takes a loss up to 0.3, a churn up to 0.2 and a delay up to 1 s")
        if self.edges and self.churn:
            raise ValueError("a fixed topology has no place for newcomers")
        if set(self.liars) - set(LIVE_LIES):
            raise ValueError(f"in a live stream, the lies are {', '.join(LIVE_LIES)}")

    @cached_property
    def _slow_peers(self) -> set[int]:
        return set(Random(self.seed).sample(range(1, self.receivers + 1), self.slow))

    @cached_property
    def generation_bytes(self) -> float:
        """As the network counts them."""
        return min(self.rate * GENERATION_SECONDS, SCALE * self.plan(b"").generation_bytes)

    def uplink_of(self, peer: int) -> float:
        """A slow receiver cannot carry even one stripe."""
        return self.rate / 8 if peer in self._slow_peers else super().uplink_of(peer)

    def firewalled_peers(self, rng: Random) -> list[int]:
        return rng.sample(sorted(set(range(1, self.receivers + 1)) - self._slow_peers), self.firewalled)

    def plan(self, source: bytes) -> Plan:
        return live_plan(source, symbol_size=SYMBOL_BYTES // SCALE, coding=self.coding)

    def start_of(self, peer: int, rng: Random) -> float:
        first = self.receivers + 1
        return JOIN_SECONDS * peer / first if peer < first else super().start_of(peer, rng)

    def moment(self, rng: Random) -> float:
        return WARM_AT + rng.uniform(0, self.seconds)
