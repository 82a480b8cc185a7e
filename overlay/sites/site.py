"""Tells near neighbours from far ones, and leaves the far ones to the site's gateways. See docs/sites.md.

Until some peer finds a link to be far, this sends nothing and changes nothing.
"""

from dataclasses import dataclass
from math import inf
from random import Random

from ..actions import Action, Send
from ..membership.view import Membership, Need
from ..transfer.exchange import Exchange
from ..transfer.neighbour import Neighbour
from ..wire import messages as m
from .election import GATEWAYS, Election, Standing
from .search import SiteSearch

SITE_ROUND_TRIP = 0.012  # a peer with nobody as near as this is in no site
FAR_FACTOR, FAR_SECONDS = 4, 0.004  # far is beyond so many times the nearest round trip, and this
IMPORT_LINKS, STANDBY_LINKS, FAR_LIMIT = 6, 2, 8  # far links that a gateway looks for, and takes
TELL_SECONDS = 0.03  # changes that come within this of each other are passed on together
HUNGER_SECONDS = 10.0  # that a peer keeps its far links after starving
MAX_EXTRA_TURNS = 12
FIRST_TURNS = 3  # more for the first packet, which follows the source's answers to every joiner
BRIDGES = 3  # near links, above the limit, by which a gateway joins the parts of a site that has split


@dataclass(slots=True)
class _Link:
    neighbour: Neighbour
    label: str
    distance: float | None  # the shortest round trip
    listens: bool  # it understands Site messages
    needy: bool  # it dialled us because it was starving
    seems_far: bool = False  # to us
    says_far: bool = False
    told_far: bool = False
    told_gateways: tuple[bytes, ...] = ()
    gateways: tuple[bytes, ...] = ()  # of its site


class SiteRouter:
    """`label` names our site, where round trips cannot. With `passive`, links are told apart but all are used alike."""

    def __init__(
        self,
        membership: Membership,
        exchange: Exchange,
        rng: Random,
        actions: list[Action],
        *,
        label: str,
        is_source: bool,
        passive: bool,
    ) -> None:
        self.label = label
        self.due = inf
        self._addresses: tuple[m.Address, ...] = ()
        self._membership = membership
        self._exchange = exchange
        self._actions = actions
        self._is_source = is_source
        self._passive = passive
        self._election = Election(membership.own)
        self._search = SiteSearch(rng)
        self._links: dict[int, _Link] = {}
        self._calls: dict[m.Contact, bool] = {}  # under way, and whether for a far link
        self._nearest = inf
        self._has_sites = self._is_news = self._is_wide = False
        self._told_at = self._starved_at = -inf

    @property
    def gateways(self) -> list[m.Gateway]:
        return self._election.gateways

    @property
    def is_gateway(self) -> bool:
        return any(each.peer == self._membership.own for each in self.gateways)

    @property
    def is_lone(self) -> bool:
        return not any(each.neighbour.near for each in self._links.values())

    @property
    def extra_turns(self) -> int:
        """To wait before starving. A site runs dry all at once, and would choke the exits if all of it called out."""
        if not (self._has_gateways and self.gateways):
            return 0
        hops = min(each.hops for each in self.gateways)
        starting = not self._exchange.counters.packets and self.gateways[0].standing < Standing.UNLINKED
        return min(max(0, 2 * (hops - 1)), MAX_EXTRA_TURNS) + FIRST_TURNS * starting

    def name(self, neighbour: Neighbour | None = None) -> str:
        """For showing: a label, or else the site's first gateway. Empty where no sites are known."""
        if neighbour and not neighbour.near:
            link = self._links[neighbour.link]
            return link.label or (*link.gateways, neighbour.peer)[0].hex()[:8] * neighbour.far
        return self.label or "".join(each.peer.hex()[:8] for each in self.gateways[:1])

    def introduce(self, addresses: tuple[m.Address, ...]) -> None:
        """Ours, for the gateways of other sites to dial."""
        self._addresses = addresses

    def meet(self, newcomer: Neighbour, hello: m.Hello, round_trip: float | None, now: float) -> bool:
        """Place a newcomer; follow with `leave` if it does not stay. True if it has been told where to go."""
        listens = bool(hello.capabilities & m.Capability.SITES)
        link = _Link(newcomer, hello.site, round_trip, listens, hello.need == Need.STARVING)
        self._links[newcomer.link] = link
        self._classify(link, now)
        self._search.met(newcomer.contact, round_trip or 0, link.label, near=newcomer.near)
        if self._has_sites:
            if not self.gateways:
                self._count_votes(now, newcomer)
            self._tell(link, refer=True)
        return self._has_sites and listens and not self._is_open

    def measure(self, neighbour: Neighbour, round_trip: float, now: float) -> None:
        link = self._links[neighbour.link]
        if link.distance is None or round_trip < link.distance:
            link.distance = round_trip
            self._classify(link, now)

    def leave(self, neighbour: Neighbour, now: float) -> None:
        del self._links[neighbour.link]
        self._election.forget(neighbour.link)
        self._stir(now)

    def on_site(self, neighbour: Neighbour, site: m.Site, now: float) -> None:
        link = self._links[neighbour.link]
        if site.far != link.says_far:
            link.says_far = site.far
            self._classify(link, now)
        self._has_sites = not self._passive
        link.gateways = tuple(each[0] for each in site.gateways)
        if site.wide and not self._is_source:
            self._widen()
        alike = [m.Contact._make(each) for each in site.alike if each[0] != self._membership.own]
        if neighbour.near:
            self._election.hear(neighbour.link, site.gateways)
            self._search.hear_near(alike)
        else:
            gateways = [m.Contact(*each[:2]) for each in site.gateways if each[0] != self._membership.own]
            self._search.hear_far(alike, gateways)
        self._stir(now)

    def on_asked_around(self, neighbour: Neighbour) -> None:
        if self._has_sites:
            self._tell(self._links[neighbour.link], refer=True)

    def place(self, newcomer: Neighbour, need: int, finished: bool, now: float) -> Neighbour | bool:
        """As `Membership.place`. A far newcomer is taken only by a gateway, unless one end starves."""
        limit = None
        if newcomer.far and self._has_gateways and not self._is_needed(newcomer, now):
            wanted = sum(each.standing < Standing.UNLINKED for each in self.gateways) < GATEWAYS
            if self._is_source or newcomer.dialled:  # a dialler stays long enough to hear where to go
                need, limit = Need.NONE, FAR_LIMIT
            elif self.is_gateway or (wanted and not self._has_source):
                need, limit = (
                    Need.NONE,
                    FAR_LIMIT if self._exchange.imports.is_importing else STANDBY_LINKS + 1,
                )
            else:
                return False
        elif newcomer.near and newcomer.dialled and self.is_gateway:
            limit = self._membership.limit + BRIDGES
        return self._membership.place(newcomer, need, finished, now, limit)

    def retired(self, now: float, *, starving: bool) -> list[Neighbour]:
        """Far links that are the gateways' business, once nothing is on its way over them."""
        if not self._has_sites:
            return []
        self._starved_at = now if starving else self._starved_at
        self._count_votes(now)
        if self._is_source and self._exchange.rounds.is_shared:
            self._widen()
        far = [each for each in self._membership.neighbours.values() if each.far]
        spare = self._has_gateways and not (self._is_source or self.is_gateway)
        # The source's few places should lead to as many sites.
        second = not self._exchange.imports.is_importing and len(far) > STANDBY_LINKS
        for each in far:
            each.retiring = (spare or (second and each.is_source)) and not self._is_needed(each, now)
        return [each for each in far if each.retiring and not each.pipeline.asks]

    def calls(self, now: float) -> list[tuple[m.Contact, Need]] | None:
        """Whom to dial; None if anybody will do."""
        if not self._has_sites:
            return None
        self._calls = {each: far for each, far in self._calls.items() if self._membership.is_dialling(each)}
        calls = self._near_calls(now)
        if not self.is_lone or all(self._calls.values()):  # a lone peer first looks for its site
            calls += [(each, Need.NONE) for each in self._far_calls(now)]
        return calls

    def poll(self, now: float) -> bool:
        """Call at `due`. True if this peer has a new role."""
        was = self.is_gateway, self._exchange.imports.is_importing
        self._count_votes(now)
        self.due = inf
        if self._is_news:
            self._is_news, self._told_at = False, now
            named = tuple(each.peer for each in self.gateways)
            for link in self._links.values():
                if link.neighbour.near or link.told_gateways != named:
                    self._tell(link)
        return was != (self.is_gateway, self._exchange.imports.is_importing)

    @property
    def _is_open(self) -> bool:
        return self._exchange.imports.is_open

    @property
    def _has_gateways(self) -> bool:
        return self._has_sites and not self._is_open and not self.is_lone

    def _widen(self) -> None:
        """A gateway would only be a bottleneck. But a label says that crossing is costly, however quick."""
        if not self._is_wide:
            self._is_wide, imports = True, self._exchange.imports
            imports.rotates, imports.is_open = bool(self.label), not self.label
            for link in self._links.values():
                self._tell(link)

    @property
    def _has_source(self) -> bool:
        return any(each.standing == Standing.SOURCE for each in self.gateways)

    def _near_calls(self, now: float) -> list[tuple[m.Contact, Need]]:
        membership = self._membership
        near = sum(each.near for each in membership.neighbours.values())
        taken = near + sum(not far for far in self._calls.values())
        if (short := membership.target - taken) <= 0:
            return self._bridge_calls(membership.limit + BRIDGES - taken, now)
        calls = self._search.near_calls(short, membership.contacts, membership.is_free, now, lone=not near)
        self._calls |= dict.fromkeys(calls, False)
        return [(each, Need.FEW if 2 * near < membership.target else Need.NONE) for each in calls]

    def _bridge_calls(self, room: int, now: float) -> list[tuple[m.Contact, Need]]:
        """Peers that have filled each other's places form an island, which would import a copy of its own."""
        if self._is_source or self._is_open or not self.gateways:
            return []
        first = self.gateways[0]
        if first.peer != self._membership.own or first.standing == Standing.UNLINKED:
            return []
        calls = self._search.bridge_calls(room, self._membership.is_free, now)
        self._calls |= dict.fromkeys(calls, False)
        return [(each, Need.FEW) for each in calls]

    def _far_calls(self, now: float) -> list[m.Contact]:
        membership, importing = self._membership, self._exchange.imports.is_importing
        links = [each for each in self._links.values() if not each.neighbour.near]
        pending, linked = sum(self._calls.values()), set[bytes]()
        if not self._has_gateways:
            short = membership.target - len(links)
        elif self.is_gateway:
            sites = {each.gateways[:1] or each.neighbour.peer for each in links}
            short = min(
                (IMPORT_LINKS if importing else STANDBY_LINKS) - len(sites), FAR_LIMIT + 1 - len(links)
            )
            linked = (
                {peer for each in links for peer in each.gateways} if len(links) >= STANDBY_LINKS else linked
            )
        else:
            return []
        if short <= pending:
            return []
        calls = self._search.far_calls(
            short - pending,
            membership.contacts,
            lambda contact: contact.peer not in linked and membership.is_free(contact),
            now,
            standby=not importing,
            cut_off=self._is_open or len(links) + pending < STANDBY_LINKS,
        )
        self._calls |= dict.fromkeys(calls, True)
        return calls

    def _is_needed(self, neighbour: Neighbour, now: float) -> bool:
        hungry = now - self._starved_at < HUNGER_SECONDS or self._exchange.imports.has_taken_over
        return hungry or self._links[neighbour.link].needy or self._membership.is_pinned(neighbour)

    def _classify(self, changed: _Link, now: float) -> None:
        nearer = changed.distance is not None and changed.distance < self._nearest
        if (
            nearer
            and changed.distance is not None
            and not (self.label and changed.label not in ("", self.label))
        ):
            self._nearest = changed.distance
        for link in self._links.values() if nearer else [changed]:
            neighbour = link.neighbour
            if self.label and link.label:
                close, link.seems_far = True, link.label != self.label
            else:
                close = self._nearest <= SITE_ROUND_TRIP
                link.seems_far = close and (link.distance or 0) > FAR_FACTOR * self._nearest + FAR_SECONDS
            far = link.seems_far or link.says_far
            self._has_sites |= far and not self._passive
            if (neighbour.near, neighbour.far) != (close and not far, far):
                neighbour.retiring = False
                neighbour.near, neighbour.far = close and not far, far
                if neighbour.link in self._membership.neighbours:
                    self._moved(link, now)

    def _moved(self, link: _Link, now: float) -> None:
        neighbour = link.neighbour
        self._search.met(neighbour.contact, link.distance or 0, link.label, near=neighbour.near)
        self._election.forget(neighbour.link)
        if not self._passive:
            self._exchange.moved(neighbour)
        if self._has_sites and (neighbour.near or link.seems_far != link.told_far):
            self._tell(link, refer=True)
        self._stir(now)

    def _stir(self, now: float) -> None:
        if self._has_sites:
            self.due = min(self.due, max(now, self._told_at + TELL_SECONDS))

    def _count_votes(self, now: float, newcomer: Neighbour | None = None) -> None:
        own, imports = self._membership.own, self._exchange.imports
        far = [each.neighbour for each in self._links.values() if each.neighbour.far]
        far = [each for each in far if each is not newcomer and not each.retiring]
        standing: Standing | None = Standing.LINKED if far else Standing.UNLINKED
        if self._is_source:
            standing = None if self._exchange.rounds.is_shared else Standing.SOURCE
        elif any(each.is_source for each in far):
            standing = Standing.BESIDE_SOURCE
        candidacy = None if standing is None else m.Gateway(own, self._addresses, 0, standing, imports.pace)
        if self._election.count(candidacy):
            self._is_news = True
            self._stir(now)
            linked = [
                each.peer for each in self.gateways if Standing.SOURCE < each.standing < Standing.UNLINKED
            ]
            imports.assign(own, linked, max((each.pace for each in self.gateways), default=0))

    def _tell(self, link: _Link, *, refer: bool = False) -> None:
        if link.listens:
            link.told_far, peer = link.seems_far, link.neighbour.peer
            alike = self._search.refer(peer) if refer and not self._membership.closed else []
            gateways = [] if self.is_lone else self.gateways
            link.told_gateways = tuple(each.peer for each in gateways)
            self._actions.append(
                Send(link.neighbour.link, m.Site(link.seems_far, self._is_wide, gateways, alike))
            )
