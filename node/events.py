"""The one stream of events behind the progress bar, `--json` and the library's `on_event`."""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from typing import Any, ClassVar


@dataclass(frozen=True)
class Traffic:
    """What one peer has moved so far. Bytes are payload bytes."""

    source_bytes: int = 0
    peer_bytes: int = 0
    uploaded_bytes: int = 0
    received_packets: int = 0
    recoded_packets: int = 0  # sent, that mix two or more
    useless_packets: int = 0
    other_site_bytes: int = 0  # of source_bytes and peer_bytes
    multicast_bytes: int = 0  # of source_bytes, or at a sender of uploaded_bytes
    relayed_packets: int = 0  # sent by a receiver or a relay, recoded or not
    # By compression: on what a receiver has fetched, or on one copy of what a sender has sent.
    saved_bytes: int = 0

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(*map(sum, zip(astuple(self), astuple(other), strict=True)))


@dataclass(frozen=True)
class Event:
    """Later releases may add kinds of event, and fields."""

    event: ClassVar[str]

    def as_dict(self) -> dict[str, Any]:
        import msgspec

        return {"event": self.event, **msgspec.to_builtins(self)}


@dataclass(frozen=True)
class Listening(Event):
    event = "listening"
    addresses: tuple[str, ...]


@dataclass(frozen=True)
class Http(Event):
    """With `--http`: where the page is. The URL carries the token if that was made up."""

    event = "http"
    url: str


@dataclass(frozen=True)
class Hashing(Event):
    """Reading the source, or checking what is already at the destination."""

    event = "hashing"
    done_bytes: int
    total_bytes: int


@dataclass(frozen=True)
class Resolved(Event):
    """At the sender: the commit that a URL of a hub stands for."""

    event = "resolved"
    url: str
    commit: str


@dataclass(frozen=True)
class TicketReady(Event):
    event = "ticket"
    ticket: str


@dataclass(frozen=True)
class NewVersion(Event):
    """A channel's sender has published this version, or another peer has begun to fetch it."""

    event = "version"
    version: int


@dataclass(frozen=True)
class Waiting(Event):
    """A sender's `command` is what receivers should run. It holds the ticket."""

    event = "waiting"
    message: str
    command: str = ""


@dataclass(frozen=True)
class Warned(Event):
    event = "warning"
    message: str


@dataclass(frozen=True)
class Progress(Event):
    """A receiver counts verified bytes and a sender those sent, up to the total. A stream has no total."""

    event = "progress"
    done_bytes: int
    total_bytes: int | None
    neighbours: int
    traffic: Traffic


@dataclass(frozen=True)
class Joined(Event):
    event = "joined"
    peer: str


@dataclass(frozen=True)
class Left(Event):
    event = "left"
    peer: str
    reason: str


@dataclass(frozen=True)
class Banned(Event):
    event = "banned"
    peer: str


@dataclass(frozen=True)
class Confirmed(Event):
    """At the sender: one more receiver has everything in place."""

    event = "confirmed"
    peer: str
    receivers: int
    name: str = ""
    address: str = ""


@dataclass(frozen=True)
class Reconfirmed(Event):
    """At the sender: a receiver has verified a copy that is counted already."""

    event = "reconfirmed"
    peer: str
    name: str
    address: str
    receivers: int


@dataclass(frozen=True)
class ReceiverProgress(Event):
    """At the sender: a receiver has joined, or is still at work. It gives its own host name and address."""

    event = "receiver_progress"
    peer: str
    name: str
    address: str
    done_bytes: int
    total_bytes: int | None


@dataclass(frozen=True)
class ReceiverFailed(Event):
    """At the sender: a receiver has given up, or has gone silent. A silent one may come back."""

    event = "receiver_failed"
    peer: str
    name: str
    address: str
    reason: str


@dataclass(frozen=True)
class Skipped(Event):
    """A live receiver has left out whole generations, and goes on after them."""

    event = "skipped"
    generations: int
    reason: str = ""


@dataclass(frozen=True)
class Complete(Event):
    """A receiver has verified everything and put it in place, or a sender's job is done."""

    event = "complete"
    paths: tuple[str, ...]
    total_bytes: int
    seconds: float
    traffic: Traffic
    fetched_bytes: int = 0  # at a receiver: the part of the total that was not there already
    version: int = 1  # its number in a channel
    removed_files: int = 0  # by --delete; links and empty folders count too


@dataclass(frozen=True)
class Planned(Event):
    """In a dry run: `action` is "add", "replace", "chmod" or "remove". Only `push` names a `host`."""

    event = "planned"
    action: str
    path: str
    host: str = ""


@dataclass(frozen=True)
class Previewed(Event):
    """A dry run's plan is complete, with this many of each action."""

    event = "previewed"
    counts: dict[str, int]
    host: str = ""


@dataclass(frozen=True)
class Summary(Event):
    """A peer's last event, however it ends."""

    event = "summary"
    traffic: Traffic


@dataclass(frozen=True)
class HostProgress(Event):
    """From `push`. `state` is a few words for people, such as "logging in" or "receiving"."""

    event = "host_progress"
    host: str
    state: str
    done_bytes: int
    total_bytes: int | None


@dataclass(frozen=True)
class HostDone(Event):
    """From `push`: the host has a verified copy. If it sees another host's very files, `shared_with` names that."""

    event = "host_done"
    host: str
    paths: tuple[str, ...]
    fetched_bytes: int
    seconds: float
    shared_with: str = ""
    removed_files: int = 0
    dry_run: bool = False  # it has only shown its plan
    saved_bytes: int = 0  # of those fetched, by compression


@dataclass(frozen=True)
class HostFailed(Event):
    event = "host_failed"
    host: str
    reason: str


@dataclass(frozen=True)
class Pushed(Event):
    """From `push`, at its end. `failed` has each failed host's cause, and `traffic` is this machine's."""

    event = "pushed"
    verified: tuple[str, ...]
    failed: dict[str, str]
    total_bytes: int
    seconds: float
    traffic: Traffic
    removed_files: int = 0  # on all hosts together


@dataclass(frozen=True)
class SwarmProgress(Event):
    """From `swarm`: verified bytes over all receivers, and by receiver."""

    event = "progress"
    done_bytes: int
    total_bytes: int
    peers: dict[str, int]


@dataclass(frozen=True)
class Killed(Event):
    """From `swarm`, under churn."""

    event = "killed"
    peer: str
    replacement: str


Listener = Callable[[Event], None]
