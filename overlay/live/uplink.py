"""How many stripes this peer's uplink can carry, judged from its children's receipts.

A push's delay is its time on the way, less half a round trip. Bytes over the time in which some push was delayed are
a lower bound on the capacity, and the capacity itself once a queue stands on every link. A queue on one link alone
is that child's trouble. A busy processor only ever adds delay, so the best of the recent measurements counts.
"""

from collections import deque
from math import inf

from ..actions import Action, Forward
from ..wire.messages import Push, Receipt
from .partner import Partner, Urgency
from .stripes import NEEDED
from .window import Window

RECEIPT_SECONDS = 0.45  # the longest that one is held
RECENT_SECONDS = 0.6  # for which a delay counts; a little longer than between two receipts
MEASURE_SECONDS, BEST_OF_SECONDS = 1.0, 8.0  # one measurement, and the time over which the best counts
CLOCK_DRIFT_RATIO = 1e-3  # far more than two real clocks differ
# A queue stands once it has been so long for such a time, or longer for a shorter time. A burst does not.
STANDING_QUEUE_SECONDS, STANDING_SECONDS = 0.15, 1.5
PROVING_SECONDS = 2.0  # without a queue, before one more child; a sparse stream gives no measurement to go by
FIRST_HOLD_SECONDS, LONGEST_HOLD_SECONDS = 10.0, 120.0  # a limit is believed, since each probe causes a queue
EASY_SHARE, FULL_SHARE = 0.6, 0.93  # of the capacity; the rest is for bursts, and for headers
MOST_EASY_CHILDREN, MOST_CHILDREN = 16, 256  # each costs processor time, however fast the uplink
# Even a short queue adds up over the hops, so a child beyond the usual that causes one must look elsewhere.
STRAINED_QUEUE_SECONDS, STRAINED_SECONDS = 0.045, 20.0
PRESSED_QUEUE_SECONDS = 0.35  # then children with notice go without
OVERLOAD_QUEUE_SECONDS = 0.5  # where the queue settles when generations must be dropped
THIN_FROM_SECONDS, THIN_UNTIL_SECONDS = 1.5, 2.5  # delay to a slow child: from every generation to none
DEAD_SECONDS = 1.5  # without a word, beyond the time for a receipt; then a child's slot is freed
LEAST_SHARE = 0.1  # of the generations are always sent, or nothing could be measured
MAX_FLIGHT_BYTES, MAX_FLIGHT_PUSHES = 12 << 20, 1024  # what a child that sends no receipts can make us hold
# A repair delays every child, so it joins only a short queue, or a longer one as its generation grows old.
REPAIR_QUEUE_SECONDS, LONGEST_REPAIR_QUEUE_SECONDS = 0.06, 0.45
REPAIR_QUEUE_GAIN = 0.1  # seconds for each second waited
LEAST_SPARE_STRIPES, FULL_REPAIR_SECONDS = 0.7, 1.5  # with less to spare, a repair must have waited so long
_GOLDEN = 0.6180339887


class _Flow:
    def __init__(self, partner: Partner) -> None:
        self.partner = partner
        self.serial = self.flight_bytes = 0
        self.flight: dict[int, tuple[float, int]] = {}  # serial -> when it was sent, and its size
        self.delays: deque[tuple[float, float]] = deque(maxlen=64)  # when it was learnt, and the delay
        self.offset, self.offset_at = inf, 0.0  # our clock less the child's, with the quickest way back

    def overdue(self, now: float) -> float:
        oldest = next(iter(self.flight.values()), (inf, 0))[0]
        return now - oldest - self.partner.round_trip - RECEIPT_SECONDS

    def delay(self, now: float) -> float | None:
        """The queue that even the luckiest recent push met. None for an idle link."""
        delays, overdue = self.delays, self.overdue(now)
        while delays and delays[0][0] < now - RECENT_SECONDS:
            delays.popleft()
        if delays:
            return max(overdue, min([delay for _, delay in delays]))
        return overdue if overdue > 0 else None


class UploadSlots:
    """`assumed` is how many children to take before anything has been measured."""

    def __init__(self, window: Window, actions: list[Action], assumed: int, *, source: bool) -> None:
        self.queue = 0.0  # seconds, on every link
        self.share = 1.0  # of the generations that there is room to send
        self.is_limited = False  # the capacity has been reached lately, so it is known and not merely a bound
        self.slots = [0] * Urgency.NONE  # how many children there may be, counting one of each urgency
        self._window = window
        self._actions = actions
        self._assumed = assumed
        self._source = source
        self._flows: dict[int, _Flow] = {}
        self._passed: list[tuple[float, float, int]] = []  # sent, left the uplink, size
        self._rates: deque[tuple[float, float]] = deque()  # when it was measured, and bytes a second
        self._capacity = 0.0
        self._limited_until = self._drained_since = self._free_at = -inf
        self._queued_since = inf
        self._hold = FIRST_HOLD_SECONDS / 2
        self._children = self._proven = 0
        self._strained: tuple[int, float] | None = None  # at so many children, until when
        self._count_slots()

    @property
    def is_drained(self) -> bool:
        return self.queue < STANDING_QUEUE_SECONDS

    @property
    def is_tight(self) -> bool:
        """More children than the `NEEDED` slots are known to cause a queue."""
        return self.is_limited or self._strained is not None

    def is_dead(self, partner: Partner, now: float) -> bool:
        flow = self._flows.get(partner.link)
        return bool(flow and min(flow.overdue(now), now - partner.neighbour.heard_at) > DEAD_SECONDS)

    def admits(self, partner: Partner, generation: int, now: float) -> bool:
        """All peers drop generations in the same order, so that what gets through is whole."""
        share = self.share
        if flow := self._flows.get(partner.link):
            if flow.flight_bytes > MAX_FLIGHT_BYTES or len(flow.flight) >= MAX_FLIGHT_PUSHES:
                return False
            share = min(
                share, (THIN_UNTIL_SECONDS - flow.overdue(now)) / (THIN_UNTIL_SECONDS - THIN_FROM_SECONDS)
            )
        return generation * _GOLDEN % 1 < share

    def is_pressed(self, now: float) -> bool:
        """Only the children that are to stay can be fed."""
        return max(self.queue, self._free_at - now) > PRESSED_QUEUE_SECONDS

    def has_room(self, now: float, waited: float) -> bool:
        """For a repair. Receipts lag, so what has just been sent counts too."""
        queue = max(self.queue - REPAIR_QUEUE_SECONDS, self._free_at - now)
        if 0 < self._capacity < (self._children + LEAST_SPARE_STRIPES) * self._window.stripe_rate:
            waited -= FULL_REPAIR_SECONDS  # the queue would stay, and delay all who are below
        return queue < min(REPAIR_QUEUE_SECONDS + REPAIR_QUEUE_GAIN * waited, LONGEST_REPAIR_QUEUE_SECONDS)

    def send(self, partner: Partner, push: Push, now: float, *, measured: bool) -> None:
        if measured:
            if not (flow := self._flows.get(partner.link)):
                flow = self._flows[partner.link] = _Flow(partner)
            size = len(push.payload)
            flow.serial += 1
            flow.flight[flow.serial] = now, size
            flow.flight_bytes += size
            guess = (
                0 if self.is_limited else (max(self._assumed, self._proven) + 1) * self._window.stripe_rate
            )
            self._free_at = max(self._free_at, now) + size / (max(self._capacity, guess) or inf)
            push = Push(flow.serial, *push[1:])
        self._actions.append(Forward(partner.link, push))

    def on_receipt(self, partner: Partner, receipt: Receipt, now: float) -> None:
        """The child's clock is used, so that a queue on the way back does not count as ours."""
        if not (flow := self._flows.get(partner.link)):
            return
        clock = receipt.clock / 1000
        flow.offset = min(flow.offset + CLOCK_DRIFT_RATIO * abs(now - flow.offset_at), now - clock)
        flow.offset_at, made_at = now, clock + flow.offset
        for serial, held_ms in zip(receipt.arrivals[::2], receipt.arrivals[1::2], strict=False):
            if serial in flow.flight:
                sent_at, size = flow.flight.pop(serial)
                flow.flight_bytes -= size
                delay = max(0.001, made_at - held_ms / 1000 - sent_at - partner.round_trip)
                flow.delays.append((now, delay))
                self._passed.append((sent_at, sent_at + delay, size))

    def leave(self, partner: Partner) -> None:
        self._flows.pop(partner.link, None)

    def review(self, children: int, now: float) -> None:
        flows = [flow for flow in self._flows.values() if flow.flight or flow.delays]
        # A link with no receipts may lead to a dead peer, and says nothing of the uplink.
        busy = [(delay, flow) for flow in flows if (delay := flow.delay(now)) is not None and flow.delays]
        self.queue = min((delay for delay, _ in busy), default=0.0)
        self._queued_since = inf if self.is_drained else min(self._queued_since, now)
        lag = RECEIPT_SECONDS + max((flow.partner.round_trip for _, flow in busy), default=0.0)
        self._estimate(self._measure(now - lag), now)
        if children != self._children or not self.is_drained or not busy:
            self._children, self._drained_since = children, now
        elif now - self._drained_since > PROVING_SECONDS and not self.is_limited:
            self._proven = children
            self._assumed = max(self._assumed, min(children, NEEDED))
        if self.queue > STRAINED_QUEUE_SECONDS and children > self.slots[Urgency.BETTER]:
            self._strained = children, now + STRAINED_SECONDS
        elif self._strained and now > self._strained[1]:
            self._strained = None
        load = children * self._window.stripe_rate
        self.share = 1.0
        if self.is_limited and load > self._capacity:
            self.share = min(
                1.0, max(LEAST_SHARE, self._capacity / load * (1 + OVERLOAD_QUEUE_SECONDS - self.queue))
            )
        # The estimate of what waits must not run away from the receipts.
        unheard = RECEIPT_SECONDS * (0.5 if self.is_drained else 2)
        self._free_at = min(self._free_at, now + self.queue + unheard)
        self._count_slots()

    def _estimate(self, rate: float, now: float) -> None:
        rates, stood = self._rates, now - self._queued_since
        stands = rate and self.queue * stood >= STANDING_QUEUE_SECONDS * STANDING_SECONDS
        if rate:
            rates.append((now, rate))
            while rates[0][0] < now - BEST_OF_SECONDS:
                rates.popleft()
            best = max([each for _, each in rates])
            self._capacity = best if stands or not self.is_limited else max(best, self._capacity)
        if stands:
            if not self.is_limited:
                self._hold = min(2 * self._hold, LONGEST_HOLD_SECONDS)
            self._limited_until = now + self._hold
        self.is_limited = now < self._limited_until

    def _count_slots(self) -> None:
        rate = self._window.stripe_rate
        stripes = self._capacity / rate if rate else 0.0
        easy = min(int(EASY_SHARE * stripes), MOST_EASY_CHILDREN)
        full = min(int(FULL_SHARE * stripes), MOST_CHILDREN)
        if self.is_limited:
            # When the whole swarm is short, all go on with fewer generations.
            least = NEEDED * self._source
            better, most = max(min(full, NEEDED), easy, least), max(full, NEEDED * (full > 0), least)
            self.slots = [easy, better, max(full, least), most]
            self._assumed, self._proven = min(NEEDED, better), 0  # then one child at a time
        else:
            better = max(self._assumed, easy)
            needed = max(self._assumed + (not self._source and self._assumed > 0), full, better)
            needed = max(better, min(needed, self._strained[0] - 1)) if self._strained else needed
            most = max(needed, self._proven) * 9 // 8 + 1 if rate else MOST_CHILDREN
            most = needed if self._strained and self._source else most  # its queue delays everybody
            self.slots = [easy, better, needed, min(most, MOST_CHILDREN)]

    def _measure(self, until: float) -> float:
        """Bytes a second while the uplink was busy; 0 if too little left it."""
        since = until - MEASURE_SECONDS
        self._passed = [each for each in self._passed if each[1] > since]
        total, count, busy, reached = 0.0, 0, 0.0, since
        for sent_at, left_at, size in sorted(self._passed):
            if left_at <= until:
                total, count = total + size, count + 1
            if (end := min(left_at, until)) > max(reached, sent_at):
                busy, reached = busy + end - max(reached, sent_at), end
        # A shaper lets a lone push through at once, whatever its rate.
        return total / busy if busy and (count >= 15 or busy > MEASURE_SECONDS / 2) else 0.0
