"""The script that starts the agent on a host, and what it means when that goes wrong.

The script passes through the user's login shell, which may be csh or fish. So it is one line with no single quote,
backslash or `!`, and holds nothing that a user typed: that all comes on standard input.
"""

import json
import os
import sys

from ..text import printable

_PYTHONS = dict.fromkeys(
    [
        f"python3.{sys.version_info.minor}",
        "python3",
        *(f"python3.{minor}" for minor in range(15, 10, -1)),
        "python",
    ]
)
_INSTALL = "pass --install to put this version there"
_REMEDIES = {
    "Permission denied (": "push cannot ask for a password, so add your key to the host or to ssh-agent",
    "Host key verification failed": "log in once with ssh, to check its key",
}
# ssh ends every failure with status 255, so only its words tell a drop from a refusal, which must not be repeated.
# When a jump host cannot get through, it gives the cause and then the words of a drop.
_DROPS = ("exchange_identification", "Connection closed by", "Connection reset by")
_REFUSALS = (*_REMEDIES, "authentication failures", "ssh: ", "forwarding failed", "forwarding request failed")


def script(package: str, install: bool) -> str:
    """`package` names this very version. The script reads `first_line`."""
    prelude = (
        f"read -r q && IFS= read -r program || exit; echo; echo {_event('login')}; cd 2>/dev/null; "
        f'place="$HOME/.local/share/shiftcast/{package}-$(uname -m)"; '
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
        return f"it has no program {printable(program)}; correct --program, or instead {_INSTALL}"
    return f"it has no shiftcast on its PATH; {_INSTALL}, or say where one is with --program"


def was_dropped(lines: list[str]) -> bool:
    """Whether a login that printed these was cut off unheard, as by an sshd that is past its MaxStartups."""
    said = "\n".join(lines)
    return any(sign in said for sign in _DROPS) and not any(sign in said for sign in _REFUSALS)


def explain_end(status: int | None, lines: list[str], logged_in: bool, ready: bool) -> str:
    """Why a login ended with no word from the agent."""
    said = "; ".join(line.rstrip(".") for line in lines[-3:])
    if logged_in and not ready and "No such command" in said:
        return f"its shiftcast is too old for push; upgrade it, or {_INSTALL}"
    said = said or ("no cause was given" if status is None else f"exit status {status}")
    if ready:
        return f"its get ended early: {said}"
    if logged_in:
        return f"its shiftcast did not start: {lines[-1] if lines else said}"
    return f"cannot log in: {said}" + "".join(f"; {cure}" for sign, cure in _REMEDIES.items() if sign in said)
