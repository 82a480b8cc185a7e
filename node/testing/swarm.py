"""What the `shiftcast_swarm` fixture gives a test."""

import asyncio
import contextlib
import os
from collections.abc import AsyncIterator, Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from ..api.get import get
from ..api.send import send
from ..errors import ShiftcastError
from ..options import LabOptions
from .faults import FaultyHost
from .peer import Peer

_SETTINGS = {field.name for field in fields(LabOptions)}


class Swarm:
    """Peers on loopback, in the running loop.

    A setting is `delay` (seconds, added to all that a peer sends), `loss` (the share of its datagrams that is
    dropped), or any field of `Options`.
    """

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._options = LabOptions(listen="127.0.0.1:0")
        self._peers: list[Peer] = []
        self._hosts: dict[bytes, FaultyHost] = {}

    def configure(self, **settings: Any) -> None:
        """Give these settings to the peers that are added from now on."""
        self._options = _changed(self._options, settings)

    def add(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Peer:
        """Start any call that takes `options` and `on_event`. Keywords that are settings go into its `options`."""
        host = FaultyHost(self._hosts)
        settings = {name: keywords.pop(name) for name in _SETTINGS & set(keywords)}
        options = _changed(self._options, {**settings, "make_link": host.make_link})
        name = f"{getattr(function, '__name__', 'peer')}-{len(self._peers)}"
        self._peers.append(
            peer := Peer(
                name,
                host,
                lambda listener: function(*arguments, **keywords, options=options, on_event=listener),
            )
        )
        return peer

    async def send(self, paths: Any, **keywords: Any) -> Peer:
        """Add a `send`, and wait for its ticket."""
        __tracebackhide__ = True
        peer = self.add(send, paths, **keywords)
        await peer.wait_for("ticket")
        return peer

    def get(self, sender: Peer | str, folder: str | os.PathLike[str] | None = None, **keywords: Any) -> Peer:
        """Add a `get` from a peer or a ticket, by default into a new temporary folder."""
        if folder is None:
            folder = self._scratch / f"get-{len(self._peers)}"
        return self.add(get, sender if isinstance(sender, str) else sender.ticket, folder, **keywords)

    def partition(self, *peers: Peer) -> None:
        """Cut these off from all others, later ones too. Among themselves they go on."""
        self._move(peers, object())

    def heal(self) -> None:
        """End every partition."""
        self._move(tuple(self._peers), None)

    def _move(self, peers: tuple[Peer, ...], side: object) -> None:
        for peer in peers:
            peer._host.side = side
        for peer in self._peers:
            peer._host.resume()

    @contextlib.asynccontextmanager
    async def _running(self) -> AsyncIterator[None]:
        """Around the test, which fails if a peer has failed unnoticed."""
        __tracebackhide__ = True
        try:
            yield
        finally:
            running = [peer for peer in self._peers if not peer._task.done()]
            self.heal()
            await asyncio.gather(*(peer.stop() for peer in running))
            failures = {peer: peer._unseen_failure() for peer in self._peers}
        for peer, failure in failures.items():
            if failure and not (
                peer in running and isinstance(failure, ShiftcastError)
            ):  # as for want of the others
                raise failure


def _changed(options: LabOptions, settings: dict[str, Any]) -> LabOptions:
    options = replace(options, **settings)
    if not (options.delay >= 0 and 0 <= options.loss < 1):
        raise ValueError("delay is a time in seconds, and loss a share from 0 to below 1")
    if options.loss and options.transport == "tcp":
        raise ValueError("only datagrams can be made to get lost, so loss does not go with transport='tcp'")
    return options
