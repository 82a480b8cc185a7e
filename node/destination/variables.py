"""Environment variables in a target path, which no shell has expanded: `$NAME` and `${NAME}`."""

import os
import string

from ..errors import ShiftcastError
from ..text import printable


def expand_path(text: str) -> str:
    """Also a leading `~`. `$$` is one dollar, and so is a dollar that no name follows.

    An unset or empty variable is refused, as `$SCRATCH/model` would otherwise mean `/model`.
    """
    text = os.path.expanduser(text)
    template = string.Template(text)
    for name in template.get_identifiers():
        if not os.environ.get(name):
            state = "empty" if name in os.environ else "not set"
            raise ShiftcastError(
                f"{printable(text)} uses ${name}, which is {state}; for a dollar sign, write $$"
            )
    if any(
        found["invalid"] is not None and text.startswith(("{", "("), found.end())
        for found in template.pattern.finditer(text)
    ):
        raise ShiftcastError(f"in {printable(text)}, only $NAME and ${{NAME}} can stand for a variable")
    return template.safe_substitute(os.environ)
