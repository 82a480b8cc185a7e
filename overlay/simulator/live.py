"""A live stream in virtual time, through the real peers and the real codec, on payloads of a 64th of the size."""

import gc
from collections import Counter
from dataclasses import dataclass
from itertools import count
from math import ceil, inf
from random import Random
from statistics import fmean

from blake3 import blake3

from .. import actions as a
from ..layout import STREAM_BYTES, STREAM_GENERATIONS
from ..live.stripes import SYMBOL_BYTES, code_for, digest_of, is_small, live_plan
from ..membership import topology
from ..membership.view import Membership
from ..peer import Peer
from ..wire import messages as m
from .host import contact, identity
from .network import Clock

SCALE = 64
GENERATION_SECONDS, KEPT_SECONDS = 0.1, 10.0
JOIN_SECONDS, SETTLE_SECONDS, WARM_UP_SECONDS, DRAIN_SECONDS = 5.0, 2.0, 4.0, 7.0
DIAL_TIMEOUT = 5.0
PIECE_BYTES, PIECE_OVERHEAD, WRITE_OVERHEAD = (
    1200,
    60,
    78,
)  # a datagram's payload and headers; a lone message's
REPAIR_SHARE = 3.0  # repair pieces that go with a push, over those that it can expect to lose
PROCESSING_SECONDS = 0.01  # at most, for each push
SMALLEST_RATE, LARGEST_RATE, MAX_SECONDS = 100, 20e6, 3600
LIVE_LIES = ("corrupt", "sly", "withhold")


@dataclass(frozen=True)
class LiveScenario:
    """Rates are bytes a second and times are seconds. Faults strike at seeded moments after the warm-up."""

    receivers: int = 16
    rate: float = 5e5
    seconds: float = 20.0
    uplink: float = 2.5e6
    source_uplink: float | None = None
    round_trip: float = 0.04
    loss: float = 0.0
    slow: int = 0  # receivers whose uplink is an eighth of the stream's rate
    firewalled: int = 0  # receivers that can only dial out
    edges: topology.Edges | None = None
    crashes: int = 0
    freezes: int = 0
    churn: float = 0.0  # the share of receivers replaced each second; every other one goes without a word
    liars: tuple[str, ...] = ()
    coding: bool = True
    seed: int = 0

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


class _Host:
    """Its uplink sends pushes in order. Other messages overtake them, and use up time."""

    def __init__(self, world: "_World", index: int, uplink: float) -> None:
        self.index, self.uplink = index, uplink
        self.running = self.frozen = self.firewalled = False
        self.lie = ""
        self.links: dict[int, _Host] = {}
        self.free_at = self.sent_bytes = 0.0
        self.started_at = self._wake_at = inf
        self.position: int | None = None
        self.read = self.missed = 0
        self.bans: list[int] = []
        self.skips: Counter[str] = Counter()
        self._world = world
        scenario, rng = world.scenario, Random(world.rng.getrandbits(64))
        membership = Membership(
            identity(index),
            rng,
            origins=[m.Contact(b"", contact(0).addresses)] if index else [],
            pinned=[contact(min(edge)) for edge in scenario.edges or () if max(edge) == index],
            closed=bool(scenario.edges),
        )
        self.peer = Peer(world.plan, membership, rng, 0, authentic=lambda _: True)
        assert self.peer.mesh
        self.mesh = self.peer.mesh

    def start(self) -> None:
        self.running = True
        self.started_at = self.peer.fed_at = self._world.clock.now
        self.poll()

    def stop(self, silently: bool) -> None:
        self.running, self.frozen = False, silently
        for link in () if silently else list(self.links):
            self._close(link)

    def receive(self, link: int, messages: list[m.Message] | None) -> None:
        if self.running:
            now = self._world.clock.now
            if messages is None:
                self.links.pop(link, None)
                self.peer.handle_closed(link, now)
            for message in messages or ():
                self.peer.handle_message(link, message, now)
            self.poll()

    def poll(self) -> None:
        world, outboxes, closed = self._world, dict[int, list[m.Message]](), list[int]()
        for action in self.peer.poll(world.clock.now):
            match action:
                case a.Send(link, message):
                    outboxes.setdefault(link, []).append(message)
                case a.Forward(link, push) if link in self.links and self.lie != "withhold":
                    self._push(link, push)
                case a.Dial():  # TCP, TLS and the handshake take three round trips
                    world.clock.at(world.clock.now + 5 * world.delay, world.accept, self, action)
                case a.Close():
                    closed.append(action.link)
                case a.Ban():
                    self.bans.append(int.from_bytes(action.peer))
        for link, messages in outboxes.items():
            if link in self.links:
                copies = 2 if world.scenario.loss else 1
                self._charge(copies * (WRITE_OVERHEAD + sum(len(m.encode(each)) for each in messages)))
                world.clock.at(world.clock.now + world.delay, self.links[link].receive, link, messages)
        for link in closed:
            self._close(link)
        if self.index:
            self._read()
        if self.peer.deadline < self._wake_at:
            self._wake_at = self.peer.deadline
            world.clock.at(self._wake_at, self._wake, self._wake_at)

    def _wake(self, due: float) -> None:
        if due == self._wake_at and self.running:
            self._wake_at = inf
            self.poll()

    def _close(self, link: int) -> None:
        if other := self.links.pop(link, None):
            self._world.clock.at(self._world.clock.now + self._world.delay, other.receive, link, None)

    def _charge(self, size: float) -> None:
        self.sent_bytes += size
        self.free_at = max(self.free_at, self._world.clock.now) + size / self.uplink

    def _push(self, link: int, push: m.Push) -> None:
        """A lossy link adds repair pieces, and tops them up a round trip later if too few arrive."""
        world, loss = self._world, self._world.scenario.loss
        if self.lie == "corrupt" or (self.lie == "sly" and push.kernels):
            push = push._replace(payload=bytes([push.payload[0] ^ 1]) + push.payload[1:])
        padded = push.size if is_small(world.plan, push.size) else code_for(push.size).generation_bytes
        size = 110 + len(push.digest) + len(push.kernels) + world.true_size * len(push.payload) / padded
        missing = pieces = ceil(size / PIECE_BYTES)
        piece, late = size / pieces + PIECE_OVERHEAD, world.rng.uniform(0, PROCESSING_SECONDS)
        while missing > 0:
            sent = missing + ceil(REPAIR_SHARE * loss * missing)
            self._charge(
                sent * piece + WRITE_OVERHEAD
            )  # with the acknowledgement of a push that comes our way
            missing -= sum([world.rng.random() >= loss for _ in range(sent)]) if loss else sent
            late += 4 * world.delay * (missing > 0)
        world.clock.at(
            self.free_at + late + world.delay, self._land, self.links[link], link, push, self.free_at
        )

    def _land(self, other: "_Host", link: int, push: m.Push, left_at: float) -> None:
        if self.running or left_at < self._world.stopped_at[self]:
            other.receive(link, [push])

    def _read(self) -> None:
        world, window = self._world, self.mesh.window
        if not window.layout.hashes or window.start is None:
            return
        position = window.start if self.position is None else self.position
        while True:
            if (data := self.mesh.data(position)) is not None:
                assert data == world.written[position][1], "a reader was given wrong bytes"
                self.read += 1
                if not self.lie and (written_at := world.written[position][0]) >= world.warm_at:
                    world.delays.append(world.clock.now - written_at + world.rng.uniform(0, world.filling))
            elif position in window.skipped or position < window.layout.first:
                self.missed += 1
                self.skips[window.skipped.get(position, "it left the window")] += 1
            else:
                break
            position += 1
        self.position = position


class _World:
    def __init__(self, scenario: LiveScenario) -> None:
        self.scenario, self.clock, self.rng = scenario, Clock(), Random(scenario.seed)
        self.delay = scenario.round_trip / 2
        self.plan = live_plan(identity(0), symbol_size=SYMBOL_BYTES // SCALE, coding=scenario.coding)
        self.true_size = min(scenario.rate * GENERATION_SECONDS, SCALE * self.plan.generation_bytes)
        self.filling = self.true_size / scenario.rate
        self.written: list[tuple[float, bytes]] = []
        self.delays: list[float] = []
        self.stopped_at: dict[_Host, float] = {}
        self._numbers = count()
        self.hosts = [_Host(self, 0, scenario.source_uplink or scenario.uplink)]
        self.hosts += [_Host(self, 1 + index, scenario.uplink) for index in range(scenario.receivers)]
        begin = JOIN_SECONDS + SETTLE_SECONDS
        self.warm_at = begin + WARM_UP_SECONDS
        self.end = self.warm_at + scenario.seconds
        self._schedule()
        self.clock.at(begin, self._write)

    def _schedule(self) -> None:
        scenario, rng, at, first = self.scenario, self.rng, self.clock.at, self.hosts[1:]
        for host in self.hosts:
            at(JOIN_SECONDS * host.index / len(self.hosts), host.start)
        for number, host in enumerate(rng.sample(first, scenario.slow + scenario.firewalled)):
            if number < scenario.slow:
                host.uplink = scenario.rate / 8
            else:
                host.firewalled = True
        for host, lie in zip(
            first, scenario.liars, strict=False
        ):  # the first to join stand nearest the source
            host.lie = lie
        stopping = rng.sample(first[len(scenario.liars) :], scenario.crashes + scenario.freezes)
        for number, host in enumerate(stopping):
            at(rng.uniform(self.warm_at, self.end), self._stop, host, number >= scenario.crashes)
        for number in range(round(scenario.churn * scenario.receivers * scenario.seconds)):
            at(rng.uniform(self.warm_at, self.end), self._replace, number % 2 == 1)

    def run(self, until: float) -> None:
        collecting = gc.isenabled()
        gc.disable()  # it would walk a large swarm over and over, and find next to nothing
        try:
            self.clock.run(until, lambda: False)
        finally:
            if collecting:
                gc.enable()

    def _stop(self, host: _Host, silently: bool) -> None:
        if host.running:
            self.stopped_at[host] = self.clock.now
            host.stop(silently)

    def _replace(self, silently: bool) -> None:
        old = self.rng.choice([host for host in self.hosts[1:] if host.running])
        self._stop(old, silently)
        self.hosts.append(new := _Host(self, len(self.hosts), old.uplink))
        new.firewalled, new.lie = old.firewalled, old.lie
        new.start()

    def _write(self) -> None:
        source, now, number = self.hosts[0], self.clock.now, len(self.written)
        data = self.rng.randbytes(ceil(self.true_size / SCALE)) if now < self.end else b""
        kept = min(
            int(KEPT_SECONDS / self.filling), STREAM_GENERATIONS - 1, int(STREAM_BYTES / self.true_size)
        )
        digest = digest_of(self.plan, data, now) if data else blake3().digest()
        if data:
            self.written.append((now, data))
            self.clock.at(now + self.filling, self._write)
        source.peer.publish(
            m.SignedHash(number, len(data), digest, max(0, number - kept), bytes(64)), now, data=data
        )
        source.poll()

    def accept(self, caller: _Host, dial: a.Dial) -> None:
        called, now = self.hosts[int(dial.contact.addresses[0][0])], self.clock.now
        if not called.running or called.firewalled:
            wait = DIAL_TIMEOUT if called.frozen or called.firewalled else 0
            self.clock.at(now + wait, caller.peer.handle_dial_failed, dial.contact, now + wait)
        elif caller.running:
            link = next(self._numbers)
            caller.links[link], called.links[link] = called, caller
            self.clock.at(now + self.delay, self._shake_hands, caller, called, link, 0, dial.contact)
            self._shake_hands(called, caller, link, dial.need, None)

    def _shake_hands(
        self, host: _Host, other: _Host, link: int, need: int, dialled: m.Contact | None
    ) -> None:
        if host.running:
            hello = m.Hello(m.VERSION, contact(other.index).addresses, need, False, False, m.CAPABILITIES)
            host.peer.handle_link(link, identity(other.index), hello, dialled, self.clock.now)
            host.poll()

    def unread(self, host: _Host) -> int:
        """Generations that it should have read or skipped by now. A newcomer has 2 s to find the stream."""
        until = min(self.stopped_at.get(host, inf) - DRAIN_SECONDS, self.end)
        due = [
            number
            for number, (at, _) in enumerate(self.written)
            if host.started_at + SETTLE_SECONDS <= at < until
        ]
        start, position = host.mesh.window.start or 0, host.position or 0
        return sum(not start <= number < position for number in due)


def simulate_live(scenario: LiveScenario) -> LiveOutcome:
    world = _World(scenario)
    world.run(world.end)
    depths = [depth for host in world.hosts if host.running for depth in host.mesh.depths]
    world.run(world.end + DRAIN_SECONDS)
    honest = [host for host in world.hosts[1:] if not host.lie]
    read, missed = sum(host.read for host in honest), sum(host.missed + world.unread(host) for host in honest)
    delays = sorted(world.delays) or [0.0]
    banned = {world.hosts[index] for host in honest for index in host.bans}
    counters = [host.peer.counters for host in honest]
    return LiveOutcome(
        len(honest),
        missed / max(1, read + missed),
        delays[len(delays) // 2],
        delays[len(delays) * 99 // 100],
        sum(each.useless for each in counters) / max(1, sum(each.packets for each in counters)),
        sum(host.sent_bytes for host in world.hosts)
        / max(1, sum(host.read for host in world.hosts))
        / world.true_size,
        fmean(depths or [0]),
        sum(each.polluted for each in counters),
        sum(bool(host.lie) for host in banned),
        sum(not host.lie for host in banned),
        dict(sum((host.skips for host in honest), Counter[str]())),
    )
