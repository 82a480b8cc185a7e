"""Rewrites the files in which a virtual environment names its own path, so that they find it when they run.

Each function returns the text as it is if there is nothing in it to rewrite.
"""

import os
import re
import shlex
from collections.abc import Callable
from contextlib import suppress

# From an absolute path to one from the rewritten file's folder. None if it leads out of what is sent.
Relative = Callable[[str], str | None]

# pip and uv write the first form where the path is too long for the second, or has a space.
_SHEBANG = r"""#!/bin/sh\n'''exec' (?P<quoted>.+) "\$0" "\$@"\n' '''\n|#!(?P<plain>.+)\n"""
# After a form feed, Python sees a comment and sh a command that fails. The usual trampoline is a string, which
# would take the docstring's place and make a later `from __future__` an error.
_TRAMPOLINE = (
    '\f# 2>/dev/null || _script=$(PATH=$PATH:/usr/bin:/bin readlink -f -- "$0") && '
    'exec "${_script%%/*}"/%s "$0" "$@"; exit\n'
)
_ASSIGNMENT = r"""(?m)^\s*(?:export |setenv |set -gx )?VIRTUAL_ENV[= ](['"]?/.*?)\s*$"""

# A shell that does not tell a sourced file its name still has it open, and Linux shows that.
_FIND_IN_SH = """\
_venv=
if [ -n "${BASH_VERSION-}" ]; then
    _venv=${BASH_SOURCE-}
elif [ -n "${ZSH_VERSION-}" ]; then
    eval '_venv=${(%):-%x}'
elif [ -r /proc/self/stat ]; then
    read -r _venv < /proc/self/stat
    _venv=$(readlink "/proc/${_venv%% *}"/fd/* | grep '/bin/activate$' | tail -n 1)
fi
_venv=$(readlink -f -- "$_venv") || _venv=
_venv=${_venv%/bin/activate}
if [ ! -f "$_venv/pyvenv.cfg" ]; then
    echo "activate cannot find its folder in this shell; source it from bash or zsh" >&2
    return 1
fi
"""
_FIND_IN_CSH = """\
set _venv = "`readlink /proc/$$/fd/* | grep -F /bin/activate.csh | tail -n 1`"
set _venv = "$_venv:h:h"
if (! -f "$_venv/pyvenv.cfg") then
    echo "activate.csh cannot find its folder on this system; use bash, zsh or fish"
    exit 1
endif
"""
# What goes before the script, in place of the path, and after the script.
ACTIVATORS = {
    "activate": (_FIND_IN_SH, '"$_venv"', "\nunset _venv\n"),
    "activate.csh": (_FIND_IN_CSH, '"$_venv"', "\nunset _venv\n"),
    "activate.fish": ("", "(dirname (dirname (realpath (status -f))))", ""),
}


def recorded_path(activator: str) -> str:
    """Where the environment was made. Empty if the script works that out."""
    found = re.search(_ASSIGNMENT, activator)
    return " ".join(_words(found[1])) if found else ""


def relocate_activator(text: str, name: str) -> str:
    if not (found := re.search(_ASSIGNMENT, text)):
        return text
    before, folder, after = ACTIVATORS[name]
    return before + re.sub(rf"(?<=[\s=]){re.escape(found[1])}(?![\w/.-])", folder, text) + after


def relocate_script(text: str, relative: Relative) -> str:
    if not (found := re.match(_SHEBANG, text)):
        return text
    python, *arguments = (_words(found["quoted"]) if found["quoted"] else found["plain"].split()) or [""]
    if not os.path.basename(python).startswith(("python", "pypy")) or not (path := relative(python)):
        return text
    body = text[found.end() :]
    # An encoding counts only on the second line.
    comment = line[0] if (line := re.match(r"[ \t]*#.*\n", body)) else ""
    return "#!/bin/sh\n" + comment + _TRAMPOLINE % shlex.join([path, *arguments]) + body[len(comment) :]


def relocate_path_file(text: str, relative: Relative) -> str:
    """A .pth file, whose lines Python reads from the file's own folder."""
    return re.sub(r"(?m)^/.*\S", lambda line: relative(line[0]) or line[0], text)


def relocate_finder(text: str, relative: Relative) -> str:
    """The module that maps the packages of an editable install to their folders."""

    def expression(literal: re.Match[str]) -> str:
        path = os.path.exists(literal[1]) and relative(literal[1])
        return f"__import__('os').path.normpath(__file__ + {'/../' + path!r})" if path else literal[0]

    return re.sub(r"'(/[^'\\\n]+)'", expression, text)


def _words(command: str) -> list[str]:
    with suppress(ValueError):
        return shlex.split(command)
    return []
