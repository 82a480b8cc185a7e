"""Builds a scenario's swarm and its network, and strikes it with its faults."""

from functools import partial
from itertools import count
from random import Random

from ..actions import Dial
from ..membership.view import Membership
from ..wire.messages import CAPABILITIES, VERSION, Contact, Hello, Message
from .host import SimulatedHost, contact, identity
from .network import Bottleneck, Clock, DatagramFlow, Flow
from .scenario import LiveScenario, Scenario
from .stream import SimulatedStream

DIAL_TIMEOUT = 5.0
SITE_ROUND_TRIP = 0.001  # seconds, inside a site
JITTER = 0.0005  # seconds by which a link's round trip may exceed its path's
Messages = list[Message] | None


class World:
    def __init__(self, scenario: Scenario) -> None:
        self.clock = Clock()
        self.scenario = scenario
        self.peaks = (0, 0, 0)
        self._rng = rng = Random(scenario.seed)
        self._numbers = count()
        self._cut: set[SimulatedHost] = set()
        self._held_back: list[tuple[SimulatedHost, int, Messages]] = []
        self._unreachable: set[SimulatedHost] = set()  # frozen, or behind a firewall
        self._left_check_at = 0.0
        spread = scenario.spread if scenario.sites > 1 else 0
        # Each site's delay to a common core, one way.
        self._reaches = [
            scenario.round_trip / 4 * rng.uniform(1 - spread, 1 + spread) for _ in range(scenario.sites)
        ]
        self.exits = [Bottleneck(self.clock, scenario.exit_rate) for _ in range(scenario.sites)]
        self._plan = scenario.plan(identity(0))
        self.hosts = [self._host(index, index) for index in range(1 + scenario.receivers + scenario.joins)]
        self.stream: SimulatedStream | None = None
        self.honest = self._schedule()
        self.waiting = set(self.honest)
        if isinstance(scenario, LiveScenario):
            self.stream = SimulatedStream(scenario, self.clock, self.hosts[0], rng)
            self._unreachable.update(self.hosts[index] for index in scenario.firewalled_peers(rng))
            for number in range(round(scenario.churn * scenario.receivers * scenario.seconds)):
                self.clock.at(scenario.moment(rng), self._replace, number % 2 == 1)
        else:
            self.clock.at(0, self._sample)

    def _host(self, index: int, seat: int) -> SimulatedHost:
        """It gets the network of the scenario's peer `seat`."""
        scenario, rng = self.scenario, Random(self._rng.getrandbits(64))
        origins = [Contact(b"", contact(0).addresses)] if index else []
        pinned = [contact(min(edge)) for edge in scenario.edges or () if max(edge) == index]
        closed = bool(scenario.edges)
        membership = Membership(identity(index), rng, origins=origins, pinned=pinned, closed=closed)
        host = SimulatedHost(self, self._plan, membership, rng, scenario.label_of(index))
        if scenario.source_copies and not index:
            host.quota_bytes = scenario.source_copies * scenario.size
        host.seat, host.site = seat, seat % scenario.sites
        host.uplink.append(Bottleneck(self.clock, scenario.uplink_of(seat)))
        if downlink := scenario.downlink_of(seat):
            host.downlink.append(Bottleneck(self.clock, downlink))
        return host

    def _schedule(self) -> list[SimulatedHost]:
        scenario, rng, at = self.scenario, self._rng, self.clock.at
        first = self.hosts[1 : scenario.receivers + 1]
        for host in self.hosts:
            at(scenario.start_of(host.index, rng), host.start)
        faults = ["crash"] * scenario.crashes + ["freeze"] * scenario.freezes + [*scenario.liars]
        # In a live stream the liars are the first to join, and so stand nearest the source.
        liars = first[: len(scenario.liars)] if isinstance(scenario, LiveScenario) else []
        victims = rng.sample(first[len(liars) :], len(faults) - len(liars)) + liars
        for host, fault in zip(victims, faults, strict=True):
            if fault in ("crash", "freeze"):
                at(0.01 + scenario.moment(rng), self._stop, host, fault == "freeze")
            else:
                host.lie = fault
        if scenario.partition:
            begin = scenario.moment(rng)
            at(begin, self._cut.update, rng.sample(first, len(first) // 2))
            at(begin + scenario.partition, self._heal)
        return [host for host in self.hosts[1:] if host not in victims]

    def _delay(self, one: SimulatedHost, other: SimulatedHost) -> float:
        if one.site == other.site and self.scenario.sites > 1:
            return SITE_ROUND_TRIP / 2
        return self._reaches[one.site] + self._reaches[other.site]

    def _path(self, sender: SimulatedHost, receiver: SimulatedHost) -> list[Bottleneck]:
        crossing = [self.exits[sender.site]] if sender.site != receiver.site else []
        return sender.uplink + crossing + receiver.downlink

    def _flow(self, sender: SimulatedHost, receiver: SimulatedHost, link: int, delay: float) -> Flow:
        scenario = self.scenario
        loss = scenario.loss if sender.site != receiver.site or scenario.sites == 1 else 0
        deliver = partial(self._deliver, sender, receiver, link)
        path, back = self._path(sender, receiver), self._path(receiver, sender)
        return (DatagramFlow if self.stream else Flow)(
            self.clock, path, back, delay, loss, self._rng, deliver
        )

    def dial(self, host: SimulatedHost, dial: Dial) -> None:
        called = self.hosts[int(dial.contact.addresses[0][0])]
        delay = self._delay(host, called) + self._rng.uniform(0, JITTER / 2)
        # TCP, TLS and the handshake take three round trips.
        self.clock.at(self.clock.now + 5 * delay, self._accept, host, called, dial, delay)

    def _accept(self, caller: SimulatedHost, called: SimulatedHost, dial: Dial, delay: float) -> None:
        now = self.clock.now
        if not caller.running:
            return
        unheard = called in self._unreachable or self._apart(caller, called)
        if unheard or not called.running:
            fails_at = now + DIAL_TIMEOUT * unheard
            self.clock.at(fails_at, caller.peer.handle_dial_failed, dial.contact, fails_at)
            return
        link = next(self._numbers)
        caller.flows[link] = self._flow(caller, called, link, delay)
        called.flows[link] = self._flow(called, caller, link, delay)
        self.clock.at(now + delay, self._shake_hands, caller, called, link, 0, dial.contact)
        self._shake_hands(called, caller, link, dial.need, None)

    def _shake_hands(
        self, host: SimulatedHost, other: SimulatedHost, link: int, need: int, dialled: Contact | None
    ) -> None:
        if host.running:
            hello = Hello(VERSION, contact(other.index).addresses, need, False, False, CAPABILITIES)
            hello = hello._replace(site=other.peer.site.label)
            now, round_trip = self.clock.now, 2 * host.flows[link].delay
            host.peer.handle_link(link, identity(other.index), hello, dialled, now, round_trip)
            host.peer.handle_path(link, round_trip, now, lossy=bool(self.scenario.loss))
            host.poll()

    def _deliver(self, sender: SimulatedHost, receiver: SimulatedHost, link: int, messages: Messages) -> None:
        if self._apart(sender, receiver):
            self._held_back.append((receiver, link, messages))
        else:
            receiver.receive(link, messages)

    def _apart(self, one: SimulatedHost, other: SimulatedHost) -> bool:
        return (one in self._cut) != (other in self._cut)

    def _heal(self) -> None:
        self._cut.clear()
        for receiver, link, messages in self._held_back:
            receiver.receive(link, messages)

    def _stop(self, host: SimulatedHost, silently: bool) -> None:
        if silently:
            self._unreachable.add(host)
        host.stop(silently=silently)

    def _replace(self, silently: bool) -> None:
        old = self._rng.choice([host for host in self.hosts[1:] if host.running])
        self.hosts.append(new := self._host(len(self.hosts), old.seat))
        new.lie = old.lie
        if old in self._unreachable:
            self._unreachable.add(new)
        self._stop(old, silently)
        new.start()

    def polled(self, host: SimulatedHost) -> None:
        if self.stream:
            self.stream.read(host)
        elif host.peer.finished:
            self._on_finished(host)

    def _on_finished(self, host: SimulatedHost) -> None:
        self.waiting.discard(host)
        peer, now = host.peer, self.clock.now
        if not peer.is_source:
            if host.has_lingered and not self.scenario.edges:
                host.stop()
        elif host.is_spent:
            host.stop()
        elif self.scenario.leave_early and now >= self._left_check_at:
            self._left_check_at = now + 0.05
            started = {each.peer.identity for each in self.hosts[1:] if each.running}
            if started and started <= peer.roster.reports.keys() and not peer.dependants(now):
                host.stop()

    def _sample(self) -> None:
        plan = self.hosts[0].peer.layout.plan
        header = -(-plan.generation_size * plan.block_length // 8)
        neighbours, contacts, kernels = self.peaks
        for host in self.hosts:
            around = host.peer.neighbours.values()
            neighbours, contacts = max(neighbours, len(around)), max(contacts, len(host.membership))
            kernels = max(kernels, sum(sum(map(len, each.vectors.values())) for each in around) // header)
        self.peaks = neighbours, contacts, kernels
        self.clock.at(self.clock.now + max(0.1, self.scenario.bound / 20), self._sample)
