"""Finds a swarm's peers on the local network, by mDNS.

An announcement is named by a keyed hash of its own addresses and port. A stranger learns nothing from the name,
and cannot make one that fits an address of their choosing, so only what a member announced is ever dialled.
"""

import asyncio
import contextlib
import hmac
import ipaddress
import socket
from collections.abc import AsyncIterator, Callable, Sequence

from blake3 import blake3
from zeroconf import DNSQuestionType, ServiceInfo, ServiceStateChange, Zeroconf
from zeroconf import Error as ZeroconfError
from zeroconf.asyncio import AsyncServiceBrowser, AsyncZeroconf

from ...overlay.wire.messages import MAX_ADDRESSES, Address
from .. import events
from ..text import printable, reason_for
from .addresses import local_ips

SERVICE = "_shiftcast._tcp.local."
TAG_BYTES = 16
ECHO_SECONDS = 5.0


Meet = Callable[[tuple[Address, ...]], None]


async def discover(
    secret: bytes, listening: Address, ready: asyncio.Event, meet: Meet, emit: events.Listener
) -> None:
    """Look for peers until cancelled, and announce this one once it is `ready`.

    If multicast does not work, warn once and leave the transfer to the ticket.
    """
    try:
        await _take_part(secret, listening, ready, meet)
    except (OSError, RuntimeError, ZeroconfError) as error:
        reason = reason_for(error) if isinstance(error, OSError) else printable(str(error) or repr(error))
        emit(events.Warned(f"cannot discover peers on the local network: {reason}"))
        await asyncio.Event().wait()


def announcement(secret: bytes, hosts: Sequence[str], port: int) -> ServiceInfo:
    tag = _tag(secret, hosts, port)
    return ServiceInfo(
        SERVICE,
        f"{tag}.{SERVICE}",
        port,
        properties={"v": "1"},
        server=f"{tag}.local.",  # in place of the machine's own name
        parsed_addresses=list(hosts),
    )


def vouched_for(secret: bytes, found: ServiceInfo) -> tuple[Address, ...]:
    """The announcement's addresses if a holder of the secret made it, and otherwise none."""
    hosts, port = found.parsed_addresses(), found.port
    if not port or len(hosts) > MAX_ADDRESSES:
        return ()
    expected = f"{_tag(secret, hosts, port)}.{SERVICE}"
    if not hmac.compare_digest(expected.encode(), found.key.encode(errors="replace")):
        return ()
    return tuple((host, port) for host in sorted(hosts, key=lambda host: (":" in host, host)))


def _tag(secret: bytes, hosts: Sequence[str], port: int) -> str:
    key = blake3(secret, derive_key_context="shiftcast 1 local discovery").digest()
    packed = sorted(ipaddress.ip_address(host).packed for host in hosts)
    message = port.to_bytes(2) + b"".join(bytes([len(each)]) + each for each in packed)
    return blake3(message, key=key).hexdigest(TAG_BYTES)


async def _take_part(secret: bytes, listening: Address, ready: asyncio.Event, meet: Meet) -> None:
    host, port = listening
    interfaces, hosts = await asyncio.to_thread(_local_addresses, host)
    own = announcement(secret, hosts, port)
    echoed = asyncio.Event()

    def on_change(zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange) -> None:
        # Only the cache is read: records that come later call this again, and no stranger causes a query.
        if name == own.name:
            echoed.set()
        elif state_change is not ServiceStateChange.Removed:
            with contextlib.suppress(ZeroconfError):  # a malformed name
                found = ServiceInfo(SERVICE, name)
                found.load_from_cache(zeroconf)
                if addresses := vouched_for(secret, found):
                    meet(addresses)

    async with (
        _responder(interfaces) as responder,
        # Multicast answers, because a unicast one reaches only one of the peers that share a machine.
        AsyncServiceBrowser(responder, SERVICE, [on_change], question_type=DNSQuestionType.QM),
    ):
        await ready.wait()
        # The name follows from an address and a port that are ours, so there is no clash to probe for.
        await (await responder.async_register_service(own, cooperating_responders=True))
        # zeroconf hides errors in sending, but a host hears its own multicast if that works at all.
        try:
            await asyncio.wait_for(echoed.wait(), ECHO_SECONDS)
        except TimeoutError:
            raise OSError("multicast is blocked; allow udp port 5353") from None
        await asyncio.Event().wait()


@contextlib.asynccontextmanager
async def _responder(interfaces: list[str]) -> AsyncIterator[Zeroconf]:
    service = AsyncZeroconf(interfaces)
    try:
        yield service.zeroconf
    finally:
        # One goodbye, where closing would spend a quarter of a second on three.
        if goodbye := service.zeroconf.generate_unregister_all_services():
            service.zeroconf.async_send(goodbye)
        await service.async_close()


def _local_addresses(listen_host: str) -> tuple[list[str], list[str]]:
    """The addresses to multicast from, one for each interface and family, and those to announce."""
    if listen_host not in ("", "0.0.0.0", "::"):
        found = socket.getaddrinfo(listen_host, 0, type=socket.SOCK_STREAM)
        host = str(min(found, key=lambda each: each[0] != socket.AF_INET)[4][0])  # as `listen_on` chooses
        return [host], [host]
    interfaces: dict[tuple[str, int], str] = {}
    hosts: list[str] = []
    for ip, name, _ in local_ips():
        # A link-local IPv6 address means nothing without its zone, which differs from host to host.
        if ip.is_loopback or (ip.version == 6 and (ip.is_link_local or listen_host == "0.0.0.0")):
            continue
        interfaces.setdefault((name, ip.version), str(ip))
        hosts.append(str(ip))
    if not hosts:
        raise OSError("this machine has no network address")
    hosts = sorted(dict.fromkeys(hosts), key=lambda host: ":" in host)
    return list(dict.fromkeys(interfaces.values())), hosts[:MAX_ADDRESSES]
