"""A link's frames over two ways, the TLS connection and the UDP path, and the choice between them."""

from collections.abc import Callable
from math import inf

from ....overlay.wire.messages import Violation
from . import wire
from .inbox import Inbox
from .outbox import Outbox
from .path import Path, Transmit
from .rate.pacing import PacingSchedule
from .sealing import LAST_NUMBER, Sealer, processor_rate
from .wire import DATAGRAM_BYTES, Buffer, Resume, Stretch, UdpOffer

FULL_PROBES = 3  # of full size; one answer shows that the path works
FIRST_PROBES, LATER_PROBES = 32, 64  # small ones in a burst. Later bursts look for slighter loss
TRIES = 8  # unanswered probings, after which UDP counts as blocked
RETRY_SECONDS = 4.0  # before UDP is tried again; it doubles with each failure
CLEAN_LOSS, CLEAN_DATAGRAMS = 0.002, 3000  # with less loss among so many, TCP does as well for less processor
HOPELESS_LOSS, HOPELESS_DATAGRAMS = 0.6, 1500  # with more, something on the way is throttling UDP
MAX_BACKLOG_BYTES = 24 << 20


class PathSelector:
    """Write `stream_output` to the TLS connection after `send` and `poll`. Inputs may raise Violation."""

    def __init__(
        self,
        own: UdpOffer,
        deliver: Callable[[Buffer], None],
        transmit: Transmit,
        uplink: PacingSchedule,
        *,
        prefer_udp: bool,
        unfragmented: bool = False,
    ) -> None:
        self.stream_output = [wire.encode(own)]
        self.offer: UdpOffer | None = None
        self._inbox, self._outbox = Inbox(deliver), Outbox()
        self.path = Path(own, self._inbox, self._outbox, uplink, transmit)
        self._prefer_udp = prefer_udp
        self._unfragmented = unfragmented  # or else a large probe would prove nothing
        self.tcp_rate = 0.0  # what TCP achieved when it last carried Data
        self._udp_rate = inf  # and UDP, as of its last return to TCP
        self._sent_before = 0  # payload bytes, in earlier spells on UDP
        self._lossy = self._followed = False
        self._probe_at = self._choose_at = inf
        self._tries = 0
        self._rest_until = -inf  # no new round of probes before this
        self._rest = 0.05
        self._failures = 0

    @property
    def on_udp(self) -> bool:
        return self.path.data is not None

    @property
    def writable(self) -> bool:
        """Of the UDP path. Frames wait for about a window at most."""
        data = self.path.data
        return not data or data.waiting_bytes < self.path.flow.window * DATAGRAM_BYTES

    @property
    def deadline(self) -> float:
        return min(self._probe_at, self._choose_at, self.path.deadline)

    @property
    def at_rest(self) -> bool:
        """On TCP with no wish to leave it, so sending calls for no poll."""
        return self.deadline == inf and not (self.path.data or self._lossy or self._prefer_udp)

    @property
    def drained(self) -> bool:
        """Nothing depends on UDP any more."""
        return not self.on_udp or not (self._outbox.control or self._outbox.frames)

    @property
    def _is_tcp_faster(self) -> bool:
        return (
            not self._prefer_udp
            and self.tcp_rate > 0
            and self.tcp_rate >= min(self._udp_rate, processor_rate())
        )

    def send(self, frame: bytes) -> None:
        outbox, data = self._outbox, self.path.data
        if not wire.is_data(frame):
            outbox.add_control(frame)
        elif data:
            data.add(outbox.add_data(frame), frame)
        else:
            outbox.add_data(frame)
        if not data:
            self.stream_output.append(frame)
            outbox.trim()

    def handle_frame(self, frame: Buffer, now: float) -> None:
        if not wire.is_link_frame(frame):
            self._inbox.add_streamed(frame)
            return
        match decoded := wire.decode(frame):
            case UdpOffer():
                if self.offer:  # a second key would start its nonces afresh
                    raise Violation("it offered a UDP path twice")
                self.offer, self.path.sealer = decoded, Sealer(decoded)
                self._choose_at = now
            case Resume():
                self._inbox.resume(decoded)
            case Stretch():
                self._inbox.add_control(*decoded)

    def suspect_loss(self, now: float) -> None:
        """Have a look at the UDP path. Each look makes the next one wait longer."""
        is_due = now >= self._rest_until and self._probe_at == inf
        if self.offer and is_due and not (self.on_udp or self._is_tcp_faster):
            self._probe_at = now
            self._tries = 0
            self._rest = min(self._rest * 2, 10.0)
            self._rest_until = now + self._rest

    def leave_udp(self) -> None:
        """For good."""
        self._fall_back(inf)

    def poll(self, now: float) -> None:
        path = self.path
        if path.sealer and path.sealer.next > LAST_NUMBER - (1 << 16):  # a nonce is never used twice
            self.leave_udp()
            path.sealer = None
        if len(self._outbox.control) + self._outbox.frame_bytes > MAX_BACKLOG_BYTES:
            raise Violation("it does not read what it asks for")
        self._choose(now)
        if now >= self._probe_at:
            self._probe(now)
        path.poll(now)

    def _choose(self, now: float) -> None:
        path = self.path
        self._lossy |= bool(path.holes) or (path.followed and not self._followed)
        is_left_alone = self._followed and not path.followed and path.payload_bytes == self._sent_before
        self._followed, path.holes, self._choose_at = path.followed, 0, inf
        if self.on_udp:
            history = path.history
            hopeless = history.sent > HOPELESS_DATAGRAMS and history.share > HOPELESS_LOSS
            if path.is_dead(now) or hopeless:
                self._failures += 1
                self._fall_back(now + RETRY_SECONDS * 2 ** min(self._failures - 1, 6))
            elif not self._prefer_udp and (is_left_alone or history.sent >= CLEAN_DATAGRAMS):
                rate = path.flow.rate * DATAGRAM_BYTES * (1 - history.share)
                if is_left_alone or history.share < CLEAN_LOSS or self.tcp_rate > rate:
                    self._udp_rate = self._udp_rate if is_left_alone else rate
                    self._fall_back(now + RETRY_SECONDS)
        elif self._is_tcp_faster:
            self._lossy = False
        elif self._lossy or self._prefer_udp:
            if path.works and self._rest_until < inf:
                self._probe_at = inf
                self._sent_before = path.payload_bytes
                path.start()
                if self._unfragmented:
                    path.probe(wire.LARGE_PLAIN_BYTES, FULL_PROBES, now)
            else:
                self.suspect_loss(now)

    def _fall_back(self, until: float) -> None:
        if self.on_udp:
            self.path.stop()
            self.stream_output += self._outbox.remains()
            self._outbox.trim()
        self.path.works = self._lossy = False
        self._rest_until, self._probe_at = until, inf

    def _probe(self, now: float) -> None:
        """A few of full size show that the path works; a burst of small ones shows whether it loses."""
        path = self.path
        if self._tries and path.works:
            self._probe_at = inf
            return
        if self._tries == TRIES:
            self._failures += 1
            self._fall_back(now + RETRY_SECONDS * 2 ** min(self._failures, 6))
            return
        self._tries += 1
        self._probe_at = now + 0.1 + 0.1 * self._tries
        if not path.works:
            path.probe(wire.PLAIN_BYTES, FULL_PROBES, now)
        if self._tries == 1 or not path.probed:
            path.probe(1, LATER_PROBES if path.probed else FIRST_PROBES, now)
        # The last datagram is in a range of its own, so that its loss cannot keep the others undecided.
        for _ in range(2):
            path.probe(1, 1, now)
