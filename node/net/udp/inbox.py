"""Hands on each frame once, by whichever way it came, and control frames in order.

Control frames, with their length prefixes, form one stream of bytes. Data frames are numbered.
"""

from collections.abc import Callable, Iterable
from itertools import groupby
from operator import itemgetter

from ....overlay.ranges import Ranges
from ....overlay.wire.messages import MAX_MESSAGE_BYTES, Violation
from ..framing import split
from .fec import LABEL_BYTES, LENGTH_BITS, FrameAssembly
from .wire import MAX_BITS, Buffer, Resume, is_data, unwrap

CONTROL_WINDOW = 128 << 10  # bytes that may be sent past a gap
FRAME_WINDOW = MAX_BITS  # Data frames that may be sent past a gap
OPEN_BYTES = 8 << 20  # in Data frames begun and not finished
MAX_GAPS = 8192
_label = itemgetter(slice(LABEL_BYTES))


class Inbox:
    def __init__(self, deliver: Callable[[Buffer], None]) -> None:
        self.control_end = 0
        self.floor = 0
        self.done = 0  # bit i: Data frame `floor + i` has been handed on
        self._deliver = deliver
        self._control = bytearray()  # from the first frame not handed on; gaps are zeros
        self._start = 0
        self._filled = Ranges()
        self._open: dict[int, FrameAssembly] = {}
        self._open_bytes = 0
        self._stream_offset = self._stream_number = 0

    def resume(self, place: Resume) -> None:
        self._stream_offset, self._stream_number = place

    def add_streamed(self, frame: Buffer) -> None:
        """A frame from the TLS connection, where places are counted and not sent."""
        if is_data(frame):
            self._stream_number += 1
            if self._lacks(self._stream_number - 1):
                self._finish(self._stream_number - 1, frame)
            return
        offset = self._stream_offset
        self._stream_offset += 4 + len(frame)
        if offset == self._start and not self._control:
            self._start = self.control_end = self._stream_offset
            self._deliver(frame)
        else:
            self.add_control(offset, len(frame).to_bytes(4) + frame)

    def add_control(self, offset: int, control: bytes) -> None:
        end = offset + len(control)
        if end <= self.control_end:
            return
        if offset > self.control_end + CONTROL_WINDOW or len(self._filled.edges) > 2 * MAX_GAPS:
            raise Violation("it sent control messages too far ahead")
        if offset < self.control_end:
            offset, control = self.control_end, control[self.control_end - offset :]
        self._control += bytes(max(0, offset - self._start - len(self._control)))
        self._control[offset - self._start : end - self._start] = control
        self._filled.add(0, self.control_end)
        self._filled.add(offset, end)
        if offset == self.control_end:
            self.control_end = self._filled.edges[1]
            self._split()

    def add_pieces(self, plains: Iterable[bytes]) -> bool:
        """True if any of them belongs to a frame that is whole."""
        ended = False
        for label, group in groupby(plains, _label):
            number = unwrap(int.from_bytes(label) >> LENGTH_BITS, self.floor)
            if (assembly := self._open.get(number)) is None:
                if not self._lacks(number):
                    ended = True
                    continue
                assembly = self._begin(number, int.from_bytes(label) & (1 << LENGTH_BITS) - 1)
            if (frame := assembly.add(list(group))) is not None:
                self._finish(number, frame)
                ended = True
        return ended

    def _lacks(self, number: int) -> bool:
        if number >= self.floor + FRAME_WINDOW:
            raise Violation("it sent packets too far ahead")
        return number >= self.floor and not self.done >> number - self.floor & 1

    def _begin(self, number: int, length: int) -> FrameAssembly:
        if not 0 < length <= MAX_MESSAGE_BYTES:
            raise Violation(f"it sent a frame of {length} bytes, outside the limit of {MAX_MESSAGE_BYTES}")
        if self._open_bytes + length > OPEN_BYTES:
            raise Violation("it left too many packets unfinished")
        self._open_bytes += length
        assembly = self._open[number] = FrameAssembly(length)
        return assembly

    def _finish(self, number: int, frame: Buffer) -> None:
        if assembly := self._open.pop(number, None):
            self._open_bytes -= assembly.length
        done = self.done | 1 << number - self.floor
        run = (done ^ done + 1).bit_length() - 1
        self.floor += run
        self.done = done >> run
        self._deliver(frame)

    def _split(self) -> None:
        used, _ = split(memoryview(self._control[: self.control_end - self._start]), self._deliver)
        del self._control[:used]
        self._start += used
