"""Greets each new link, gets the head from whoever has it, and hands the link on."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from blake3 import blake3

from ...overlay import messages as m
from ...overlay.membership import Need
from ..errors import ShiftcastError
from ..head import Head
from ..tasks import spawn
from ..text import printable
from .connector import HANDSHAKE_SECONDS, Connector, Unreachable
from .link import Link

MAX_GREETINGS = 128


class Greeted(NamedTuple):
    link: Link
    hello: m.Hello
    dialled: m.Contact | None


class Switchboard:
    """Links that are greeted before `attach` wait for it."""

    def __init__(
        self, connector: Connector, addresses: tuple[m.Address, ...], tasks: asyncio.TaskGroup
    ) -> None:
        self.connector = connector
        self.addresses = addresses
        self.pin = b""
        self.head: Head | None = None
        self.headed = asyncio.Event()
        self.is_relay = False
        self.closing = False
        self._tasks = tasks
        self._greetings = 0
        self._parked: list[Greeted] = []
        self._on_link: Callable[[Greeted], None] = self._parked.append

    def adopt(self, head: Head) -> None:
        self.head, self.pin = head, head.pin
        self.headed.set()

    def attach(self, on_link: Callable[[Greeted], None]) -> None:
        self._on_link = on_link
        while self._parked:
            on_link(self._parked.pop(0))

    def accept(self, link: Link) -> None:
        if self.closing or self._greetings + len(self._parked) >= MAX_GREETINGS:
            link.abort("too many greetings")
        else:
            self._greetings += 1
            spawn(self._tasks, self._answer(link))

    async def call(self, contact: m.Contact, need: int) -> None:
        """Raises Unreachable, or ShiftcastError for a head that cannot be used."""
        link = await self.connector.dial(contact.addresses)
        try:
            hello = await self._greet(link, need, dialled=True)
        except (OSError, m.Violation) as error:
            reason = printable(str(error)) or "no greeting"
            raise Unreachable(dict.fromkeys(contact.addresses[:1], reason)) from error
        self._on_link(Greeted(link, hello, contact))

    async def _answer(self, link: Link) -> None:
        try:
            hello = await self._greet(link, Need.NONE, dialled=False)
        except (OSError, m.Violation):
            return
        finally:
            self._greetings -= 1
        self._on_link(Greeted(link, hello, None))

    async def _greet(self, link: Link, need: int, *, dialled: bool) -> m.Hello:
        try:
            async with asyncio.timeout(HANDSHAKE_SECONDS):
                headless = self.head is None
                link.send(m.Hello(m.VERSION, self.addresses, int(need), self.is_relay, headless))
                link.flush()
                if not isinstance(hello := await link.receive(), m.Hello):
                    raise m.Violation("it did not begin with a greeting")
                if headless and (dialled or not hello.wants_head):
                    self._take_head(await link.receive())
                await self.headed.wait()
                if hello.wants_head and self.head and not (headless and dialled):
                    link.send(m.Head(self.head.encoded))
                    link.flush()
                return hello
        except (OSError, m.Violation, ShiftcastError, asyncio.CancelledError):
            link.abort("the greeting failed")
            raise

    def _take_head(self, message: m.Message) -> None:
        if not isinstance(message, m.Head) or blake3(message.encoded).digest() != self.pin:
            raise m.Violation("it offers other content than the ticket names")
        if not self.head:
            self.adopt(Head.parse(message.encoded))
