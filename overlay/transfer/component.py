"""What the components of a peer have in common: the state that they share, and the calls that they take."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import Any

from ..actions import Action, Send
from ..layout import Layout
from ..wire.messages import Bye, Message, Notice
from .neighbour import Neighbour


@dataclass
class Counters:
    """Payloads only; headers and control messages are not counted."""

    from_source: int = 0  # bytes
    from_peers: int = 0
    from_other_sites: int = 0  # bytes, of those two
    packets: int = 0
    useless: int = 0
    polluted: int = 0  # generations that failed their hash
    by_multicast: int = 0  # bytes
    spoiled: int = 0  # generations that came by multicast and failed their hash

    def add_bytes(self, size: int, *, from_source: bool) -> None:
        if from_source:
            self.from_source += size
        else:
            self.from_peers += size


@dataclass(frozen=True)
class PeerContext:
    layout: Layout
    neighbours: dict[int, Neighbour]  # by link
    rng: Random
    authentic: Callable[[Notice], bool]  # checks the publisher's signature
    is_source: bool
    is_relay: bool
    drop: Callable[[Neighbour, Bye, float], None]  # closes the link, and calls every component's `leave`
    ban: Callable[[Iterable[bytes], int, float], None]  # these peers sent a wrong packet of that generation
    actions: list[Action] = field(default_factory=list)
    counters: Counters = field(default_factory=Counters)

    def send(self, neighbour: Neighbour, message: Message) -> None:
        self.actions.append(Send(neighbour.link, message))

    def broadcast(self, message: Message, skip: Neighbour | None = None) -> None:
        self.actions.extend(Send(link, message) for link, each in self.neighbours.items() if each is not skip)


class Component:
    """A scheduler, or any other job that a peer does over its links. It overrides the calls that it needs."""

    # For each class of message that it takes. A handler raises `Violation` to have the link dropped.
    handlers: dict[type, Callable[[Neighbour, Any, float], None]]
    deadline = inf  # when it must be polled, even if no input comes

    def join(self, neighbour: Neighbour, now: float) -> None:
        """The neighbour has been added to the context."""

    def leave(self, neighbour: Neighbour, now: float) -> None:
        """The neighbour has been removed from the context."""

    def tick(self, now: float) -> None:
        """Periodic work: called at least once a second."""

    def poll(self, now: float) -> None:
        """Called after every batch of inputs, so it must be cheap when there is nothing to do."""
