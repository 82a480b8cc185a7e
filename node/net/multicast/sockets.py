"""The group, the interface that leads to it, and a socket for each end."""

import contextlib
import errno
import ipaddress
import socket
import struct
import sys
from typing import NamedTuple

from blake3 import blake3

from ....overlay.wire.messages import LEAST_PIECE_BYTES
from ..addresses import IP, local_ips
from ..udp.writer import Where
from .blocks import PIECE_STEP
from .keys import OVERHEAD_BYTES

DEFAULT_PORT = 27182
ETHERNET_MTU = 1500  # larger frames may not reach every receiver
BUFFER_BYTES = 4 << 20
_SCOPES = {
    4: ipaddress.ip_network("239.192.0.0/14"),
    6: ipaddress.ip_network("ff15::8000:0/97"),
}  # RFC 2365, 3307
_HEADER_BYTES = {4: 20 + 8, 6: 40 + 8}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
# Linux's, which the socket module lacks.
_RECVERR = {4: (socket.IPPROTO_IP, 11), 6: (socket.IPPROTO_IPV6, 25)}
_MTU = {4: (socket.IPPROTO_IP, 14), 6: (socket.IPPROTO_IPV6, 24)}
_UDP_GRO = 104


class Interface(NamedTuple):
    address: IP
    number: int = 0  # IPv6 names an interface by its index

    def locate(self, host: object, port: int) -> Where:
        return (str(host), port) if self.address.version == 4 else (str(host), port, 0, self.number)


def group_for(secret: bytes, version: int) -> IP:
    scope = _SCOPES[version]
    drawn = blake3(secret, derive_key_context="shiftcast multicast group").digest(8)
    return scope[int.from_bytes(drawn) % scope.num_addresses]


def find_interface(local: IP, version: int) -> Interface:
    """The one that has the address `local`, by an address of that IP version. Raises OSError."""
    if local.version == version == 4:
        return Interface(local)
    found = local_ips()
    for own in (index for ip, _, index in found if ip == local):
        if fitting := [ip for ip, _, index in found if index == own and ip.version == version]:
            best = min(fitting, key=lambda each: (each != local, each.is_link_local))
            return Interface(best, own)
    raise OSError(errno.EADDRNOTAVAIL, f"the interface of {local} has no IPv{version} address")


def open_source(interface: Interface, port: int, ttl: int) -> socket.socket:
    """It takes feedback on the group's port if that is free, so that one rule in a firewall will do."""
    version = interface.address.version
    with contextlib.ExitStack() as undo:
        udp = undo.enter_context(socket.socket(_FAMILIES[version], socket.SOCK_DGRAM))
        _aim(udp, interface, ttl)
        try:
            udp.bind(interface.locate(interface.address, port))
        except OSError:
            udp.bind(interface.locate(interface.address, 0))
        with contextlib.suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
            if sys.platform == "linux":  # or a datagram that the interface's queue drops would count as sent
                udp.setsockopt(*_RECVERR[version], 1)
        udp.setblocking(False)
        undo.pop_all()
    return udp


def piece_bytes_for(interface: Interface, group: IP, port: int) -> int:
    mtu, version = ETHERNET_MTU, group.version
    if sys.platform == "linux":
        with contextlib.suppress(OSError), socket.socket(_FAMILIES[version], socket.SOCK_DGRAM) as probe:
            _aim(probe, interface, 1)
            probe.connect(interface.locate(group, port))  # which sends nothing
            mtu = min(mtu, probe.getsockopt(*_MTU[version]))
    return max(LEAST_PIECE_BYTES, (mtu - _HEADER_BYTES[version] - OVERHEAD_BYTES) // PIECE_STEP * PIECE_STEP)


def open_listener(interface: Interface, group: IP, port: int) -> socket.socket:
    with contextlib.ExitStack() as undo:
        udp = undo.enter_context(socket.socket(_FAMILIES[group.version], socket.SOCK_DGRAM))
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with contextlib.suppress(OSError):
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
            if sys.platform == "linux":  # a burst then stays in one piece, in the kernel and its buffer
                udp.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
        udp.bind(("", port) if sys.platform == "win32" else interface.locate(group, port))
        if group.version == 4:
            udp.setsockopt(
                socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group.packed + interface.address.packed
            )
        else:
            membership = group.packed + struct.pack("I", interface.number)
            udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)
        udp.setblocking(False)
        undo.pop_all()
    return udp


def open_answering(interface: Interface) -> socket.socket:
    """For a listener's feedback. Nothing is read from it."""
    udp = socket.socket(_FAMILIES[interface.address.version], socket.SOCK_DGRAM)
    udp.setblocking(False)
    return udp


def _aim(udp: socket.socket, interface: Interface, ttl: int) -> None:
    if interface.address.version == 4:
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface.address.packed)
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
    else:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface.number)
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
