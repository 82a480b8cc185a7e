"""The script that starts the agent on a host, and what it means if it finds a program missing.

The script passes through the user's login shell, which may be csh or fish. So it is one line with no single quote,
backslash or `!`, and holds nothing that a user typed: that all comes on standard input.
"""

import json
import os
import sys

from ..text import printable
from .diagnosis import INSTALL_ADVICE

_PYTHONS = dict.fromkeys(
    [
        f"python3.{sys.version_info.minor}",
        "python3",
        *(f"python3.{minor}" for minor in range(15, 10, -1)),
        "python",
    ]
)
_HAS_VERSIONS = '[ -d "$place" ]'


def script(install: bool) -> str:
    """It reads `first_line`. Where versions are installed it asks for the name of this one, which is slow to find."""
    prelude = (
        f"read -r q && IFS= read -r program || exit; echo; echo {_event('login')}; cd 2>/dev/null; "
        f'place="$HOME/.local/share/shiftcast"; if {"true" if install else _HAS_VERSIONS}; then '
        f'echo {_event("want", part="name")}; read -r name || exit; place="$place/$name-$(uname -m)"; fi; '
    )
    if install:
        return prelude + (
            'if "$place/bin/python" -I -c "import shiftcast.node" 2>/dev/null; '
            'then exec "$place/bin/shiftcast" agent; fi; '
            f"for each in {' '.join(_PYTHONS)}; do "
            'if $each -c "import sys; sys.exit(sys.version_info < (3, 11))" </dev/null 2>/dev/null; then '
            f"echo {_event('want', part='installer')}; "
            'exec $each -I -c "import json, sys; exec(json.loads(sys.stdin.buffer.readline()))" "$place"; '
            f"fi; done; echo {_event('missing', what='python')}"
        )
    return prelude + (
        'if [ -n "$program" ]; then set -- "$program"; '
        'else set -- "$place/bin/shiftcast" shiftcast "$HOME/.local/bin/shiftcast"; fi; '
        'for each; do if [ -x "$(command -v -- "$each")" ]; then exec "$each" agent; fi; done; '
        f"echo {_event('missing', what='shiftcast')}"
    )


def _event(kind: str, **fields: str) -> str:
    return '"' + json.dumps({"event": kind, **fields}).replace('"', "${q}") + '"'


def first_line(program: str) -> bytes:
    """The quote that the script cannot spell, and the program. The script runs in the home folder."""
    return b'"\n' + os.fsencode(f".{program[1:]}" if program.startswith("~/") else program) + b"\n"


def explain_missing(what: str, program: str) -> str:
    if what == "python":
        return "it has no Python 3.11 or later, which --install needs; install one there"
    if program:
        return f"it has no program {printable(program)}; correct --program, or instead {INSTALL_ADVICE}"
    return f"it has no shiftcast on its PATH; {INSTALL_ADVICE}, or say where one is with --program"
