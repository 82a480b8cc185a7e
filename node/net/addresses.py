"""The listening socket, and the addresses that others are told."""

import errno
import functools
import ipaddress
import socket
from importlib import import_module
from types import ModuleType
from typing import Any

from ...overlay.wire.messages import MAX_ADDRESSES, Address
from ..errors import ShiftcastError
from ..text import address_text, reason_for

_BRIDGES = ("docker", "br-", "virbr", "veth", "cni", "podman", "lxc")

IP = ipaddress.IPv4Address | ipaddress.IPv6Address


def parse_ip(host: str) -> IP:
    address = ipaddress.ip_address(host.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address


@functools.cache
def _import_ifaddr() -> ModuleType:
    """It would run ldconfig to find the C library, which the process has loaded already."""
    import ctypes.util

    find = ctypes.util.find_library
    ctypes.util.find_library = lambda name: None if name == "c" else find(name)
    try:
        return import_module("ifaddr")
    finally:
        ctypes.util.find_library = find


def local_ips() -> list[tuple[IP, str, int]]:
    """This machine's, each with its interface's name and index."""
    ifaddr = _import_ifaddr()
    return [
        (parse_ip(each.ip if isinstance(each.ip, str) else each.ip[0]), adapter.nice_name, adapter.index or 0)
        for adapter in ifaddr.get_adapters()
        for each in adapter.ips
    ]


def literal(host: str, port: int) -> list[tuple[Any, ...]]:
    """What `getaddrinfo` gives if the host is an IP address, which needs no look-up and no IDNA codec."""
    try:
        return [
            *socket.getaddrinfo(host.encode(), port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
        ]
    except (socket.gaierror, UnicodeError):
        return []


def listen_on(address: Address) -> socket.socket:
    """With no host, every interface of both families (or of IPv4 alone, where there is no IPv6)."""
    host, port = address
    try:
        if host in ("", "::") and socket.has_dualstack_ipv6():
            return socket.create_server(
                ("::", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024
            )
        found = literal(host or "0.0.0.0", port) or socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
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
    found = sorted(
        (ip.is_loopback, name.startswith(_BRIDGES), ip.version, str(ip))
        for ip, name, _ in local_ips()
        if not ip.is_link_local and (ip.version == 4 or host == "::")
    )
    hosts = [each[3] for each in found if not each[0]] or [each[3] for each in found[:1]]
    return tuple((each, port) for each in dict.fromkeys(hosts or ["127.0.0.1"]))[:MAX_ADDRESSES]
