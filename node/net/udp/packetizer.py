"""Decides which control bytes and which pieces go into the next datagrams."""

from collections import OrderedDict, deque
from math import ceil, sqrt

from .fec import PIECE_BYTES, FecBlock
from .inbox import CONTROL_WINDOW, FRAME_WINDOW, OPEN_BYTES
from .outbox import Outbox
from .rate.pacing import PathShare
from .wire import is_push

CONTROL_FLIGHT_BYTES = 24 << 10  # control is not paced, so only this limits its bursts
REPEAT_ACKS, REPEAT_BYTES = 2, 600
# Repair beyond the mean loss, in standard deviations. A live frame gets more, since a top-up makes it late.
MARGIN_DEVIATIONS = 1.5
BUSY_LIVE_MARGIN_DEVIATIONS, LIVE_MARGIN_DEVIATIONS = 1.2, 2.5
MARGIN_SHARE = 0.008  # of a Data frame, the most that its margin takes on a busy uplink


def pieces_for(needed: int, loss: float, margin: float) -> float:
    """Pieces to send so that `needed` arrive, with `margin` standard deviations to spare."""
    return (needed + margin * sqrt(needed * loss)) / (1 - loss)


class ControlPacketizer:
    """Small stretches ride again in the next acks, so that one loss costs no round trip."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._sent = outbox.control_start
        self._starts: deque[int] = deque(maxlen=REPEAT_ACKS)  # where the last acks' new bytes began
        self._lost: deque[tuple[int, int]] = deque()
        self._flying_bytes = 0

    def has_news(self, acknowledged: int) -> bool:
        fresh = self._outbox.control_end > self._sent < acknowledged + CONTROL_WINDOW
        return (fresh or bool(self._lost)) and self._flying_bytes < CONTROL_FLIGHT_BYTES

    @property
    def pressing(self) -> bool:
        """The news is more than a few announcements."""
        outbox = self._outbox
        return (
            self._sent < outbox.pressing_end
            or bool(self._lost)
            or outbox.control_end - self._sent > REPEAT_BYTES
        )

    def take(self, room: int, acknowledged: int) -> tuple[int, int] | None:
        first, news = self._outbox.control_start, self.has_news(acknowledged)
        if news and self._lost:
            start, end = self._lost.popleft()
            if (start := max(start, first)) + room < end:
                self._lost.appendleft((start + room, end))
                end = start + room
        else:
            start = fresh = max(self._sent, first)
            self._sent = end = min(self._outbox.control_end, start + room) if news else start
            reach = end - min(room, REPEAT_BYTES)
            start = max(first, next((each for each in self._starts if each >= reach), start))
            self._starts.append(fresh)
        if start >= end:
            return None
        self._flying_bytes += end - start
        return start, end

    def settle(self, stretch: tuple[int, int], arrived: bool) -> None:
        start, end = stretch
        self._flying_bytes -= end - start
        if not arrived and (start := max(start, self._outbox.control_start)) < end:
            # A second loss would cost another round trip. A small stretch's ack is copied anyway.
            copies = 1 if end - start <= REPEAT_BYTES else 2
            self._lost += [(start, end)] * copies


class DataPacketizer:
    def __init__(self, outbox: Outbox, flow: PathShare) -> None:
        self.piece_bytes = PIECE_BYTES
        self.waiting_bytes = 0
        self.open: dict[int, FecBlock] = {}
        self._outbox = outbox
        self._flow = flow
        self._waiting: OrderedDict[int, FecBlock] = OrderedDict()
        self._owed: deque[FecBlock] = deque()
        self._open_bytes = 0
        for number, frame in outbox.frames.items():
            self.add(number, bytes(frame))

    def add(self, number: int, frame: bytes) -> None:
        self._waiting[number] = FecBlock(number, frame, self.piece_bytes)
        self.waiting_bytes += len(frame)

    def has_pieces(self, floor: int) -> bool:
        if self._owed or not self._waiting:
            return bool(self._owed)
        block = next(iter(self._waiting.values()))
        return block.number < floor + FRAME_WINDOW and self._open_bytes + len(block.frame) <= OPEN_BYTES

    @property
    def urgent(self) -> bool:
        """The next pieces top up a frame. It is late already, so they go ahead of other paths' turns."""
        return bool(self._owed) and self._owed[0].turns > 1

    def take(self, limit: int) -> tuple[FecBlock, list[bytes]]:
        """Only after `has_pieces`. Frames that were begun go first."""
        if not self._owed:
            _, block = self._waiting.popitem(last=False)
            self.waiting_bytes -= len(block.frame)
            self._open_bytes += len(block.frame)
            self.open[block.number] = block
            self._owe(block)
        block = self._owed[0]
        count = block.owed if block.owed <= 1.25 * limit else limit  # a rest would cost a turn
        pieces = block.take(count)
        block.owed -= count
        block.flying += count
        if not block.owed:
            self._owed.popleft()
        return block, pieces

    def finish(self, number: int) -> None:
        if block := self.open.pop(number, None):
            self._open_bytes -= len(block.frame)
            if block.owed:
                self._owed.remove(block)
        elif block := self._waiting.pop(number, None):  # it came over TCP
            self.waiting_bytes -= len(block.frame)

    def settle(self, block: FecBlock, sent: int, arrived: int) -> None:
        block.flying -= sent
        block.arrived += arrived
        if block.number in self.open and not block.owed and block.short > 0:
            self._owe(block)

    def _owe(self, block: FecBlock) -> None:
        """Repair beyond the mean loss saves round trips and wastes bytes, so it needs an idle path or a late frame."""
        loss = self._flow.random_loss
        live, spare = is_push(block.frame), self._flow.spare
        if live and (spare or block.turns):
            block.owed = ceil(pieces_for(block.short, loss, LIVE_MARGIN_DEVIATIONS))
        elif spare or block.turns:
            block.owed = ceil(pieces_for(block.short, loss, MARGIN_DEVIATIONS) - 0.25)
        else:
            wanted = pieces_for(block.short, loss, BUSY_LIVE_MARGIN_DEVIATIONS if live else MARGIN_DEVIATIONS)
            if not live:
                wanted = min(wanted, (1 + MARGIN_SHARE) * pieces_for(block.short, loss, 0))
            block.owed = round(wanted)
        block.turns += 1
        self._owed.appendleft(block)
