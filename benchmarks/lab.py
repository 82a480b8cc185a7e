"""Test hosts in network namespaces: shaped uplinks, delay and loss, and no route out.

Needs Linux, root, a C compiler and iproute2.
"""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

HERE = Path(__file__).parent
_BLANK = bytes(1 << 20)


def call(command: str) -> None:
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)


class Hosts(contextlib.ExitStack):
    """Processes on loopback, with a scratch folder. All are gone when the block ends."""

    def __init__(self, count: int, scratch: str | None = None) -> None:
        super().__init__()
        self.count = count
        self.before_start: Callable[[], None] = lambda: None  # runs just before a delivery's clock starts
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(dir=scratch)))

    def address(self, host: int) -> str:
        return "127.0.0.1"

    def start(self, host: int | str, argv: Sequence[object], **options: Any) -> subprocess.Popen[Any]:
        process = self.enter_context(subprocess.Popen([*self._prefix(host), *map(str, argv)], **options))
        self.callback(process.kill)
        return process

    def sample(self, size: int, name: str = "data.bin") -> Path:
        with (path := self.folder / name).open("wb") as file:
            for start in range(0, size, 1 << 20):
                file.write(os.urandom(min(1 << 20, size - start)))
        return path

    def warm(self, size: int) -> None:
        """Touch this much memory. A virtual machine's host can take five times as long over a page's first use."""
        with (path := self.folder / "warm").open("wb") as file:
            for _ in range(0, size, 1 << 20):
                file.write(_BLANK)
        path.unlink()

    def _prefix(self, host: int | str) -> list[str]:
        return []


class Lab(Hosts):
    """One namespace for each of the uplinks in `mbit`; host 0 is the source."""

    def __init__(
        self,
        mbit: Sequence[float],
        rtt_ms: float = 0,
        loss: float = 0,
        congestion: str = "cubic",
        queue_ms: float = 60,
    ) -> None:
        super().__init__(len(mbit))
        self.mbit, self.rtt_ms, self.loss, self.congestion, self.queue_ms = (
            mbit,
            rtt_ms,
            loss,
            congestion,
            queue_ms,
        )

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self.close()
            raise
        return self

    def namespace(self, host: int | str) -> str:
        return f"shiftcast{os.getpid()}-{host}"

    def address(self, host: int) -> str:
        return f"10.77.0.{host + 1}"

    def bound(self, size: int) -> float:
        """Seconds that the uplinks need to bring `size` bytes to all receivers, with no loss or headers."""
        return size * 8e-6 * max(1 / self.mbit[0], (self.count - 1) / sum(self.mbit))

    def sent(self, host: int) -> int:
        """Bytes that have left the host, headers included."""
        shown = subprocess.check_output(f"ip -n {self.namespace(host)} -s -j link show sb{host}".split())
        return int(json.loads(shown)[0]["stats64"]["tx"]["bytes"])

    def _prefix(self, host: int | str) -> list[str]:
        return ["ip", "netns", "exec", self.namespace(host)]

    def _build(self) -> None:
        subprocess.run(["cc", "-O2", "-o", self.folder / "wire", HERE / "wire.c"], check=True)
        hub = self._create("hub")
        wire = self.start(
            "hub", [self.folder / "wire", self.count, self.rtt_ms / 2, self.loss], stdout=subprocess.PIPE
        )
        if not wire.stdout or wire.stdout.readline() != b"up\n":
            raise OSError("the wire did not start")
        for host, mbit in enumerate(self.mbit):
            space, device = self._create(host), f"sb{host}"
            call(f"ip -n {hub} link set {device} netns {space}")
            call(f"ip -n {space} addr add {self.address(host)}/32 dev {device}")
            call(f"ip -n {space} link set {device} up txqueuelen 4000")
            call(f"ip -n {space} link set lo up")
            call(f"ip -n {space} route add default dev {device} congctl {self.congestion}")
            call(
                f"tc -n {space} qdisc add dev {device} root tbf rate {mbit}mbit burst 16k latency {self.queue_ms}ms"
            )

    def _create(self, host: int | str) -> str:
        call(f"ip netns add {self.namespace(host)}")
        self.callback(call, f"ip netns del {self.namespace(host)}")
        return self.namespace(host)
