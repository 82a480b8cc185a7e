"""A peer's first contact: it calls every address that it has, until one of them gives the metainfo."""

import asyncio
from collections.abc import Sequence

from ...overlay.membership.view import Need
from ...overlay.wire.messages import Contact
from .. import events
from ..errors import ShiftcastError
from ..net.connector import Unreachable
from ..net.handshake import Handshaker
from ..net.tcp.tls import UntrustedPeerError
from ..options import Options
from ..tasks import background

FIRST_CONTACT_SECONDS = 12.0
NOTICE_SECONDS = 1.5


class Bootstrap:
    """`first` has the ticket's addresses. A `patient` peer has no limit but the user's timeout."""

    def __init__(self, handshaker: Handshaker, options: Options, first: Contact, *, patient: bool) -> None:
        self._handshaker = handshaker
        self._options = options
        self._first = first
        self._patient = patient
        self._failure = Unreachable(dict.fromkeys(first.addresses, "no answer"))

    async def run(self, others: Sequence[Contact], emit: events.Listener) -> None:
        limit = self._options.timeout or (None if self._patient else FIRST_CONTACT_SECONDS)
        try:
            async with background() as self._tasks, asyncio.timeout(limit):
                self._tasks.create_task(self._call(self._first, self._patient or self._options.discover))
                for contact in others:
                    self.add(contact)
                self._tasks.create_task(self._say_waiting(emit))
                await self._handshaker.has_metainfo.wait()
        except TimeoutError:
            raise ShiftcastError(
                f"cannot reach the sender at {self._failure}; check that it is still running "
                "and that no firewall is in the way, or have it send --via a relay"
            ) from None

    def add(self, contact: Contact) -> None:
        """While `run` is under way."""
        self._tasks.create_task(self._call(contact, patient=True))

    async def _call(self, contact: Contact, patient: bool) -> None:
        pause = 0.1
        while contact.addresses:
            try:
                return await self._handshaker.call(contact, Need.NONE)
            except Unreachable as failure:
                if failure.always(UntrustedPeerError) and not patient:
                    raise ShiftcastError(
                        f"this ticket does not fit the peer at {failure}; "
                        "if the sender was restarted, ask for its new ticket"
                    ) from None
                if contact is self._first:
                    self._failure = failure
                is_down = failure.always(ConnectionRefusedError) and pause > 0.5
                if is_down and not (patient or self._options.timeout):
                    raise TimeoutError from None
            await asyncio.sleep(pause)
            pause = min(2 * pause, 1.0)

    async def _say_waiting(self, emit: events.Listener) -> None:
        await asyncio.sleep(NOTICE_SECONDS)
        emit(events.Waiting(f"waiting for the sender at {self._failure}"))
