"""Finds a peer more neighbours, when it has too few or when those that it has bring nothing."""

from dataclasses import dataclass
from math import inf

from .layout import Kind
from .membership.view import SOURCE_TARGET, Membership
from .multicast.receiver import MulticastReceiver
from .reports import Roster
from .sites.site import SiteRouter
from .transfer.component import PeerContext
from .transfer.exchange import Exchange
from .transfer.imports import TURN_SECONDS
from .transfer.neighbour import Neighbour
from .wire import messages as m

STARVING_SECONDS = 3.0  # without a packet; then it dials beyond its target, which heals a partition
STANDING_TARGET = 3  # neighbours, while each share finds a parent that keeps up with it
ASK_AROUND_SECONDS = 1.0  # the least between two requests for contacts


@dataclass
class PeerDiscovery:
    _context: PeerContext
    _membership: Membership
    _exchange: Exchange
    _roster: Roster
    _site: SiteRouter
    _multicast: MulticastReceiver
    _has_new_contacts: bool = False
    _heartbeat: m.Report | None = None  # the source's latest, as of the last search
    _starved_at: float = -inf
    _asked_around_at: float = -inf

    def greet(self, newcomer: Neighbour, *, referred: bool) -> None:
        """One that was `referred` to its site gets few contacts: every joiner's answer crosses the source's exit."""
        if not self._membership.closed:
            contacts = self._membership.sample(newcomer.peer, m.MAX_ALIKE if referred else m.MAX_CONTACTS)
            self._context.send(newcomer, m.Contacts(contacts, False))
            self._membership.learn([newcomer.contact])

    def on_contacts(self, neighbour: Neighbour, message: m.Contacts, now: float) -> None:
        if self._membership.closed:
            return
        self._membership.learn(message.contacts)
        if message.wants_more:
            self._site.on_asked_around(neighbour)
            self._context.send(neighbour, m.Contacts(self._membership.sample(neighbour.peer), False))
        else:
            self._has_new_contacts = True

    def is_due(self, now: float) -> bool:
        """The next search should not wait for the peer's tick."""
        outruns = self._exchange.rounds.is_ahead and self._membership.target < SOURCE_TARGET
        return outruns or self._has_new_contacts or now >= self._multicast.settled_at

    @property
    def is_satisfied(self) -> bool:
        """A peer with nothing to fetch is not starving, unless a publisher with more to say has gone quiet too."""
        context, picker = self._context, self._exchange.picker
        if not all(partial.full for partial in picker.open.values()):
            return False
        if picker.ready and not self._roster.uplink and picker.awaits_encodings:
            return False
        if picker.awaits_hashes:
            return self._roster.heartbeat != self._heartbeat
        if not context.is_relay or context.layout.plan.kind != Kind.FILES or self._roster.uplink:
            return True
        # A relay with no way to the source needs a seed for whatever it lacks.
        lacks = picker.complete.next_missing(0) < context.layout.end
        return not lacks or any(each.finished for each in context.neighbours.values())

    def search(self, now: float, fed_at: float, *, finished: bool) -> None:
        """Dial, and ask a neighbour for contacts, if need be."""
        context, membership = self._context, self._membership
        self._has_new_contacts, self._heartbeat = False, self._roster.heartbeat
        turns = STARVING_SECONDS / TURN_SECONDS + self._site.extra_turns
        starving = now - max(fed_at, self._starved_at) > turns * self._exchange.imports.turn_seconds
        if starving:
            self._starved_at = now + context.rng.uniform(0, STARVING_SECONDS)
        for neighbour in self._site.retired(now, starving=starving):
            context.drop(neighbour, m.Bye("its site's gateways take over"), now)
        if self._exchange.rounds.is_ahead:
            membership.widen()
        seeking = context.is_source or not finished
        most = self._multicast.most_dials(has_route=bool(self._roster.uplink))
        chosen = self._site.calls(now) if seeking and most is None else None
        target = membership.target
        target = min(target, STANDING_TARGET) if self._exchange.standing.suffices else target
        context.actions.extend(
            membership.dials(now, seeking=seeking, starving=starving, chosen=chosen, most=most, target=target)
        )
        short = starving or len(context.neighbours) < target
        if short and context.neighbours and not finished and now >= self._asked_around_at:
            self._asked_around_at = now + ASK_AROUND_SECONDS
            context.send(context.rng.choice(list(context.neighbours.values())), m.Contacts((), True))
