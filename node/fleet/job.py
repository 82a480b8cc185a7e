"""What all hosts of one push have in common."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from .. import events
from ..errors import ShiftcastError
from ..text import parse_address
from .install import Package
from .shells import Shell

if TYPE_CHECKING:
    from ...overlay.wire.messages import Address
    from ..metadata.manifest import Manifest
    from ..session.session import Session
    from ..session.transfer import Transfer

SLOW_LOGIN_SECONDS = 2.0  # after which a login stops counting, so that dead hosts do not hold up the others


@dataclass(frozen=True)
class RunningSender:
    session: "Session"
    transfer: "Transfer"
    ticket: str

    @property
    def address(self) -> "Address":
        """At which this machine can dial it."""
        host = parse_address(self.session.options.listen)[0]
        return "127.0.0.1" if host in ("", "::", "0.0.0.0") else host, self.session.port

    @property
    def manifest(self) -> "Manifest":
        storage = self.transfer.storage
        assert storage and storage.manifest
        return storage.manifest

    @property
    def is_hashing(self) -> bool:
        return not self.transfer.all_hashed

    @property
    def lone_file(self) -> bytes:
        """Its name, if one file is all that is sent."""
        return self.manifest.names[0] if self.manifest.is_one_file else b""

    @cached_property
    def echoes(self) -> set[str]:
        """The warnings by which every host repeats what the sender has said."""
        from ..destination.omissions import omission_warnings

        return set(omission_warnings(self.manifest.entries))

    @property
    def is_compressed(self) -> bool:
        from ...overlay.layout import Feature

        return Feature.COMPRESSED in self.transfer.layout.plan.features

    def check_unprotected_mirror(self) -> None:
        """A host of an earlier release would remove what is excluded, and let an empty source empty it."""
        entries = self.manifest.entries
        if entries.excludes or (entries.empty_tops() and not entries.allows_empty):
            raise ShiftcastError(
                "its --delete would remove what is excluded, or empty the folder; upgrade the host, or pass --install"
            )


class LoginSlots:
    """Limits the logins that are under way. Unless the limit is `strict`, a slow one gives up its slot."""

    def __init__(self, count: int, *, strict: bool) -> None:
        self._free, self._strict = asyncio.Semaphore(count), strict

    @contextlib.asynccontextmanager
    async def take(self) -> AsyncIterator[None]:
        await self._free.acquire()
        with contextlib.ExitStack() as slot:
            slot.callback(self._free.release)
            if not self._strict:
                slot.callback(asyncio.get_running_loop().call_later(SLOW_LOGIN_SECONDS, slot.close).cancel)
            yield


@dataclass
class PushJob:
    name: str
    shell: Shell
    package: Package
    install: bool
    program: str
    arguments: list[str]  # of `get`
    timeout: float | None
    logins: LoginSlots
    emit: events.Listener
    source: asyncio.Future[RunningSender] = field(default_factory=asyncio.Future)
    dialled: asyncio.Future[None] = field(default_factory=asyncio.Future)  # once a first login is under way
    decompresses: asyncio.Future[bool] = field(default_factory=asyncio.Future)  # the first host to be ready
    began: float = field(default_factory=time.monotonic)
