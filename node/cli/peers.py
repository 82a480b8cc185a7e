"""The options of the commands that run a peer. A command gets them as one `Options`, and one `Multicast`."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from click import Choice

from .params import MONITORING, MULTICAST, NETWORK, RATE, SECONDS, checked, json_option, option

if TYPE_CHECKING:
    from ..options import Multicast, Options

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

_PEER_OPTIONS = {
    "listen": option(
        "--listen",
        metavar="HOST:PORT",
        default=":0",
        group=NETWORK,
        help="Where to accept peers. [default: everywhere, any port]",
    ),
    "advertise": option(
        "--advertise",
        metavar="HOST:PORT",
        multiple=True,
        group=NETWORK,
        help="The address to tell others, if it differs.",
    ),
    "upload_limit": option(
        "--upload-limit", type=RATE, group=NETWORK, help="Cap each upload, such as 4MB, 500KiB/s or 20mbit."
    ),
    "timeout": option("--timeout", type=SECONDS, help="Give up after this long without progress."),
    "transport": option(
        "--transport",
        type=Choice(["auto", "tcp", "udp"]),
        default="auto",
        group=NETWORK,
        help="auto moves lossy links to coded UDP.",
    ),
    "discover": option(
        "--discover", is_flag=True, group=NETWORK, help="Also find peers on the local network, by mDNS."
    ),
    "site": option(
        "--site",
        metavar="NAME",
        group=NETWORK,
        help="This peer's rack, zone or office, where round trips cannot tell.",
    ),
    "http": option(
        "--http",
        metavar="[HOST:]PORT",
        group=MONITORING,
        help="Serve a live page, the content and metrics. A bare port is loopback.",
    ),
    "http_token": option(
        "--http-token",
        metavar="TOKEN",
        group=MONITORING,
        help="What --http asks of clients. [default: a random one, off loopback]",
    ),
}
_MULTICAST_OPTIONS = (
    option(
        "--multicast", is_flag=True, group=MULTICAST, help="Send one copy to all receivers on this network."
    ),
    option(
        "--multicast-group",
        metavar="ADDRESS",
        group=MULTICAST,
        help="An IPv4 or IPv6 group. [default: one drawn from the swarm's secret]",
    ),
    option(
        "--multicast-port", type=int, metavar="PORT", group=MULTICAST, help="Its UDP port. [default: 27182]"
    ),
    option(
        "--multicast-ttl",
        type=int,
        metavar="N",
        group=MULTICAST,
        help="More than 1 crosses routers that forward multicast. [default: 1]",
    ),
)


def take_options(values: dict[str, Any]) -> "Options":
    """Out of a command's parsed values."""
    from ..options import Options

    return checked(lambda: Options(**{name: values.pop(name) for name in _PEER_OPTIONS if name in values}))


def _take_multicast(values: dict[str, Any]) -> "Multicast | bool":
    """Any of its options turns it on."""
    from ..options import Multicast, check_multicast

    fields = {name: values.pop(f"multicast_{name}") for name in ("group", "port", "ttl")}
    given = {name: value for name, value in fields.items() if value is not None}
    flag, options = values["multicast"], values["options"]
    return checked(lambda: check_multicast(Multicast(**given) if given else flag, options)) or False


def _bundle(name: str, take: Callable[[dict[str, Any]], object], *options: Decorator) -> Decorator:
    """Adds the options to a command, which gets what `take` makes of them as its argument `name`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def bundled(**values: Any) -> None:
            values[name] = take(values)
            command(**values)

        for add in reversed(options):
            add(bundled)
        return bundled

    return decorate


def some_peer_options(*names: str) -> Decorator:
    """With --json."""
    return _bundle("options", take_options, *(_PEER_OPTIONS[name] for name in names), json_option)


peer_options = some_peer_options(*_PEER_OPTIONS)
multicast_options = _bundle("multicast", _take_multicast, *_MULTICAST_OPTIONS)  # goes below `peer_options`
