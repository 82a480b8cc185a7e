"""HOST:PORT text, the listening socket, and the addresses that others are told."""

import errno
import ipaddress
import os
import re
import socket

from ..overlay.messages import MAX_ADDRESSES, Address
from .errors import ShiftcastError
from .text import printable

_ADDRESS = re.compile(
    r"(?:(?:\[(?P<bracketed>[0-9a-fA-F:.]+)\]|(?P<host>[\w.-]{0,253})):)?(?P<port>\d{1,5})", re.ASCII
)
_BRIDGES = ("docker", "br-", "virbr", "veth", "cni", "podman", "lxc")


def parse_address(text: str, default_host: str | None = "") -> Address:
    """`HOST:PORT`, `[IPV6]:PORT`, or a port alone. With `default_host=None`, it must be one to dial."""
    match = _ADDRESS.fullmatch(text.strip())
    if not match or int(match["port"]) > 65535:
        raise ValueError(
            f"'{printable(text, 80)}' is not HOST:PORT, such as 192.0.2.7:7000 or [2001:db8::7]:7000"
        )
    host, port = match["bracketed"] or match["host"] or default_host, int(match["port"])
    if host is None or (default_host is None and host in ("0.0.0.0", "::")):
        raise ValueError(f"'{printable(text, 80)}' names no host that another machine could dial")
    return host, port


def address_text(address: Address) -> str:
    host, port = address
    return printable(f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


def reason_for(error: OSError) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    known = error.errno and not isinstance(error, socket.gaierror)
    return printable(
        os.strerror(error.errno) if known and error.errno else error.strerror or str(error)
    ).lower()


def listen_on(address: Address) -> socket.socket:
    """With no host, every interface of both families (or of IPv4 alone, where there is no IPv6)."""
    host, port = address
    try:
        if host in ("", "::") and socket.has_dualstack_ipv6():
            return socket.create_server(
                ("::", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024
            )
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        family, _, _, _, where = min(found, key=lambda each: each[0] != socket.AF_INET)
        return socket.create_server(where, family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        reason = reason_for(error) if isinstance(error, OSError) else "not a host name"
        in_use = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        advice = "choose another port, or 0 for any" if in_use else "give an address of this machine"
        raise ShiftcastError(f"cannot listen on {address_text(address)}: {reason}; {advice}") from error


def reachable_at(listener: socket.socket) -> tuple[Address, ...]:
    """The listener's own address, or for a wildcard those of the interfaces, the likeliest first."""
    host, port = listener.getsockname()[:2]
    if host not in ("0.0.0.0", "::"):
        return ((host, port),)
    import ifaddr

    found: list[tuple[bool, bool, int, str]] = []
    for adapter in ifaddr.get_adapters():
        for each in adapter.ips:
            ip = ipaddress.ip_address(each.ip if isinstance(each.ip, str) else each.ip[0])
            if not ip.is_link_local and (ip.version == 4 or host == "::"):
                found.append(
                    (ip.is_loopback, str(adapter.nice_name).startswith(_BRIDGES), ip.version, str(ip))
                )
    hosts = [each[3] for each in sorted(found) if not each[0]] or [each[3] for each in sorted(found)[:1]]
    return tuple((each, port) for each in dict.fromkeys(hosts or ["127.0.0.1"]))[:MAX_ADDRESSES]
