"""Settings that every kind of peer takes."""

import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from .text import parse_address

if TYPE_CHECKING:
    from ..overlay.wire.messages import Address

DEFAULT_TIMEOUT = 60.0
SLOWEST_UPLOAD = 1000
SLOWEST_MULTICAST = 50_000  # its beacons alone take up to 7,000 bytes a second
_TOKEN = re.compile(r"[A-Za-z0-9._~+/=-]{8,256}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The command line's peer options, under the same names. A bad value raises ValueError."""

    listen: str = ":0"
    advertise: tuple[str, ...] = ()
    upload_limit: float | None = None  # bytes a second
    timeout: float | None = None  # seconds without progress
    transport: Literal["auto", "tcp", "udp"] = "auto"
    discover: bool = False  # find the swarm's peers on the local network too
    http: str | None = None  # where to serve the page, the content and the metrics
    http_token: str | None = field(default=None, repr=False)
    site: str | None = None  # peers of one name share a fast network; round trips tell that otherwise

    def __post_init__(self) -> None:
        parse_address(self.listen)
        if self.advertise != () or self.site:
            self._check_hello()
        if self.upload_limit is not None and not self.upload_limit >= SLOWEST_UPLOAD:
            raise ValueError(f"an upload limit must be at least {SLOWEST_UPLOAD} bytes a second")
        if self.timeout is not None and not self.timeout > 0:
            raise ValueError("a timeout must be above zero")
        if self.transport not in ("auto", "tcp", "udp"):
            raise ValueError("the transport must be auto, tcp or udp")
        if self.http is not None:
            parse_address(self.http)
        if self.http_token is not None and not _TOKEN.fullmatch(self.http_token):
            raise ValueError("an HTTP token is 8 to 256 letters, digits or characters from ._~+/=-")

    def _check_hello(self) -> None:
        from ..overlay.wire.messages import MAX_ADDRESSES, MAX_NAME_LENGTH

        if isinstance(self.advertise, str) or len(self.advertise) > MAX_ADDRESSES:
            raise ValueError(f"advertise takes a tuple of at most {MAX_ADDRESSES} addresses")
        for address in self.advertise:
            parse_address(address, None)
        if self.site and not (len(self.site) <= MAX_NAME_LENGTH and self.site.isprintable()):
            raise ValueError(f"a site's name is at most {MAX_NAME_LENGTH} printable characters")


@dataclass(frozen=True, kw_only=True)
class Multicast:
    """A sender's `--multicast-group`, `--multicast-port` and `--multicast-ttl`. A bad value raises ValueError."""

    group: str | None = None  # by default, one that is drawn from the swarm's secret
    port: int | None = None
    ttl: int = 1

    def __post_init__(self) -> None:
        if self.group is not None and not _is_group(self.group):
            raise ValueError(
                "a multicast group is an address in 224.0.0.0/4 or ff00::/8, with no port or zone"
            )
        if self.port is not None and not (type(self.port) is int and 1 <= self.port <= 65535):
            raise ValueError("a multicast port must be from 1 to 65535")
        if not (type(self.ttl) is int and 1 <= self.ttl <= 255):
            raise ValueError("a multicast TTL must be from 1 to 255")


def _is_group(text: str) -> bool:
    try:
        return isinstance(text, str) and "%" not in text and ipaddress.ip_address(text).is_multicast
    except ValueError:
        return False


def check_multicast(multicast: bool | Multicast, options: Options | None) -> Multicast | None:
    if not isinstance(multicast, bool | Multicast):
        raise ValueError("multicast takes True, False or a Multicast")
    if multicast and options and (options.upload_limit or SLOWEST_MULTICAST) < SLOWEST_MULTICAST:
        raise ValueError(f"multicast needs an upload limit of at least {SLOWEST_MULTICAST} bytes a second")
    return Multicast() if multicast is True else multicast or None


@dataclass(frozen=True, kw_only=True)
class LabOptions(Options):
    """For the peers of `swarm` and of the pytest fixture: a network that is imitated inside each process."""

    neighbours: "tuple[Address, ...] | None" = None  # dial these and nobody else
    delay: float = 0.0  # seconds added to everything sent
    loss: float = 0.0  # share of datagrams dropped
    snapshots: bool = False  # report to a launcher that serves the page
    make_link: Callable[..., Any] | None = None  # in place of Link, given this peer's identity first


def with_lab_defaults(options: Options | None) -> LabOptions:
    return options if isinstance(options, LabOptions) else LabOptions(**vars(options or Options()))
