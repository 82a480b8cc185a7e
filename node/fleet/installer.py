"""The host's side of `--install`. Its text is sent and run, so it imports the standard library alone.

It builds an environment beside the one named in its argument, renames it into place, and becomes the agent.
It asks for each part with a `want` event, and gets a line with the length and then the bytes.
"""

import contextlib
import io
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
import venv
import zipfile
from pathlib import Path
from typing import Any, NoReturn

HEARTBEAT_SECONDS = 5.0  # well within the silence that the pusher allows
SILENCE_SECONDS = 300.0  # the pusher sends no heartbeats yet, and may be packing or serving other hosts
STEP_SECONDS = 1200.0  # for pip or the compiler
STALE_SECONDS = 86400.0  # after which a half-built environment cannot be another host's work in progress
LAUNCHER = '#!/bin/sh\nexec "$(dirname "$0")/python" -I -m shiftcast.node "$@"\n'
TRIAL = "import shiftcast.node.cli.group, shiftcast.node.fleet.agent, aiohttp, numpy, rich"

_input: queue.SimpleQueue[bytes] = queue.SimpleQueue()


class Failure(Exception):
    pass


def say(event: str, **fields: str) -> None:
    with contextlib.suppress(OSError):
        os.write(1, json.dumps({"event": event, **fields}).encode() + b"\n")


def listen() -> None:
    """The end of the input is the end of the push."""
    with contextlib.suppress(OSError):
        while chunk := os.read(0, 1 << 20):
            _input.put(chunk)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)


def send_heartbeats() -> None:
    while True:
        time.sleep(HEARTBEAT_SECONDS)
        say("beat")


def fetch(part: str) -> bytes:
    say("want", part=part)
    data = bytearray()
    try:
        while b"\n" not in data:
            data += _input.get(timeout=SILENCE_SECONDS)
        length, _, data = data.partition(b"\n")
        while len(data) < int(length):
            data += _input.get(timeout=SILENCE_SECONDS)
    except queue.Empty:
        raise Failure(f"nothing came from the pusher for {SILENCE_SECONDS:g} s") from None
    return bytes(data)


def unpack(packed: bytes, folder: Path) -> None:
    zipfile.ZipFile(io.BytesIO(packed)).extractall(folder)


def attempt(*command: str | Path) -> str:
    """Why it failed; empty if it did not."""
    pipes = subprocess.PIPE, subprocess.STDOUT
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=pipes[0], stderr=pipes[1], start_new_session=True
    ) as process:
        try:
            lines = process.communicate(timeout=STEP_SECONDS)[0].decode(errors="replace").strip().splitlines()
        except subprocess.TimeoutExpired:
            return f"it took over {STEP_SECONDS:g} s"
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)
    return (lines[-1] if lines else f"exit status {process.returncode}") if process.returncode else ""


def create(home: Path, own: bytes, description: dict[str, Any]) -> Path:
    """An environment with shiftcast alone. Without pip it needs nothing that Debian packages apart."""
    venv.create(home, clear=True, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(home)}))
    unpack(own, packages)
    version = description["version"]
    (record := packages / f"shiftcast-{version}.dist-info").mkdir()
    needs = "".join(f"Requires-Dist: {each}\n" for each in description["requirements"])  # to install onward
    (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: shiftcast\nVersion: {version}\n{needs}")
    (home / "bin/shiftcast").write_text(LAUNCHER)
    (home / "bin/shiftcast").chmod(0o755)
    return packages


def build(home: Path) -> None:
    """With the pusher's own dependencies if they run here, and otherwise with those that pip finds."""
    description, own, python = json.loads(fetch("description")), fetch("shiftcast"), home / "bin/python"
    alike = description["abi"] == sysconfig.get_config_var("EXT_SUFFIX")
    if alike:
        packages = create(home, own, description)
        unpack(fetch("dependencies"), packages)
    if not alike or attempt(python, "-I", "-c", TRIAL):
        packages = create(home, own, description)
        if attempt(python, "-I", "-m", "ensurepip"):
            unpack(fetch("pip"), packages)
        pip = (
            python,
            "-I",
            "-m",
            "pip",
            "install",
            "--no-input",
            "--no-compile",
            "--disable-pip-version-check",
        )
        if cause := attempt(*pip, "--prefer-binary", *description["requirements"]):
            raise Failure(f"the pusher's libraries do not run here, and pip could not fetch others: {cause}")
        if cause := attempt(python, "-I", "-c", TRIAL):
            raise Failure(cause)
    probe = (python, "-I", "-c", "import shiftcast.codec._native")
    if attempt(*probe):
        compile_extensions(packages / "shiftcast")
        if attempt(*probe):
            say(
                "warning",
                message="it codes with numpy, which is slower, for want of a C compiler and Python.h",
            )


def compile_extensions(package: Path) -> None:
    """The codec's, and one for each C file of the node. Those for another system fail, and are not needed."""
    for foreign in list(package.rglob("*.so")):
        foreign.unlink()
    if compiler := shutil.which("cc"):
        flags = ["-shared", "-fPIC", "-O3", "-fwrapv", "-fvisibility=hidden", "-DPy_LIMITED_API=0x030B0000"]
        flags += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        include = sysconfig.get_path("include")
        sources = {path: [path] for path in (package / "node").rglob("*.c")}
        sources[package / "codec/_native"] = list((package / "codec").rglob("*.c"))
        for module, files in sources.items():
            attempt(compiler, *flags, "-I", include, *files, "-o", module.with_suffix(".abi3.so"))


def is_installed(place: Path) -> bool:
    with contextlib.suppress(OSError):
        return not attempt(place / "bin/python", "-I", "-c", "import shiftcast.node")
    return False


def install(place: Path) -> None:
    """Of hosts that share a home one builds. Where locks do not span hosts each does, and one rename wins."""
    import fcntl

    place.parent.mkdir(parents=True, exist_ok=True)
    with open(place.parent / "lock", "w") as lock:
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if is_installed(place):
            return
        shutil.rmtree(place, ignore_errors=True)  # its Python has gone
        for left in place.parent.glob("building-*"):
            if time.time() - os.stat(left).st_mtime > STALE_SECONDS:
                shutil.rmtree(left, ignore_errors=True)
        home = Path(tempfile.mkdtemp(prefix="building-", dir=place.parent))
        try:
            build(home)
            home.rename(place)
        except OSError:
            if not is_installed(place):
                raise
        finally:
            shutil.rmtree(home, ignore_errors=True)


def main(place: Path) -> NoReturn:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda *_: sys.exit(1))
    for work in (listen, send_heartbeats):
        threading.Thread(target=work, daemon=True).start()
    try:
        install(place)
        os.execv(place / "bin/shiftcast", ["shiftcast", "agent"])
    except (Failure, OSError, ValueError) as error:
        say("error", message=f"cannot install into {place.parent}: {error}")
    sys.exit(1)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
