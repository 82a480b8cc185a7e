"""Gives each established link to the transfer that it belongs to."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from ...overlay.wire import messages as m
from .link import Link

if TYPE_CHECKING:
    from .versions import Versions


class Established(NamedTuple):
    link: Link
    hello: m.Hello
    dialled: m.Contact | None
    version: m.HaveVersion | None = None  # of a channel: the one whose swarm the link belongs to


OnLink = Callable[[Established], None]


class LinkRouter:
    """Links that come before `attach` are parked until then. In a channel, each version is attached anew.

    A link belongs to the newest version, unless both ends have kept the same earlier one. When its version ends,
    the link is idle until the newest is attached, and is then passed to `shake_hands` again.
    """

    def __init__(self, shake_hands: OnLink) -> None:
        self.versions: Versions | None = None
        # Told of each peer that keeps a version, and whether that is an earlier one which we have left.
        self.on_straggler: Callable[[bytes, bool], None] = lambda peer, has_missed: None
        self.source_has_left = False  # the version that we keep
        self.parked: list[Established] = []
        self.idle: list[Established] = []
        self._shake_hands = shake_hands
        self._stays_behind = False  # no later version will be attached for now
        self._entering: tuple[m.HaveVersion, bool] | None = None
        self._kept: dict[m.HaveVersion, OnLink] = {}
        self._attached: m.HaveVersion | None = None
        self._on_link: OnLink = self.parked.append

    @property
    def kept(self) -> tuple[m.HaveVersion, ...]:
        return tuple(self._kept)

    @property
    def is_current(self) -> bool:
        """The newest version is attached."""
        return not self.versions or self._attached == self.versions.mark

    def enter(self, mark: m.HaveVersion, *, keep: bool) -> None:
        """The version that is attached next. With `keep` it gets links even once superseded, until `leave`."""
        self._entering, self._attached, self._stays_behind = (mark, keep), None, False
        self.source_has_left = False

    def leave(self, mark: m.HaveVersion) -> None:
        self._kept.pop(mark, None)
        if self._attached == mark:
            self._attached = None

    def stay_behind(self) -> None:
        """Until the next `enter`, links for a later version are closed, not parked."""
        self._stays_behind = True
        self.review()

    def attach(self, on_link: OnLink) -> None:
        self._on_link = on_link
        if self._entering:
            self._attached, keep = self._entering
            if keep:
                self._kept[self._attached] = on_link
        self.review()

    def review(self) -> None:
        """Look again at the links that wait."""
        for waiting, place in ((self.parked, self.route), (self.idle, self.recycle)):
            links = waiting.copy()
            waiting.clear()
            for established in links:
                place(established)

    def route(self, established: Established) -> None:
        link, versions = established.link, self.versions
        if not versions or established.version == self._attached == versions.mark:
            self._on_link(established)
        elif established.version in self._kept:
            self._kept[established.version](established)
            versions.tell(link)
        elif established.version == versions.mark and not self._stays_behind:
            self.parked.append(established)
        else:
            versions.tell(link)
            link.close()

    def recycle(self, established: Established) -> None:
        """Take back a link that is detached from its version."""
        if self.versions and self.is_current:
            self._shake_hands(established)
        elif self.versions and not self._stays_behind:
            self.idle.append(established)
        else:
            established.link.close()

    def kept_by_both(
        self, ours: tuple[m.HaveVersion, ...], hello: m.Hello, peer: bytes, *, is_source: bool
    ) -> m.HaveVersion | None:
        """The newest of the versions that both hellos keep. Theirs also shows which end has moved on."""
        common, attached = max((each for each in ours if each in hello.kept), default=None), self._attached
        if hello.kept and attached:
            self.on_straggler(peer, not common and max(hello.kept) < attached)
            self.source_has_left |= (
                is_source and not common and attached in ours and max(hello.kept) > attached
            )
        return common
