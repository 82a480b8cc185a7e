"""What a sender was asked for. It holds for every version of a channel."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from ....overlay.wire.messages import Contact
from ...options import Multicast
from ...source.origin import Origin
from ...text import StrPath

Paths = Sequence[StrPath]


@dataclass(frozen=True)
class SendConfig:
    open_origin: Callable[[Paths, Sequence[str]], Origin]  # from paths, and further patterns to exclude
    relays: list[Contact]
    receivers: int
    leave_early: bool
    coding: bool
    watch: bool
    multicast: Multicast | None
    base: bytes | None  # an older version on this machine, against which to offer patches
    allows_empty: bool
    compress: bool
    checksum: bool  # no file's times are trusted, at either end
    may_compress: Callable[[], Awaitable[bool]] | None  # asked last, and only of content that would shrink
