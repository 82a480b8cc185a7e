"""The pusher's side of `--install`: it names this very version, and sends the parts that a host wants."""

import asyncio
import functools
import json
from collections.abc import Callable
from pathlib import Path

from blake3 import blake3

from ..errors import ShiftcastError
from ..tasks import shared
from ..text import printable, reason_for
from .own_files import own_files
from .ssh_session import SshSession

CHUNK_BYTES = 256 << 10
_HERE = Path(__file__).parent


class Package:
    """Each part is packed once, when the first host wants it."""

    def __init__(self) -> None:
        self._parts: dict[str, asyncio.Future[bytes]] = {}

    @functools.cached_property
    def name(self) -> str:
        """The version number is the same for every commit, so the sources name the version."""
        digest = blake3()
        for name, path in own_files():
            if not name.endswith((".so", ".pyd")):
                with open(path, "rb", buffering=0) as file:
                    digest.update(name.encode() + blake3(file.read()).digest())
        return digest.hexdigest(8)

    async def send(self, part: str, ssh: SshSession, on_progress: Callable[[], None]) -> None:
        """In the format that installer.py reads."""
        if part == "installer":
            ssh.write(json.dumps((_HERE / "installer.py").read_text(encoding="utf-8")).encode() + b"\n")
            return
        from .packing import PARTS

        if part not in PARTS:
            raise ShiftcastError("its installer asks for something unknown")
        if part not in self._parts:
            self._parts[part] = asyncio.get_running_loop().run_in_executor(None, PARTS[part])
        try:
            data = await shared(self._parts[part])
        except OSError as error:
            raise ShiftcastError(
                f"cannot pack {printable(error.filename or part)}: {reason_for(error)}"
            ) from error
        ssh.write(b"%d\n" % len(data))
        for start in range(0, len(data), CHUNK_BYTES):
            ssh.write(data[start : start + CHUNK_BYTES])
            await ssh.drain()
            on_progress()
