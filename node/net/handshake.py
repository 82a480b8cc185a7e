"""Exchanges hellos on each new link, gets the metainfo from whoever has it, and hands the link on."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from blake3 import blake3

from ...overlay.membership.view import Need
from ...overlay.wire import messages as m
from ..errors import ShiftcastError
from ..metadata.metainfo import Metainfo
from ..tasks import spawn
from ..text import printable
from .connector import HANDSHAKE_SECONDS, Connector, Unreachable
from .link import Link
from .versions import Versions

MAX_UNDER_WAY = 128


class Established(NamedTuple):
    link: Link
    hello: m.Hello
    dialled: m.Contact | None
    version: m.HaveVersion | None = None  # of a channel: the one whose swarm the link belongs to


class Handshaker:
    """Links that are established before `attach` wait for it. In a channel, each version is attached anew.

    A link belongs to the newest version, unless both ends have kept the same earlier one.
    """

    def __init__(
        self, connector: Connector, addresses: tuple[m.Address, ...], tasks: asyncio.TaskGroup
    ) -> None:
        self.connector = connector
        self.addresses = addresses
        self.info_hash = b""
        self.metainfo: Metainfo | None = None
        self.has_metainfo = asyncio.Event()
        self.is_relay = False
        self.site = ""
        self.closing = False
        self.versions: Versions | None = None
        # Told of each peer that keeps a version, and whether that is an earlier one which we have left.
        self.on_straggler: Callable[[bytes, bool], None] = lambda peer, has_missed: None
        self.source_has_left = False  # the version that we keep
        self._stays_behind = False  # no later version will be attached for now
        self._entering: tuple[m.HaveVersion, bool] | None = None
        self._kept: dict[m.HaveVersion, Callable[[Established], None]] = {}
        self._attached: m.HaveVersion | None = None
        self._tasks = tasks
        self._under_way = 0
        self._parked: list[Established] = []
        self._on_link: Callable[[Established], None] = self._parked.append

    def adopt(self, metainfo: Metainfo) -> None:
        self.metainfo, self.info_hash = metainfo, metainfo.info_hash
        self.has_metainfo.set()

    def enter(self, mark: m.HaveVersion, *, keep: bool) -> None:
        """The version that is attached next. With `keep` it gets links even once superseded, until `leave`."""
        self._entering, self._attached, self._stays_behind = (mark, keep), None, False
        self.source_has_left = False

    def leave(self, mark: m.HaveVersion) -> None:
        self._kept.pop(mark, None)

    def stay_behind(self) -> None:
        """Until the next `enter`, links for a later version are closed, not parked."""
        self._stays_behind = True
        self.review_parked()

    def attach(self, on_link: Callable[[Established], None]) -> None:
        self._on_link = on_link
        if self._entering:
            self._attached, keep = self._entering
            if keep:
                self._kept[self._attached] = on_link
        self.review_parked()

    def review_parked(self) -> None:
        parked = self._parked.copy()
        self._parked.clear()
        for established in parked:
            self._hand_on(established)

    def _hand_on(self, established: Established) -> None:
        link, versions = established.link, self.versions
        if not versions or established.version == self._attached == versions.mark:
            self._on_link(established)
        elif established.version in self._kept:
            self._kept[established.version](established)
            versions.tell(link)
        elif established.version == versions.mark and not self._stays_behind:
            self._parked.append(established)
        else:
            versions.tell(link)
            link.close()

    def accept(self, link: Link) -> None:
        if self.closing or self._under_way + len(self._parked) >= MAX_UNDER_WAY:
            link.abort("too many handshakes")
        else:
            self._under_way += 1
            spawn(self._tasks, self._answer(link))

    async def call(self, contact: m.Contact, need: int, statuses: bytes = b"") -> None:
        """Raises Unreachable, or ShiftcastError for a metainfo that cannot be used."""
        link = await self.connector.dial(contact.addresses)
        try:
            established = await self._shake_hands(link, need, contact, statuses)
        except (OSError, m.Violation) as error:
            reason = printable(str(error)) or "no handshake"
            raise Unreachable(dict.fromkeys(contact.addresses[:1], reason)) from error
        self._hand_on(established)

    async def _answer(self, link: Link) -> None:
        try:
            established = await self._shake_hands(link, Need.NONE, None)
        except (OSError, m.Violation):
            return
        finally:
            self._under_way -= 1
        self._hand_on(established)

    async def _shake_hands(
        self, link: Link, need: int, dialled: m.Contact | None, statuses: bytes = b""
    ) -> Established:
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                versions = self.versions
                lacks_metainfo, kept = self.metainfo is None and not versions, tuple(self._kept)
                if versions and self._attached != versions.mark:  # a report is true of one version alone
                    need, statuses = Need.NONE, b""
                link.send(
                    m.Hello(
                        m.VERSION,
                        self.addresses,
                        int(need),
                        self.is_relay,
                        lacks_metainfo,
                        m.CAPABILITIES,
                        statuses,
                        self.site,
                        kept,
                    )
                )
                offer = versions and versions.offer(link)
                link.flush()
                if not isinstance(hello := await link.receive(), m.Hello):
                    raise m.Violation("it did not begin with a hello")
                if versions and offer:
                    ours, theirs = offer.mark, await versions.agree(link, offer)
                    if theirs < ours:
                        hello = hello._replace(need=Need.NONE, statuses=b"")
                    self.has_metainfo.set()
                    return Established(
                        link, hello, dialled, self._in_common(kept, hello, link.peer) or max(ours, theirs)
                    )
                if lacks_metainfo and (dialled or not hello.wants_metainfo):
                    self._take_metainfo(await link.receive())
                await self.has_metainfo.wait()
                if hello.wants_metainfo and self.metainfo and not (lacks_metainfo and dialled):
                    link.send(m.Metadata(self.metainfo.encoded))
                    link.flush()
                return Established(link, hello, dialled)
        except (OSError, m.Violation, ShiftcastError, asyncio.CancelledError):
            link.abort("the handshake failed")
            raise

    def _in_common(
        self, kept: tuple[m.HaveVersion, ...], hello: m.Hello, peer: bytes
    ) -> m.HaveVersion | None:
        common, attached = max((each for each in kept if each in hello.kept), default=None), self._attached
        if hello.kept and attached and self.metainfo:
            self.on_straggler(peer, not common and max(hello.kept) < attached)
            is_source = peer == self.metainfo.plan.source
            self.source_has_left |= (
                is_source and not common and attached in kept and max(hello.kept) > attached
            )
        return common

    def _take_metainfo(self, message: m.Message) -> None:
        if not isinstance(message, m.Metadata) or blake3(message.encoded).digest() != self.info_hash:
            raise m.Violation("it offers other content than the ticket names")
        if not self.metainfo:
            self.adopt(Metainfo.parse(message.encoded))
