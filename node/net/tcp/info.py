"""What Linux tells of a TCP connection, and options that not every system has."""

import contextlib
import socket
import struct
import sys
from typing import NamedTuple

KEEPALIVE_SECONDS = 60  # a NAT forgets an idle connection
UNSENT_BYTES = 128 << 10  # more in the socket would only wait there, ahead of what is urgent
# Of `struct tcp_info`: total_retrans, bytes_acked, bytes_received, min_rtt, delivery_rate, busy_time, rwnd_limited
# and dsack_dups. An older kernel gives less, and the rest counts as zero.
_TCP_INFO = struct.Struct("=100xI16xQQ12xI8xQQQ32xI")
_NO_SAMPLE = (1 << 32) - 1


class TcpInfo(NamedTuple):
    losses: int = 0  # segments sent again, less those that the other end turned out to have
    acked_bytes: int = 0
    received_bytes: int = 0
    round_trip: float | None = None  # the shortest seen
    delivery_rate: int = 0
    busy_seconds: float = 0.0  # with data to send, and room for it at the other end


def tcp_info(connection: socket.socket) -> TcpInfo | None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, ValueError):
            packed = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            again, acked, received, least, rate, busy, held, needless = _TCP_INFO.unpack(
                packed.ljust(_TCP_INFO.size, b"\0")
            )
            round_trip = None if least in (0, _NO_SAMPLE) else least / 1e6
            return TcpInfo(again - needless, acked, received, round_trip, rate, (busy - held) / 1e6)
    return None


def configure(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    _set(connection, "TCP_NODELAY", 1)
    _set(connection, "TCP_KEEPALIVE" if sys.platform == "darwin" else "TCP_KEEPIDLE", KEEPALIVE_SECONDS)
    limit_unsent(connection, UNSENT_BYTES)


def limit_unsent(connection: socket.socket, size: int) -> None:
    _set(connection, "TCP_NOTSENT_LOWAT", size)


def _set(connection: socket.socket, option: str, value: int) -> None:
    with contextlib.suppress(OSError, AttributeError):
        connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
