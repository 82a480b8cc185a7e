"""UDP paths on a seeded virtual network, with a virtual clock."""

import heapq
import random
from itertools import count
from math import inf

from shiftcast.node.net.udp.rate.pacing import PacingSchedule as Shared
from shiftcast.node.net.udp.selector import PathSelector
from shiftcast.node.net.udp.wire import VERSION, UdpOffer
from shiftcast.overlay.wire import messages as m


class Network:
    def __init__(self, seed=0):
        self.now = 100.0
        self.rng = random.Random(seed)
        self._events = []
        self._order = count()

    def at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def run(self, seconds, until=lambda: False):
        """True if `until` came to hold in time."""
        end = self.now + seconds
        while self._events and self._events[0][0] <= end and not until():
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        if not until():
            self.now = end
        return bool(until())

    @property
    def asleep(self):
        return not self._events

    def pair(self, out, back, prefer_udp=True):
        one, other = End(self, out, prefer_udp), End(self, back, prefer_udp)
        one.other, other.other = other, one
        one.poll()
        other.poll()
        return one, other


class Uplink:
    """A drop-tail queue, then delay, jitter and random loss."""

    def __init__(self, network, mbit=20, delay=0.05, loss=0.0, queue=0.06, jitter=0.0):
        self.network, self.rate = network, mbit * 125_000
        self.delay, self.loss, self.queue, self.jitter = delay, loss, queue, jitter
        self.mtu = 1280
        self.offered = self.overflowed = self.bytes = 0
        self.shared = Shared()
        self._free_at = 0.0
        self.tick = max(0.002, delay / 2)
        self._serving = False

    def serve(self):
        self.shared.serve(self.network.now, 1.4 * self.tick + 0.008)
        if self.shared.waiting and not self._serving:
            self._serving = True
            self.network.at(self.network.now + self.tick, self._serve_again)

    def _serve_again(self):
        self._serving = False
        self.serve()

    def carry(self, size, action, *arguments):
        network = self.network
        self.offered += 1
        if self._free_at - network.now > self.queue:
            self.overflowed += 1
        elif size <= self.mtu:
            self.bytes += size
            self._free_at = max(self._free_at, network.now) + size / self.rate
            if network.rng.random() >= self.loss:
                network.at(
                    self._free_at + self.delay + network.rng.random() * self.jitter, action, *arguments
                )


class End:
    """One end of a link. Its TLS connection is reliable and takes `stream_delay`."""

    def __init__(self, network, uplink, prefer_udp):
        self.network, self.uplink = network, uplink
        self.own = UdpOffer(VERSION, 1, network.rng.randbytes(4), network.rng.randbytes(32))
        self.selector = PathSelector(
            self.own, self._deliver, self._transmit, uplink.shared, prefer_udp=prefer_udp, unfragmented=True
        )
        self.stream_delay = uplink.delay
        self.sent, self.received, self.datagrams = [], [], []
        self.on_message = self.on_poll = lambda *_: None
        self._stream_at = 0.0
        self._poll_at = inf

    def send(self, message):
        self.sent.append(message)
        self.selector.send(m.encode(message))
        self._wake(self.network.now)

    def poll(self):
        network = self.network
        self.selector.poll(network.now)
        self.on_poll()
        self.selector.poll(network.now)
        self._stream_at = max(self._stream_at, network.now + self.stream_delay)
        for frame in self.selector.stream_output:
            network.at(self._stream_at, self.other.on_frame, frame)
        self.selector.stream_output.clear()
        self._poll_at = inf
        self.uplink.serve()
        self._wake(max(self.selector.deadline, network.now + self.uplink.tick))

    def _transmit(self, at, burst):
        self.datagrams += burst
        for datagram in burst:
            self.network.at(at, self.uplink.carry, len(datagram) + 48, self.other.on_datagram, datagram)
        self._wake(max(self.selector.deadline, self.network.now + self.uplink.tick))

    def on_frame(self, frame):
        known = self.selector.offer
        self.selector.handle_frame(frame, self.network.now)
        if not known:
            self.selector.suspect_loss(self.network.now)
            self._wake(self.network.now)

    def on_datagram(self, datagram):
        if self.selector.path.receive([datagram], now := self.network.now) is not None:
            self._wake(now + self.uplink.tick)

    def flood(self, size=65536):
        """Send Data for as long as the UDP path takes it."""

        def fill():
            while self.selector.on_udp and self.selector.writable:
                self.selector.send(m.encode(m.Data(0, 0, b"k", bytes(size))))

        self.on_poll = fill

    @property
    def received_bytes(self):
        return sum(len(each.payload) for each in self.received if isinstance(each, m.Data))

    def _deliver(self, frame):
        self.received.append(message := m.decode(frame))
        self.on_message(message)

    def _wake(self, when):
        if when < self._poll_at:
            self._poll_at = when
            self.network.at(when, lambda: self._poll_at == when and self.poll())


class Cubic:
    """A bulk TCP flow's window (RFC 9438), told of each segment's fate a round trip later."""

    def __init__(self, network, uplink):
        self.network, self.uplink = network, uplink
        self.received_bytes = self._sent = 0
        self._window, self._peak, self._reno, self._lost_at = 10.0, None, 0.0, 0.0
        self._fill()

    def _fill(self):
        network, uplink = self.network, self.uplink
        while self._sent < self._window:
            self._sent += 1
            before = uplink.overflowed
            uplink.carry(
                1280,
                lambda: network.at(network.now + uplink.delay + network.rng.random() / 200, self._arrived),
            )
            if uplink.overflowed > before:
                network.at(network.now + 2 * uplink.delay + uplink.queue, self._lost, network.now)

    def _arrived(self):
        self._sent -= 1
        self.received_bytes += 1200
        if self._peak is None:
            self._window += 1
        else:
            since = self.network.now - self._lost_at - (self._peak * 0.3 / 0.4) ** (1 / 3)
            self._reno += 0.53 / self._window
            self._window = max(self._reno, min(0.4 * since**3 + self._peak, self._window + 0.5))
        self._fill()

    def _lost(self, sent_at):
        self._sent -= 1
        if sent_at > self._lost_at:
            self._peak, self._lost_at = self._window, self.network.now
            self._window = self._reno = max(2.0, 0.7 * self._window)
        self._fill()
