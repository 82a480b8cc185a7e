"""The newest version of a channel that this peer knows, and how two peers come to know the same one."""

import asyncio
from collections.abc import Callable

from blake3 import blake3

from ...overlay.layout import Kind
from ...overlay.wire import messages as m
from ..errors import ShiftcastError
from ..metadata.channel import RESTART_BITS
from ..metadata.metainfo import Metainfo, is_signed
from .link import Link


class Versions:
    """`mark` only rises, and only to what the channel's key has signed.

    It never moves to a rival: another version under its own number, from an old copy of the channel file.
    """

    def __init__(self, key: bytes, on_newer: Callable[[], None]) -> None:
        self.newest: m.SignedVersion | None = None
        self.mark = m.HaveVersion()
        self.rivalled = asyncio.Event()  # one has been met
        self._key = key
        self._on_newer = on_newer
        self._risen = asyncio.Event()

    def learn(self, version: m.SignedVersion) -> m.HaveVersion:
        """Returns its mark. One that is not newer is ignored, and a forged one is a Violation."""
        mark = m.HaveVersion(version.number, version.serial, blake3(version.metainfo).digest())
        is_rival = _are_rivals(mark, self.mark)
        if (is_rival or mark > self.mark) and not is_signed(self._key, mark.info_hash, version):
            raise m.Violation("it offers a version that the channel's sender did not sign")
        if is_rival:
            self.rivalled.set()
        elif mark > self.mark:
            self.newest, self.mark = version, mark
            self._risen.set()
            self._on_newer()
        return mark

    async def newer_than(self, mark: m.HaveVersion) -> None:
        while self.mark <= mark:
            self._risen.clear()
            await self._risen.wait()

    def metainfo(self) -> Metainfo:
        """Of the newest version. Raises ShiftcastError if this release cannot use it."""
        assert self.newest
        metainfo = Metainfo.parse(self.newest.metainfo)
        if metainfo.plan.kind != Kind.FILES:
            raise ShiftcastError("the sender runs a newer shiftcast; upgrade this one")
        return metainfo

    def tell(self, link: Link) -> None:
        if self.newest:
            link.send(self.newest)
            link.flush()

    async def agree(self, link: Link, ours: m.HaveVersion, offered: m.SignedVersion | None) -> m.HaveVersion:
        """After their hello: the end that is ahead hands its version over. Returns what they offered.

        `ours` and `offered` are what the handshake began with, since a newer version may be learnt before it ends.
        """
        if not isinstance(theirs := await link.receive(), m.HaveVersion):
            raise m.Violation("it does not follow this channel")
        if theirs > ours:
            version = await link.receive()
            if not isinstance(version, m.SignedVersion) or self.learn(version) != theirs:
                raise m.Violation("it did not send the version that it offered")
        elif not offered:
            raise m.Violation("it has no version yet")
        elif theirs < ours:
            link.send(offered)
            link.flush()
        return theirs


def _are_rivals(one: m.HaveVersion, other: m.HaveVersion) -> bool:
    if one.number != other.number or one == other:
        return False
    return one.serial == other.serial or one.serial >> RESTART_BITS != other.serial >> RESTART_BITS
