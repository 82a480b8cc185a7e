"""One link's datagrams in both directions: what to send when, and what the answers say."""

from collections import deque
from itertools import takewhile
from math import inf

from ....overlay.messages import Violation
from .carrier import ControlCarrier, DataCarrier
from .congestion import Congestion, Uplink
from .flight import Flight, Run
from .inbox import Inbox
from .loss import Tally
from .outbox import Outbox
from .sealing import Opener, Sealer
from .wire import MAX_BITS, NOTE, PLAIN_BYTES, PROBE, STAMPS_PER_SECOND, Note, Offer, unwrap

Burst = list[bytes]  # datagrams of one size

MAX_ANSWER_DELAY = 0.04
ANSWER_EVERY = 64  # datagrams
TELLINGS = 8  # notes that report each datagram
DEAD_SECONDS = 2.0


class Path:
    def __init__(self, own: Offer, inbox: Inbox, outbox: Outbox, uplink: Uplink) -> None:
        self.opener = Opener(own)
        self.sealer: Sealer | None = None
        self.congestion = Congestion(uplink)
        self.control: ControlCarrier | None = None
        self.data: DataCarrier | None = None
        self.works = False  # a probe of full size has been answered
        self.holes = 0  # probes lost from the middle of a burst, where a full queue does not take them
        self.probed = 0  # small probes that arrived
        self.followed = False  # the other end's messages go by UDP
        self.history = Tally()
        self.payload_bytes = 0  # of Data frames begun
        self.arrived_at = 0.0  # the newest datagram; the caller may know better than `receive`
        self._inbox, self._outbox = inbox, outbox
        self._timing = self.congestion.timing
        self._flight = Flight(self._timing)
        self._control_end = self._floor = 0  # as the other end reports them
        self._stamp: int | None = None
        self._read_at = 0.0
        self._told = deque([0], TELLINGS)
        self._answer_at = self._again_at = self._ask_at = inf
        self._control_since = self._data_since = inf  # waiting without progress

    def carry(self) -> None:
        self.control, self.data = ControlCarrier(self._outbox), DataCarrier(self._outbox, self.congestion)
        self.history = Tally()

    def stop(self) -> None:
        self.control = self.data = None
        self._flight.runs.clear()
        self.congestion.window.flight = 0
        self.congestion.end_turn()
        self.congestion.withdraw()
        self._ask_at = self._control_since = self._data_since = inf

    def is_dead(self, now: float) -> bool:
        limit = max(DEAD_SECONDS, 10 * self._timing.round_trip)
        return now - min(self._control_since, self._data_since) > limit

    def receive(self, datagrams: list[bytes], now: float) -> int | None:
        """Returns the position of the newest authentic datagram so far, if it is here. Raises Violation."""
        plains, newest = self.opener.open(datagrams)
        if newest is not None:
            self._read_at = self.arrived_at = now
        if pieces := [plain for plain in plains if plain[0] < PROBE]:
            many = self.opener.newest - self._told[-1] >= ANSWER_EVERY
            self._answer_at = min(self._answer_at, now if many else now + self._pause)
            self._inbox.add_pieces(pieces)
        if len(pieces) < len(plains):
            for plain in plains:
                if plain[0] >= NOTE:
                    self._on_note(Note.unpack(plain), newest is not None, now)
                elif plain[0] >= PROBE:
                    self._answer_at, self._again_at = now, now + MAX_ANSWER_DELAY
        return newest

    def probe(self, size: int, count: int, now: float) -> Burst:
        return self._seal([bytes([PROBE]).ljust(size, b"\0")] * count, now, probe=size)

    def poll(self, now: float) -> list[Burst]:
        if not self.sealer:
            return []
        bursts = []
        while self.control and self.control.has_news(self._control_end):
            bursts.append(self._note(now))
        if (
            now >= self._ask_at
            and now - self._data_since > 2 * self._timing.round_trip + 4 * MAX_ANSWER_DELAY
        ):
            self.congestion.withdraw()
        if self.data:
            self._send_pieces(self.data, bursts, now)
        if now >= min(self._answer_at, self._again_at, self._ask_at):
            bursts.append(self._note(now))
        return bursts

    def deadline(self, now: float) -> float:
        if not self.sealer:
            return inf
        due = min(self._answer_at, self._again_at, self._ask_at)
        if self.data and self.data.has_pieces(self._floor):
            return min(due, self.congestion.deadline(now))
        return due

    @property
    def _pause(self) -> float:
        return min(self._timing.round_trip / 3, MAX_ANSWER_DELAY)

    @property
    def _long_pause(self) -> float:
        """For what can ride with a later note."""
        return min(self._timing.round_trip * 0.6, 3 * MAX_ANSWER_DELAY)

    @property
    def _patience(self) -> float:
        return self._timing.round_trip + 2 * self._timing.spread + self._long_pause + MAX_ANSWER_DELAY

    @property
    def _waits(self) -> bool:
        return bool(
            self.data and (self._outbox.control or self._outbox.frames or self.congestion.window.flight)
        )

    def _seal(self, plains: list[bytes], now: float, probe: int = 0) -> Burst:
        assert self.sealer
        burst = self.sealer.seal(plains)
        self._flight.add(Run(self.sealer.next - 1, len(burst), now, self.congestion.calm(now), probe=probe))
        return burst

    def _send_pieces(self, data: DataCarrier, bursts: list[Burst], now: float) -> None:
        congestion = self.congestion
        while data.has_pieces(self._floor):
            if not (allowed := congestion.allowance(now, urgent=data.urgent)):
                return
            parcel, pieces = data.take(allowed)
            if parcel.turns == 1 and parcel.cut == parcel.owed + len(pieces):
                self.payload_bytes += len(parcel.frame)
            bursts.append(self._seal(pieces, now))
            self._flight.runs[-1].parcel = parcel
            congestion.on_sent(len(pieces), now)
            self._data_since = min(self._data_since, now)
            # A burst's lost tail shows only when something later arrives.
            self._ask_at = now + self._long_pause + self._pause
            if not parcel.owed and parcel.turns == 1:
                congestion.end_turn()
        congestion.end_turn()

    def _note(self, now: float) -> Burst:
        opener, inbox, outbox = self.opener, self._inbox, self._outbox
        bits = min(max(64, opener.newest - self._told[0]), MAX_BITS)
        self._told.append(opener.newest)
        note = Note(
            now >= self._ask_at,
            bool(self.data),
            opener.newest,
            int(self.arrived_at * STAMPS_PER_SECOND),
            int((now - self._read_at) * STAMPS_PER_SECOND),
            inbox.control_end,
            inbox.floor,
            opener.seen & (1 << bits) - 1,
            inbox.done,
        )
        self._answer_at = inf
        if now >= self._again_at or self.control:
            self._again_at = inf
        stretch = self.control.take(note.room, self._control_end) if self.control else None
        if stretch:
            note = note._replace(offset=stretch[0], control=outbox.stretch(*stretch))
            self._control_since = min(self._control_since, now)
        if self.control and self.control.is_recent(1 if self.congestion.window.loss.random < 0.15 else 2):
            self._again_at = now + self._long_pause
        if note.asks or (stretch and self._ask_at == inf):
            self._ask_at = now + (
                self._timing.round_trip / 2 + MAX_ANSWER_DELAY if note.asks else self._patience
            )
        burst = self._seal([note.pack()], now)
        self._flight.runs[-1].stretch = stretch
        return burst

    def _on_note(self, note: Note, newest: bool, now: float) -> None:
        if newest:
            self.followed = note.carrying
        if note.asks or note.control:
            self._answer_at = min(self._answer_at, now if note.asks else now + self._long_pause)
        if note.newest:
            self._on_report(note, now)
        if note.control:
            self._inbox.add_control(unwrap(note.offset, self._inbox.control_end), note.control)

    def _on_report(self, note: Note, now: float) -> None:
        outbox = self._outbox
        control_end, floor = (
            unwrap(note.control_end, outbox.control_end),
            unwrap(note.floor, outbox.next_number),
        )
        sent = self.sealer.next if self.sealer else 0
        if note.newest >= sent or control_end > outbox.control_end or floor > outbox.next_number:
            raise Violation("it acknowledged what was never sent")
        if (sent_at := self._flight.learn(note)) is not None and note.held < 0xFFFF:
            self._stamp = note.stamp if self._stamp is None else unwrap(note.stamp, self._stamp)
            round_trip = max(now - sent_at - note.held / STAMPS_PER_SECOND, 1e-4)
            self.congestion.on_timing(round_trip, self._stamp / STAMPS_PER_SECOND - sent_at, now)
        if control_end > self._control_end:
            self._control_end = control_end
            outbox.forget_control(control_end)
            self._control_since = now if self.control and outbox.control else inf
        self._floor = max(self._floor, floor)
        self._on_frames(floor, note.done)
        for run, arrived in self._flight.settle(now):
            self._on_settled(run, arrived, now)
        if not self._waits:
            self._ask_at = self._data_since = inf
        else:
            self._ask_at = self._next_question(now)
            if self.data and not self.data.open:
                self._data_since = inf

    def _next_question(self, now: float) -> float:
        patience = self._patience
        runs = self._flight.runs
        if runs and runs[-1].parcel:
            return min(self._ask_at, now + patience)
        return max(now + self._pause, (runs[0].sent_at if runs else now) + patience)

    def _on_frames(self, floor: int, done: int) -> None:
        top = floor + done.bit_length()
        for number in list(takewhile(top.__gt__, self._outbox.frames)):
            if number < floor or done >> number - floor & 1:
                self._outbox.forget_frame(number)
                if self.data:
                    self.data.finish(number)

    def _on_settled(self, run: Run, bits: int, now: float) -> None:
        sent, arrived = run.count, bits.bit_count()
        if run.probe:
            if run.probe == PLAIN_BYTES:
                self.works |= bool(arrived)
            elif arrived:
                span = bits.bit_length() - (bits & -bits).bit_length() + 1
                self.holes += span - arrived
                self.probed += arrived
                self.congestion.window.loss.recent.add(span, span - arrived)
                self.congestion.window.loss.calm.add(span, span - arrived)
            return
        if not self.data or not self.control:
            return
        if run.parcel:
            self.congestion.on_pieces(sent, sent - arrived, run.sent_at, run.calm, now)
            self.data.settle(run.parcel, sent, arrived)
            if arrived:
                self._data_since = now
        else:
            self.congestion.window.loss.recent.add(sent, sent - arrived, 500)
            if run.stretch:
                self.control.settle(run.stretch, bool(arrived))
        self.history.add(sent, sent - arrived, 4000)
