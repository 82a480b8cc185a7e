"""One link's datagrams in both directions: what to send when, and what the answers say."""

from collections import deque
from collections.abc import Callable
from itertools import groupby, takewhile
from math import inf
from operator import itemgetter

from ....overlay.wire.messages import Violation
from .fec import LARGE_PIECE_BYTES
from .inbox import Inbox
from .outbox import Outbox
from .packetizer import REPEAT_BYTES, ControlPacketizer, DataPacketizer
from .rate.constants import TICK_ROUND_TRIPS
from .rate.loss import LossCount
from .rate.pacing import PacingSchedule, PathShare
from .sealing import Opener, Sealer
from .sent_packets import SentPackets, SentRange
from .wire import (
    ACK,
    LARGE_PLAIN_BYTES,
    MAX_BITS,
    PLAIN_BYTES,
    PROBE,
    STAMPS_PER_SECOND,
    Ack,
    UdpOffer,
    control_room,
    unwrap,
)
from .writer import Burst

Transmit = Callable[[float, Burst], None]  # with the time at which they are to leave

MAX_ANSWER_SECONDS = 0.04  # an ack waits for more datagrams, since each ack costs processor at both ends
CONTROL_ANSWER_SECONDS = 0.25  # long, so that the answer rides with an ack that goes anyway
# So many datagrams are answered at once, anywhere or at a frame's end, to give a fast sender fresh samples.
ANSWER_DATAGRAMS, END_ANSWER_DATAGRAMS = 256, 32
PROMPT_DATAGRAMS = 512  # no answer waits for a frame's end while the other end looks for its rate
REPORTING_ACKS = 8  # each datagram is in so many, so that a lost ack does not look like lost data
DEAD_SECONDS = 2.0  # without progress, or ten round trips; then TCP takes over
ACTIVE_SECONDS = 1.0  # after its last frame, a path still has a say in the tick
_kind = itemgetter(0)


class Path:
    def __init__(
        self, own: UdpOffer, inbox: Inbox, outbox: Outbox, uplink: PacingSchedule, transmit: Transmit
    ) -> None:
        self.opener = Opener(own)
        self.sealer: Sealer | None = None
        self.flow = PathShare(uplink, self._send_pieces)
        self.control: ControlPacketizer | None = None
        self.data: DataPacketizer | None = None
        self.works = False  # a probe of full size has been answered
        self.holes = 0  # probes lost from the middle of a burst, where a full queue does not take them
        self.probed = 0  # small probes that arrived
        self.followed = False  # the other end's messages go by UDP
        self.history = LossCount()
        self.payload_bytes = 0  # of Data frames begun
        self.arrived_at = 0.0  # the newest datagram; the caller may know better than `receive`
        self._inbox, self._outbox, self._transmit = inbox, outbox, transmit
        self._sent_until = self._frame_at = self._acked_at = -inf
        self._insist = False  # the next ack is one that the other end waits for
        self._timing, self._tick = self.flow.timing, uplink.tick
        self._sent = SentPackets(self._timing)
        self._control_end = self._floor = 0  # as the other end reports them
        self._stamp: int | None = None
        self._read_at = 0.0
        self._reported = deque([0], REPORTING_ACKS)
        self._answer_at = self._ask_at = inf
        self._control_since = self._data_since = inf  # waiting without progress

    def start(self) -> None:
        self.control, self.data = ControlPacketizer(self._outbox), DataPacketizer(self._outbox, self.flow)
        self.history = LossCount()

    def stop(self) -> None:
        self.control = self.data = None
        self._sent.ranges.clear()
        self.flow.withdraw()
        self._ask_at = self._control_since = self._data_since = inf

    def is_dead(self, now: float) -> bool:
        limit = max(DEAD_SECONDS, 10 * self._timing.round_trip)
        return now - min(self._control_since, self._data_since) > limit

    def max_read_delay(self, now: float) -> float | None:
        """How long its datagrams may wait to be read. None without recent frames."""
        if now - self._frame_at > ACTIVE_SECONDS:
            return None
        return TICK_ROUND_TRIPS * self._timing.round_trip

    def receive(self, datagrams: list[bytes], now: float) -> int | None:
        """Returns the position of the newest authentic datagram so far, if it is here. Raises Violation."""
        plains, newest = self.opener.open(datagrams)
        if newest is not None:
            self._read_at = self.arrived_at = now
        for kind, group in groupby(plains, _kind):
            if kind < PROBE:
                ended = self._inbox.add_pieces(group) or self.opener.newest < PROMPT_DATAGRAMS
                unreported = self.opener.newest - self._reported[-1]
                many = unreported >= (END_ANSWER_DATAGRAMS if ended else ANSWER_DATAGRAMS)
                wait = 0 if many else self._answer_delay if ended else 2 * self._answer_delay
                self._answer_at, self._frame_at = min(self._answer_at, now + wait), now
            elif kind < ACK:
                self._answer_at, self._insist = now, True
            else:
                for plain in group:
                    self._on_ack(Ack.unpack(plain), newest is not None, now)
        return newest

    def probe(self, size: int, count: int, now: float) -> None:
        self._send([bytes([PROBE]).ljust(size, b"\0")] * count, now).probe = size

    def poll(self, now: float) -> None:
        """Sends the acks that are due, and waits for a turn on the uplink if there are pieces to send."""
        if not self.sealer:
            return
        while self.control and self.control.has_news(self._control_end):
            if self.control.pressing or not (hold := self._tick.hold):
                self._insist = True
            elif now < self._acked_at + hold:
                self._answer_at = min(self._answer_at, self._acked_at + hold)
                break
            self._send_ack(now)
        if now >= self.deadline:
            self._send_ack(now)
        if self.data and self.data.has_pieces(self._floor):
            self.flow.enqueue(first=self.data.urgent)

    @property
    def deadline(self) -> float:
        return min(self._answer_at, self._ask_at) if self.sealer else inf

    @property
    def _answer_delay(self) -> float:
        return min(self._timing.round_trip / 2, MAX_ANSWER_SECONDS)

    @property
    def _timeout(self) -> float:
        """For the answer to a piece."""
        return self._timing.round_trip + 2 * self._timing.spread + self._answer_delay + MAX_ANSWER_SECONDS

    def _send(self, plains: list[bytes], at: float, copies: int = 1) -> SentRange:
        """Datagrams must leave in the order of their numbers, or a gap would not show loss."""
        assert self.sealer
        burst, self._sent_until = self.sealer.seal(plains), max(at, self._sent_until)
        sent_range = SentRange(self.sealer.next - 1, len(burst), self._sent_until, copies=copies)
        self._sent.add(sent_range)
        self._transmit(sent_range.sent_at, burst * copies)
        return sent_range

    def _send_pieces(self, now: float, seconds: float) -> bool:
        flow, data, sealer = self.flow, self.data, self.sealer
        if not (sealer and data and data.has_pieces(self._floor) and (room := flow.room(seconds))):
            return False
        block, pieces = data.take(room)
        if block.turns == 1 and block.cut == block.owed + len(pieces):
            self.payload_bytes += len(block.frame)
            self._frame_at = now
        datagrams, earliest = sealer.seal(pieces), self._sent_until
        departure = flow.reserve(count := len(datagrams), len(datagrams[0]), now)
        self._sent_until = max(earliest, departure.time_of(count - 1))
        self._sent.add(SentRange(sealer.next - 1, count, self._sent_until, (block, departure)))
        self._data_since = min(self._data_since, departure.leaves_at)
        self._ask_at = self._sent_until + self._timeout  # a lost tail shows only when something later arrives
        for start in range(0, count, departure.burst):
            burst = datagrams[start : start + departure.burst]
            self._transmit(max(earliest, departure.time_of(start)), burst)
        if not block.owed and not data.urgent:
            flow.end_turn()
        return True

    def _send_ack(self, now: float) -> None:
        opener, inbox, outbox = self.opener, self._inbox, self._outbox
        bits = min(max(64, opener.newest - self._reported[0]), MAX_BITS)
        self._reported.append(opener.newest)
        seen, offset, control = opener.seen & (1 << bits) - 1, 0, b""
        room = control_room(seen, inbox.done)
        if stretch := self.control.take(room, self._control_end) if self.control else None:
            offset, control = stretch[0], outbox.stretch(*stretch)
            self._control_since = min(self._control_since, now)
        ack = Ack(
            now >= self._ask_at,
            bool(self.data),
            opener.newest,
            int(self.arrived_at * STAMPS_PER_SECOND),
            int((now - self._read_at) * STAMPS_PER_SECOND),
            inbox.control_end,
            inbox.floor,
            seen,
            inbox.done,
            offset,
            control,
        )
        if ack.asks:
            self._ask_at = now + self._timing.round_trip / 2 + MAX_ANSWER_SECONDS
        elif stretch:
            lazy = len(ack.control) <= REPEAT_BYTES
            self._ask_at = min(self._ask_at, now + self._timeout + lazy * CONTROL_ANSWER_SECONDS)
        # A second copy costs the other end next to nothing, and a lost ack would cost a round trip.
        # Under heavy loss both copies are lost often enough for a third to pay.
        repeated = (self._insist or ack.asks) and len(ack.control) <= REPEAT_BYTES
        copies = (2 if self.flow.recent_loss < 0.15 else 3) if repeated else 1
        self._answer_at, self._acked_at, self._insist = inf, now, False
        self._send([ack.pack()], now, copies).stretch = stretch

    def _on_ack(self, ack: Ack, newest: bool, now: float) -> None:
        if newest:
            self.followed = ack.carrying
        if ack.asks or len(ack.control) > REPEAT_BYTES:
            self._answer_at, self._insist = now, ack.asks
        elif ack.control:
            self._answer_at = min(self._answer_at, now + CONTROL_ANSWER_SECONDS)
        if ack.newest:
            self._on_report(ack, now)
        if ack.control:
            self._inbox.add_control(unwrap(ack.offset, self._inbox.control_end), ack.control)

    def _on_report(self, ack: Ack, now: float) -> None:
        outbox = self._outbox
        control_end = unwrap(ack.control_end, outbox.control_end)
        floor = unwrap(ack.floor, outbox.next_number)
        sent = self.sealer.next if self.sealer else 0
        if ack.newest >= sent or control_end > outbox.control_end or floor > outbox.next_number:
            raise Violation("it acknowledged what was never sent")
        flight, measured = self.flow.flight, False
        if (sent_range := self._sent.learn(ack)) and ack.held < 0xFFFF:
            self._stamp = ack.stamp if self._stamp is None else unwrap(ack.stamp, self._stamp)
            departure = sent_range.pieces[1] if sent_range.pieces else None
            index = departure.datagrams - 1 - (sent_range.last - ack.newest) if departure else 0
            sent_at = sent_range.sent_at
            if departure and index < departure.datagrams - 1:
                sent_at = departure.time_of(index)
            round_trip = max(now - sent_at - ack.held / STAMPS_PER_SECOND, 1e-4)
            depth = self._timing.measure(round_trip, self._stamp / STAMPS_PER_SECOND - sent_at, now)
            if departure:
                self.flow.on_delay(departure, index, depth, now)
                measured = True
        if control_end > self._control_end:
            self._control_end = control_end
            outbox.forget_control(control_end)
            self._control_since = now if self.control and outbox.control else inf
        self._floor = max(self._floor, floor)
        if outbox.frames:
            self._on_frames(floor, ack.done)
        for sent_range, arrived in self._sent.settle(now):
            self._on_settled(sent_range, arrived, now)
        if flight != self.flow.flight or measured:
            self.flow.update(now)
        if self.data and (outbox.control or outbox.frames or self.flow.flight):
            self._ask_at = max(now + self._answer_delay, self._next_question(now))
        else:
            self._ask_at = inf
        if not (self.data and self.data.open):
            self._data_since = inf

    def _next_question(self, now: float) -> float:
        ranges = self._sent.ranges
        if self.flow.flight:
            return next(each.sent_at for each in reversed(ranges) if each.pieces) + self._timeout
        lazy = len(self._outbox.control) <= REPEAT_BYTES
        return (ranges[0].sent_at if ranges else now) + self._timeout + lazy * CONTROL_ANSWER_SECONDS

    def _on_frames(self, floor: int, done: int) -> None:
        top = floor + done.bit_length()
        for number in list(takewhile(top.__gt__, self._outbox.frames)):
            if number < floor or done >> number - floor & 1:
                self._outbox.forget_frame(number)
                if self.data:
                    self.data.finish(number)

    def _on_settled(self, sent_range: SentRange, bits: int, now: float) -> None:
        sent, arrived = sent_range.count, bits.bit_count()
        if sent_range.probe:
            if sent_range.probe == PLAIN_BYTES:
                self.works |= bool(arrived)
            elif sent_range.probe == LARGE_PLAIN_BYTES:
                if arrived and self.data:
                    self.data.piece_bytes = LARGE_PIECE_BYTES
            elif arrived:
                span = bits.bit_length() - (bits & -bits).bit_length() + 1
                self.holes += span - arrived
                self.probed += arrived
                self.flow.on_probes(span, span - arrived)
            return
        if not self.data or not self.control:
            return
        if sent_range.pieces:
            block, departure = sent_range.pieces
            self.flow.on_settled(departure, sent, sent - arrived, now)
            self.data.settle(block, sent, arrived)
            if arrived:
                self._data_since = now
        elif sent_range.stretch:
            self.control.settle(sent_range.stretch, bool(arrived))
        if sent_range.copies == 1:
            self.history.add(sent, sent - arrived, 4000)
