"""Streams: `tar` through eight receivers on loopback, and a live feed between lossy test hosts (needs root).

python benchmarks/streams.py [tar|live]
"""

import random
import struct
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

import runners
from blake3 import blake3
from lab import Hosts, Lab
from runners import Output

PIPE = subprocess.PIPE
RECORD = struct.Struct("<Qd9984x")  # number, time written; 50 a second make 4 Mbit/s
RECORDS_A_SECOND, LIVE_SECONDS, REPLACE_SECONDS, RECEIVERS = 50, 30, 5, 16


def _digest(stream: IO[bytes], rate: float | None = None) -> bytes:
    hasher = blake3()
    while chunk := stream.read(1 << 20):
        hasher.update(chunk)
        time.sleep(len(chunk) / rate if rate else 0)
    return hasher.digest()


def tar() -> None:
    for megabytes in (200, 2000):
        with Hosts(9) as hosts, ThreadPoolExecutor(8) as pool:
            (folder := hosts.folder / "tree").mkdir()
            for index in range(20):
                hosts.sample(megabytes * 50_000, f"tree/{index}")
            command = ["tar", "c", "-C", folder, "."]
            wanted = _digest(hosts.start(0, command, stdout=PIPE).stdout)
            producer = hosts.start(0, command, stdout=PIPE)
            sender = runners.start(
                hosts, 0, "send", "-", "--receivers", 8, stdin=producer.stdout, stdout=PIPE
            )
            ticket, began = runners.ticket_of(Output(sender.stdout)), time.monotonic()
            peers = [
                runners.start(hosts, n, "get", ticket, "-o", "-", stdout=PIPE, stderr=subprocess.DEVNULL)
                for n in range(1, 9)
            ]
            digests = [
                pool.submit(_digest, peer.stdout, 60e6 if peer is peers[0] else None) for peer in peers
            ]
            peak = 0
            while not all(digest.done() for digest in digests):
                peak = max(peak, *map(runners.peak_bytes, (sender, *peers)))
                time.sleep(0.2)
            exact, codes = (
                sum(each.result() == wanted for each in digests),
                {each.wait() for each in (sender, *peers)},
            )
            took = time.monotonic() - began
            print(
                f"{megabytes} MB: {exact} of 8 exact in {took:.0f} s, exits {codes}, peak {peak / 1e6:.0f} MB",
                flush=True,
            )


class Viewer:
    """Reads records. Each is one write, so a latecomer starts at the beginning of one."""

    def __init__(self, lab: Lab, host: int) -> None:
        self.process = runners.start(
            lab, host, "get", "-", "-o", "-", stdin=PIPE, stdout=PIPE, stderr=PIPE, bufsize=0
        )
        self.output = Output(self.process.stderr)
        self.numbers: list[int] = []
        self.delays: list[float] = []
        self.reader = threading.Thread(target=self._read, args=(self.process.stdout,), daemon=True)
        self.reader.start()

    def join(self, ticket: str) -> None:
        self.process.stdin.write(ticket.encode() + b"\n")

    def _read(self, stream: IO[Any]) -> None:
        buffer = b""
        while chunk := stream.read(1 << 20):
            buffer += chunk
            while len(buffer) >= RECORD.size:
                number, written = RECORD.unpack_from(buffer)
                self.numbers.append(number)
                self.delays.append(time.monotonic() - written)
                buffer = buffer[RECORD.size :]


def live() -> None:
    swaps, rng = LIVE_SECONDS // REPLACE_SECONDS - 1, random.Random(0)
    with Lab([20] * (1 + RECEIVERS + swaps), 40, 0.05) as lab:
        sender = runners.start(lab, 0, "send", "-", "--live", stdin=PIPE, stdout=PIPE, bufsize=0)
        viewers = [Viewer(lab, host) for host in range(1, lab.count)]
        ticket, present, waiting = (
            runners.ticket_of(Output(sender.stdout)),
            viewers[:RECEIVERS],
            viewers[RECEIVERS:],
        )
        runners.settle(lab.count)
        for viewer in present:
            viewer.join(ticket)
        time.sleep(3)  # the overlay forms
        began, total = time.monotonic(), LIVE_SECONDS * RECORDS_A_SECOND
        for number in range(total):
            time.sleep(max(0, began + number / RECORDS_A_SECOND - time.monotonic()))
            sender.stdin.write(RECORD.pack(number, time.monotonic()))
            if number and number % (REPLACE_SECONDS * RECORDS_A_SECOND) == 0:
                present.pop(rng.randrange(len(present))).process.kill()
                present.append(waiting.pop())
                present[-1].join(ticket)
        sender.stdin.close()
        deadline = time.monotonic() + 10
        for viewer in present:
            viewer.reader.join(max(0, deadline - time.monotonic()))
        stayed = [viewer for viewer in present if viewer in viewers[:RECEIVERS]]
        whole = sum(viewer.numbers == list(range(total)) for viewer in stayed)
        late = [viewer for viewer in present if viewer not in stayed]
        unbroken = sum(
            bool(each.numbers) and each.numbers == list(range(each.numbers[0], total)) for each in late
        )
        delays = sorted(delay for viewer in stayed for delay in viewer.delays)
        median, high, worst = (1000 * delays[int(share * (len(delays) - 1))] for share in (0.5, 0.99, 1))
        print(
            f"no gaps at {whole} of {len(stayed)} who stayed and {unbroken} of {len(late)} latecomers; "
            f"delay {median:.0f} ms at the median, {high:.0f} ms at the 99th percentile, {worst:.0f} ms at worst"
        )


if __name__ == "__main__":
    for study in (tar, live):
        if sys.argv[1:] in ([], [study.__name__]):
            study()
