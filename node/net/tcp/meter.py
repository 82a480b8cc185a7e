"""What TCP is achieving on a link's connections together, from the system's own counts."""

import socket
from collections.abc import Iterable
from typing import NamedTuple

from .info import TcpInfo, tcp_info

SAMPLE_BYTES = 16 << 10  # less is control messages, which show no rate


class TcpSample(NamedTuple):
    """Rates are bytes a second, and 0 if nothing was sent."""

    losses: int
    rate: float  # over the time in which it had something to send, and the other end had room
    burst_rate: float  # of the latest flight alone, so a busy processor does not lower it
    busy_seconds: float  # of the busiest connection
    acked_bytes: int = 0


class TcpMeter:
    def __init__(self) -> None:
        self._last: dict[socket.socket, TcpInfo] = {}

    def sample(self, connections: Iterable[socket.socket]) -> TcpSample | None:
        """Since the last call. None where the system does not tell."""
        last, self._last = self._last, {each: info for each in connections if (info := tcp_info(each))}
        losses, rate, burst_rate, busiest, acked = 0, 0.0, 0.0, 0.0, 0
        for connection, info in self._last.items():
            before = last.get(connection, TcpInfo())
            losses += info.losses - before.losses
            if (sent := info.acked_bytes - before.acked_bytes) >= SAMPLE_BYTES:
                busy = info.busy_seconds - before.busy_seconds
                rate += sent / busy if busy > 0 else info.delivery_rate
                burst_rate, busiest, acked = burst_rate + info.delivery_rate, max(busiest, busy), acked + sent
        return TcpSample(losses, rate, burst_rate, busiest, acked) if self._last else None
