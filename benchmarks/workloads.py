"""Times `shiftcast push` on what people really send, from Enter to its exit. Needs root, zstd, nc and rsync.

python benchmarks/workloads.py                                  against tar | zstd | nc down a chain of hosts
python benchmarks/workloads.py environment --again --mbit 1000  against rsync, after one file was added
python benchmarks/workloads.py --loopback                       against --no-compress, with no limit on the links
python benchmarks/workloads.py 10000 100000 1000000 --loopback --rival none     so many small files
python benchmarks/workloads.py path/to/model                    any folder
python benchmarks/workloads.py line --rival other/bin/shiftcast another installation

The remote shell only enters the host's namespace, so no login is timed. The pipeline's hosts listen beforehand.
"""

import argparse
import contextlib
import json
import os
import select
import shlex
import shutil
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from lab import Hosts, Lan, Namespaces
from trees import make_tree

OURS = str(Path(sys.executable).with_name("shiftcast"))
PATIENCE = 1800
PORT = 7000


def environment(folder: Path) -> None:
    shutil.copytree(sysconfig.get_path("purelib"), folder, ignore_dangling_symlinks=True, dirs_exist_ok=True)


def weights(folder: Path) -> None:
    """64 BF16 tensors of 2 MiB, with the spread of trained ones."""
    import numpy as np

    rng, size = np.random.default_rng(1), 2 << 20
    tensors = {
        f"layer{n}": {"dtype": "BF16", "shape": [size // 2], "data_offsets": [n * size, (n + 1) * size]}
        for n in range(64)
    }
    header = json.dumps(tensors).encode().ljust(8 << 10)
    with (folder / "model.safetensors").open("wb") as file:
        file.write(len(header).to_bytes(8, "little") + header)
        for _ in tensors:
            file.write(rng.normal(0, 0.02, size // 2).astype("<f4").view("<u2")[1::2].tobytes())


def text(folder: Path) -> None:
    """A line of JSON for each module of the standard library."""
    modules = sorted(Path(sysconfig.get_path("stdlib")).rglob("*.py"))
    rows = (
        {"id": each.name, "text": each.read_text(errors="replace")}
        for each in modules
        if "site-packages" not in each.parts
    )
    (folder / "train.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


MAKERS: dict[str, Callable[[Path], object]] = {
    "environment": environment,
    "weights": weights,
    "text": text,
    "noise": lambda folder: (folder / "video.mp4").write_bytes(os.urandom(64 << 20)),
    "line": lambda folder: (folder / "settings.toml").write_text("workers = 8\n"),
}


def make(name: str, folder: Path) -> None:
    if name.isdigit():
        make_tree(folder, int(name), 1000)
    elif name in MAKERS:
        folder.mkdir()
        MAKERS[name](folder)
    else:
        shutil.copytree(name, folder)


class Race:
    """One set of hosts, each with an empty home. Host 0 sends."""

    def __init__(self, lab: Hosts, source: Path) -> None:
        self.lab, self.source, self.rsh = lab, source, lab.folder / "rsh"
        self.homes = [lab.folder / f"home{host}" for host in range(lab.count)]
        for home in self.homes:
            home.mkdir()
        enter = f"ip netns exec {lab.namespace('$n')}" if isinstance(lab, Namespaces) else ""
        self.rsh.write_text(
            f'#!/bin/sh\nn=${{1#h}}; shift; cd {lab.folder}/home$n\nHOME=$PWD exec {enter} sh -c "$*"\n'
        )
        self.rsh.chmod(0o755)

    def run(self, tool: str) -> float:
        if tool == "pipeline":
            return self._pipeline()
        hosts = range(1, self.lab.count)
        if tool == "rsync":
            return self._time(
                [["rsync", "-a", "--delete", "-e", self.rsh, self.source, f"h{n}:."] for n in hosts]
            )
        program = OURS if tool in ("shiftcast", "no-compress") else tool
        words = [
            program,
            "push",
            self.source,
            f"h[1-{hosts[-1]}]:.",
            "--delete",
            "--rsh",
            self.rsh,
            "--program",
            program,
        ]
        if not isinstance(self.lab, Namespaces):
            words += ["--listen", "127.0.0.1:0", "--get-args", "--listen 127.0.0.1:0"]
        return self._time([[*words, *["--no-compress"] * (tool == "no-compress")]])

    def _pipeline(self) -> float:
        lab, readers = self.lab, []
        for host in reversed(range(1, lab.count)):
            copy = f"tee >(nc -N {lab.address(host + 1)} {PORT}) | " if readers else ""
            script = f"nc -dl {lab.address(host)} {PORT} | {copy}zstd -d | tar x -C {self.homes[host]}"
            readers.append(lab.start(host, ["bash", "-c", script]))
            time.sleep(0.2)
        tar = shlex.join(["tar", "c", "-C", str(self.source.parent), self.source.name])
        return self._time([["bash", "-c", f"{tar} | zstd -3 | nc -N {lab.address(1)} {PORT}"]], readers)

    def _time(
        self, commands: list[list[object]], others: list[subprocess.Popen[bytes]] | None = None
    ) -> float:
        variables = ["env", "-u", "XDG_CACHE_HOME", f"HOME={self.homes[0]}"]
        with tempfile.TemporaryFile() as said:
            began = time.monotonic()
            started = [self.lab.start(0, [*variables, *each], stdout=said, stderr=said) for each in commands]
            failures = [wait(each) for each in (*started, *(others or ()))]
            took = time.monotonic() - began
            if any(failures):
                said.seek(0)
                raise OSError(said.read().decode(errors="replace")[-2000:])
        return took


def wait(process: subprocess.Popen[bytes]) -> int:
    """Its exit status. `Popen.wait` with a limit would poll, and add up to 50 ms."""
    descriptor = os.pidfd_open(process.pid)
    try:
        select.select([descriptor], [], [], PATIENCE)
    finally:
        os.close(descriptor)
    return process.wait(0)


def once(tool: str, source: Path, size: int, settings: argparse.Namespace) -> dict[str, float]:
    count, scratch = settings.hosts + 1, settings.scratch
    with Hosts(count, scratch) if settings.loopback else Lan([settings.mbit] * count, scratch=scratch) as lab:
        race, added = Race(lab, source), source / "added.txt"
        lab.callback(added.unlink, missing_ok=True)
        if settings.again:
            race.run(tool)
            added.write_text("new\n")
            time.sleep(3)  # as a person would take
        else:
            lab.warm(size * settings.hosts)
        before = lab.sent(0) if isinstance(lab, Namespaces) else 0
        with watching_memory() as peaks:
            figures = {"seconds": race.run(tool)}
        if isinstance(lab, Namespaces):
            figures["share_sent"] = (lab.sent(0) - before) / size
        for home in race.homes[1:]:
            subprocess.run(["diff", "-rq", source, home / source.name], check=True)
    return figures | peaks


@contextlib.contextmanager
def watching_memory() -> Iterator[dict[str, float]]:
    """The peaks of our pusher and of its largest agent, as last seen."""
    peaks: dict[str, float] = {}
    ended = threading.Event()

    def below(process: str) -> list[str]:
        with contextlib.suppress(OSError):
            tasks = Path(f"/proc/{process}/task").iterdir()
            children = [child for task in tasks for child in (task / "children").read_text().split()]
            return [each for child in children for each in (child, *below(child))]
        return []

    def watch() -> None:
        while not ended.wait(0.5):
            for process in below("self"):
                with contextlib.suppress(OSError, IndexError):
                    words = Path(f"/proc/{process}/cmdline").read_bytes().split(b"\0")
                    key = {b"push": "sender_mb", b"agent": "host_mb"}.get(words[2])
                    peak = (
                        int(Path(f"/proc/{process}/status").read_text().split("VmHWM:")[1].split()[0]) / 1000
                    )
                    peaks.update({key: max(peak, peaks.get(key, 0))} if key else {})

    (thread := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        ended.set()
        thread.join()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"{', '.join(MAKERS)}, a number of files, or a folder")
    parser.add_argument("--hosts", type=int, default=4)
    parser.add_argument("--mbit", type=float, default=100)
    parser.add_argument("--loopback", action="store_true")
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--rival", help="pipeline, rsync, no-compress, none, or a shiftcast program")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--scratch", default="/dev/shm")
    settings = parser.parse_args()
    rival = settings.rival or (
        "rsync" if settings.again else "no-compress" if settings.loopback else "pipeline"
    )
    tools = ["shiftcast", rival][: 1 if rival == "none" else 2]
    for name in settings.names or MAKERS:
        with tempfile.TemporaryDirectory(dir=settings.scratch) as folder:
            make(name, source := Path(folder, "content"))
            size = sum(each.stat().st_size for each in source.rglob("*") if each.is_file())
            runs = [[once(tool, source, size, settings) for tool in tools] for _ in range(settings.runs)]
        medians = []
        for tool, results in zip(tools, zip(*runs, strict=True), strict=True):
            keys = [key for key in results[0] if all(key in each for each in results)]
            medians.append(
                figures := {key: round(statistics.median(each[key] for each in results), 3) for key in keys}
            )
            ratio = round(medians[0]["seconds"] / figures["seconds"], 3)
            each_run = [round(each["seconds"], 2) for each in results]
            print(
                json.dumps(
                    {
                        "content": name,
                        "bytes": size,
                        "tool": tool,
                        **figures,
                        "ours_over_this": ratio,
                        "runs": each_run,
                    }
                ),
                flush=True,
            )


if __name__ == "__main__":
    main()
