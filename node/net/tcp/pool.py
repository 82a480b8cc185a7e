"""A link's data connections, each with a thread for either direction. The loop sees only headers."""

import asyncio
import contextlib
import queue
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from ....overlay.wire import messages as m
from ...tasks import cores
from .aead import SECRET_BYTES
from .data_connection import MAX_BATCH_PACKETS, DataConnection

T = TypeVar("T")
Job = Iterable[Sequence[m.Data]]  # a thread makes the packets by iterating
Export = Callable[[bytes, int], bytes]

MAGIC = b"\0"  # no TLS record begins so
PREAMBLE_BYTES = 17
MAX_CONNECTIONS = 16
SOCKET_BYTES = 3 << 19  # half of what a socket with stock buffers carries in a round trip
# A long link is used with several connections at first, which shortens TCP's slow start.
START_CONNECTIONS, START_ROUND_TRIPS, LONG_ROUND_TRIP = 4, 16, 0.02
# These two rates are one machine's measurements. On another, threads are added a little early or late.
THREAD_BYTES_PER_SECOND = 400e6  # what one thread carries; past it, another is worth its core
LOOP_BYTES_PER_SECOND = 16e6  # in and out; below it, threads cost a peer more than they save
JOB_SECONDS = 0.01
HOLD_SECONDS = 0.02  # that packets wait for the rest of their batch
SAMPLE_SECONDS = 0.02
MAX_UNHANDLED = 16  # batches that wait for the loop
THROUGHPUT_BYTES = 4 << 20


class Throughput:
    """How fast a peer sends and receives over all its links, measured every `THROUGHPUT_BYTES`."""

    def __init__(self, now: float) -> None:
        self._sampled_at, self._moved, self._rate = now, 0, 0.0

    def sample(self, moved: int, now: float) -> bool:
        """Takes the bytes moved so far. True if there is a new measurement."""
        if moved - self._moved < THROUGHPUT_BYTES or now <= self._sampled_at:
            return False
        self._rate = (moved - self._moved) / (now - self._sampled_at)
        self._sampled_at, self._moved = now, moved
        return True

    def is_high(self, round_trip: float) -> bool:
        """The loop, or the one socket of a link that long, would soon set the pace."""
        return self._rate >= LOOP_BYTES_PER_SECOND or self._rate * round_trip >= SOCKET_BYTES


class ConnectionPool:
    """Only the end that dialled can add connections, so it does so for the traffic of both directions."""

    def __init__(
        self,
        export: Export,
        deliver: Callable[[Sequence[m.Data]], None],
        on_writable: Callable[[], None],
        abort: Callable[[str], None],
    ) -> None:
        self.connections: list[DataConnection] = []  # those that both ends have taken up
        self.start_connections = START_CONNECTIONS  # this link's share of them
        self._export = export
        self._deliver, self._on_writable, self._abort = deliver, on_writable, abort
        self._loop = asyncio.get_running_loop()
        self._jobs: dict[DataConnection, queue.SimpleQueue[Job | None]] = {}
        self._unfinished: Counter[DataConnection] = Counter()
        self._needed = 1
        self._start_round_trips = 0
        self._room = threading.Semaphore(MAX_UNHANDLED)
        self._closed = False
        self._sampled_at, self._sent, self._received = time.monotonic(), 0, 0
        self._send_rate = 0.0

    @property
    def job_bytes(self) -> int:
        """A job is not shared between connections, so where there are several it must be short."""
        if len(self._usable) == 1 and self._send_rate:  # before any has been sent, others may be on their way
            return MAX_BATCH_PACKETS * m.MAX_SYMBOL_BYTES
        return int(self._send_rate * JOB_SECONDS / self._needed)

    @property
    def writable(self) -> bool:
        depth = 3 if self._send_rate * JOB_SECONDS > self._needed * m.MAX_SYMBOL_BYTES else 1
        return any(self._unfinished[each] < depth for each in self._usable)

    @property
    def _usable(self) -> list[DataConnection]:
        starting = self._start_round_trips < START_ROUND_TRIPS
        return self.connections[: max(self._needed, self.start_connections if starting else 1)]

    def preamble(self, index: int) -> bytes:
        """What connection number `index` begins with. It names the link, and is good once."""
        return MAGIC + self._export(b"token %d" % index, PREAMBLE_BYTES - len(MAGIC))

    def add(self, connection: socket.socket, index: int, *, dialled: bool) -> None:
        if self._closed:
            connection.close()
            return
        secrets = [self._export(b"%s %d" % (end, index), SECRET_BYTES) for end in (b"client", b"server")]
        opened = DataConnection(connection, *secrets[:: 1 if dialled else -1])
        self._jobs[opened] = queue.SimpleQueue()
        try:
            threading.Thread(
                target=self._run, args=(opened, dialled), name="shiftcast-in", daemon=True
            ).start()
        except RuntimeError:  # no more threads; the link does without
            connection.close()

    def submit(self, job: Job) -> None:
        connection = min(self._usable, key=self._unfinished.__getitem__)
        self._unfinished[connection] += 1
        self._jobs[connection].put(job)

    def sample(self, round_trip: float) -> int:
        """Measure the rate if it is time. Returns how many connections that calls for, or 0."""
        now = time.monotonic()
        if (elapsed := now - self._sampled_at) < max(round_trip, SAMPLE_SECONDS):
            return 0
        sent = sum(each.sent_bytes for each in self.connections)
        received = sum(each.received_bytes for each in self.connections)
        self._send_rate = (sent - self._sent) / elapsed
        rate = max(self._send_rate, (received - self._received) / elapsed)
        self._sampled_at, self._sent, self._received = now, sent, received
        for_delay = rate * round_trip // SOCKET_BYTES
        for_speed = min(rate // THREAD_BYTES_PER_SECOND, cores() // 2 - 1)
        self._needed = max(self._needed, min(1 + int(max(for_delay, for_speed)), MAX_CONNECTIONS))
        self._start_round_trips += round(elapsed / max(round_trip, SAMPLE_SECONDS)) if sent else 0
        return self._needed

    def close(self) -> None:
        """What has not arrived is lost, as it is with the link."""
        self._closed = True
        self._room.release(MAX_CONNECTIONS)
        for connection, jobs in self._jobs.items():
            connection.interrupt()
            jobs.put(None)

    def _run(self, connection: DataConnection, dialled: bool) -> None:
        """Until the acceptor's first record has come, a failure costs only this connection."""
        sender = threading.Thread(target=self._send, args=(connection,), name="shiftcast-out", daemon=True)
        with contextlib.closing(connection):
            try:
                connection.receive() if dialled else connection.send(())
                sender.start()
            except (OSError, RuntimeError, m.Violation):
                return
            self._call(self._taken_up, connection)
            try:
                while self._room.acquire() and not self._closed:
                    self._call(self._arrived, connection.receive(HOLD_SECONDS))
            except (OSError, m.Violation) as error:
                self._call(self._broken, error)
            sender.join()

    def _send(self, connection: DataConnection) -> None:
        try:
            while (job := self._jobs[connection].get()) is not None and not self._closed:
                for packets in job:
                    connection.send(packets)
                job = packets = ()  # an idle thread must hold no payload
                self._call(self._finished, connection)
        except Exception as error:  # whatever it is, the link must not wait for this job
            self._call(self._broken, error)

    def _call(self, call: Callable[[T], None], argument: T) -> None:
        """From a thread. It is dropped if the pool closes first."""
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(lambda: None if self._closed else call(argument))

    def _taken_up(self, connection: DataConnection) -> None:
        self.connections.append(connection)
        self._on_writable()

    def _arrived(self, packets: Sequence[m.Data]) -> None:
        self._room.release()
        self._deliver(packets)

    def _finished(self, connection: DataConnection) -> None:
        blocked = not self.writable
        self._unfinished[connection] -= 1
        if blocked:
            self._on_writable()

    def _broken(self, error: Exception) -> None:
        if not isinstance(error, OSError):
            self._abort(str(error) or repr(error))
        else:  # a peer that leaves closes these first, and its last words may still be on their way
            self._loop.call_later(1.0, self._abort, "connection lost")
