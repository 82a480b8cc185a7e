"""Hosts that are folders of this machine, behind a remote shell that logs in to nothing."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from support.commands import COMMAND, LOOPBACK, run

# A host's `login` is run first, as a login script is.
RSH = """#!/bin/sh
[ $# = 2 ] || exit 99
HOME="$(dirname "$0")/$1"
cd "$HOME" 2>/dev/null || { echo "rsh: $1: no such host" >&2; exit 255; }
export HOME PATH="$HOME/bin:$HOME/../tools" SHIFTCAST_LISTEN=127.0.0.1:0 FLEET="$(dirname "$0")"
[ ! -e login ] || . ./login
sh -c "$2"
"""


def says(**event):
    return f"printf '%s\\n' {shlex.quote(json.dumps(event))}"


# A login that runs these stands in for an agent. READY reads up to the pusher's order to fetch.
_AWAIT = shlex.join(
    [
        sys.executable,
        "-ISc",
        "import os, sys\nwhile sys.argv[1].encode() not in (os.read(0, 1 << 16) or sys.exit()): pass",
    ]
)
READY = "; ".join(
    [
        says(event="login"),
        says(event="ready", version=1, steps=True),
        f"{_AWAIT} ticket",
        '''echo "{\\"event\\": \\"claimed\\", \\"first\\": \\"$1\\"}"''',
        f"{_AWAIT} fetch",
    ]
)
DONE = says(event="done", paths=[], fetched_bytes=0) + "; while read -r line; do :; done; exit"


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return path


def link_tools(folder):
    """What any host has: no Python, and no compiler."""
    folder.mkdir(parents=True)
    for tool in ("sh", "uname", "dirname", "sleep", "mkdir", "rmdir", "touch"):
        (folder / tool).symlink_to(shutil.which(tool))
    return folder


def furnish(home, shiftcast=True, python=None):
    (home / "bin").mkdir(parents=True)
    if shiftcast:
        script(home / "bin/shiftcast", f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
    if python:
        (home / "bin/python3").symlink_to(python)
    return home


def processes_with(variable, value):
    """The command lines of the living processes that have this in their environment."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if os.fsencode(f"{variable}={value}") in (process / "environ").read_bytes().split(b"\0"):
                found.append((process / "cmdline").read_text(errors="replace"))
        except OSError:
            continue
    return found


class Fleet:
    def __init__(self, folder):
        self.folder = folder
        self.rsh = str(script(folder / "rsh", RSH))
        link_tools(folder / "tools")

    def add(self, *names, login="", **programs):
        for name in names:
            script(furnish(self.folder / name, **programs) / "login", login)
        return self.folder / name

    def push(self, *arguments, **options):
        return run("push", *arguments, "--rsh", self.rsh, *LOOPBACK, **options)

    def processes(self):
        return processes_with("FLEET", self.folder)


def bare_python():
    return os.path.realpath(sys.executable)


def same(source, copy):
    return not subprocess.run(["diff", "-r", source, copy], check=False).returncode
