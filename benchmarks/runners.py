"""One delivery from host 0 to all other hosts, by shiftcast or by libtorrent.

The clock runs from the moment that the started receivers may connect until the last one is complete.
"""

import contextlib
import filecmp
import json
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any

from lab import HERE, PIPES, Hosts

SHIFTCAST = [sys.executable, "-P", "-m", "shiftcast.node"]
START_SECONDS = 120


class Output:
    """A process's lines, drained in the background and stamped on arrival."""

    def __init__(self, stream: IO[Any] | None) -> None:
        self._lines: queue.Queue[tuple[float, str] | None] = queue.Queue()
        self._past: list[str] = []
        threading.Thread(target=self._drain, args=(stream,), daemon=True).start()

    def _drain(self, stream: IO[Any]) -> None:
        with contextlib.suppress(ValueError):  # the stream is closed when its host goes
            for raw in stream:
                line = raw if isinstance(raw, str) else raw.decode()
                self._past.append(line)
                self._lines.put((time.monotonic(), line.strip()))
        self._lines.put(None)

    def wait_for(self, wanted: Callable[[str], bool], deadline: float) -> tuple[float, str]:
        try:
            while stamped := self._lines.get(timeout=max(0, deadline - time.monotonic())):
                if wanted(stamped[1]):
                    return stamped
        except queue.Empty:
            pass
        raise TimeoutError

    def seen(self, name: str) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self._past if line.startswith(f'{{"event": "{name}"')]

    def event(self, name: str, deadline: float) -> tuple[float, dict[str, Any]]:
        at, line = self.wait_for(lambda line: line.startswith(f'{{"event": "{name}"'), deadline)
        return at, json.loads(line)


@dataclass
class Delivery:
    seconds: float | None  # None if it did not finish within the limit
    traffic: list[dict[str, int]] = field(default_factory=list)  # each receiver's, from shiftcast
    peak_bytes: list[int] = field(default_factory=list)  # each process's resident memory, the source first
    liars_banned: int = 0
    honest_banned: int = 0

    def share(self, part: str, *whole: str) -> float:
        return sum(each[part] for each in self.traffic) / sum(
            each[name] for each in self.traffic for name in whole
        )


def peak_bytes(process: subprocess.Popen[Any]) -> int:
    """0 for a process that has exited."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines() if process.poll() is None else []
    return sum(int(line.split()[1]) << 10 for line in lines if line.startswith("VmHWM"))


def processor_seconds(process: subprocess.Popen[Any]) -> float:
    """Of all its threads, those that have ended too."""
    return time.clock_gettime(~process.pid << 3 | 2)  # clock_getcpuclockid(3), which Python lacks


def start(
    hosts: Hosts, host: int, *arguments: object, lie: str = "", **options: Any
) -> subprocess.Popen[Any]:
    command = [sys.executable, HERE / "liar.py", lie] if lie else SHIFTCAST
    listen = ["--listen", f"{hosts.address(host)}:0"]
    return hosts.start(host, [*command, *arguments, "--json", *listen], **(options or PIPES))


def ticket_of(output: Output) -> str:
    return str(output.event("ticket", time.monotonic() + START_SECONDS)[1]["ticket"])


def settle(interpreters: int) -> None:
    """Let them start, off the clock."""
    time.sleep(0.5 + 0.25 * interpreters)


def shiftcast(
    hosts: Hosts,
    source: Path,
    limit: float,
    send: Sequence[str] = (),
    get: Sequence[str] = (),
    lies: Sequence[str] = (),
) -> Delivery:
    """The first receivers tell the `lies`, and are not waited for."""
    folders = [hosts.folder / f"got{host}" for host in range(1, hosts.count)]
    sender = start(hosts, 0, "send", source, *send)
    receivers = [
        start(hosts, host, "get", "-", "-o", folder, *get, lie=lie or "")
        for host, (folder, lie) in enumerate(zip_longest(folders, lies), 1)
    ]
    ticket = ticket_of(Output(sender.stdout))
    settle(len(receivers))
    hosts.before_start()
    outputs, began = [Output(receiver.stdout) for receiver in receivers], time.monotonic()
    for receiver in receivers:
        print(ticket, file=receiver.stdin, flush=True)
    try:
        ends = [output.event("complete", began + limit) for output in outputs[len(lies) :]]
    except TimeoutError:
        return Delivery(None)
    peaks = [peak_bytes(process) for process in (sender, *receivers)]
    if source.is_file():
        compare(source, folders[len(lies) :])
    lying = {event["peer"] for output in outputs[: len(lies)] for event in output.seen("liar")}
    banned = {event["peer"] for output in outputs[len(lies) :] for event in output.seen("banned")}
    traffic = [event["traffic"] for _, event in ends]
    return Delivery(
        max(at for at, _ in ends) - began, traffic, peaks, len(banned & lying), len(banned - lying)
    )


def libtorrent(hosts: Hosts, source: Path, limit: float, tuning: str) -> Delivery:
    """`tuning` is words joined by dashes: tcp, open, short, super, fast (see torrent_peer.py), small or big pieces."""
    import libtorrent as lt

    files = lt.file_storage()
    lt.add_files(files, str(source))
    piece = 64 << 10 if "small" in tuning else 4 << 20 if "big" in tuning else 0
    maker = lt.create_torrent(files, piece, lt.create_torrent.v1_only)
    lt.set_piece_hashes(maker, str(source.parent))
    (torrent := hosts.folder / "race.torrent").write_bytes(lt.bencode(maker.generate()))
    folders = [source.parent, *(hosts.folder / f"torrent{host}" for host in range(1, hosts.count))]
    script = [sys.executable, "-W", "ignore", HERE / "torrent_peer.py", torrent]
    peers = [
        hosts.start(host, [*script, folder, hosts.address(host), tuning], **PIPES)
        for host, folder in enumerate(folders)
    ]
    outputs, deadline = [Output(peer.stdout) for peer in peers], time.monotonic() + START_SECONDS
    addresses = [
        output.wait_for(lambda line: line.startswith("ready"), deadline)[1].split()[1] for output in outputs
    ]
    hosts.before_start()
    began = time.monotonic()
    for host, peer in enumerate(peers):
        print(*addresses[:host], file=peer.stdin, flush=True)
    try:
        ends = [output.wait_for("done".__eq__, began + limit)[0] for output in outputs]
    except TimeoutError:
        return Delivery(None)
    return Delivery(max(ends) - began)


def compare(source: Path, folders: Sequence[Path]) -> None:
    for folder in folders:
        if not filecmp.cmp(source, folder / source.name, shallow=False):
            raise ValueError(f"{folder} holds wrong bytes")
