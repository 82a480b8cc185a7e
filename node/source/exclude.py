"""The patterns of --exclude."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import ShiftcastError
from ..text import printable

_TOKEN = re.compile(r"(?<![^/])\*\*/|\*+|\?|\[[!^]?+\]?+[^\]]*\]|\\.|.", re.DOTALL)
_FIRST_NAME = re.compile(rb"(?P<sign>!?)(?:\.?/)?(?P<first>[^/]+)/(?P<rest>.+)", re.DOTALL)


class _Rule(NamedTuple):
    expression: re.Pattern[str]
    name_only: bool
    folders_only: bool
    excludes: bool


class Exclusions:
    """Globs over the sent paths. The last pattern that matches decides.

    `patterns` has them as they travel to the receivers: in bytes, and with slashes between names on every system.
    """

    def __init__(self, patterns: Sequence[str | bytes]) -> None:
        self.patterns = [
            each if isinstance(each, bytes) else os.fsencode(each.replace(os.sep, "/"))
            for each in patterns
            if each and "\0" not in os.fsdecode(each)  # no name has a NUL
        ]
        self._rules = [_compile(each.decode("utf-8", "surrogateescape")) for each in reversed(self.patterns)]

    def renamed(self, old: bytes, new: bytes) -> "Exclusions":
        """For a top-level name that --as changes. A pattern may start with either name."""
        patterns = []
        for pattern in self.patterns:
            patterns.append(pattern)
            if parts := _FIRST_NAME.fullmatch(pattern):
                first = Exclusions([parts["first"]])
                if first.match(old, is_folder=True) and not first.match(new, is_folder=True):
                    patterns.append(b"%s/%s/%s" % (parts["sign"], literal(new), parts["rest"]))
        return Exclusions(patterns)

    def match(self, path: bytes, *, is_folder: bool) -> bool:
        """`path` starts with a top-level name."""
        if not self._rules:
            return False
        text = path.decode("utf-8", "surrogateescape")
        name = text.rpartition("/")[2]
        for expression, name_only, folders_only, excludes in self._rules:
            if (is_folder or not folders_only) and expression.fullmatch(name if name_only else text):
                return excludes
        return False


def literal(path: bytes) -> bytes:
    """A pattern with no wildcards."""
    return re.sub(rb"[*?\[\\]", rb"[\g<0>]", path)


def _compile(pattern: str) -> _Rule:
    glob = pattern.removeprefix("!")
    folders_only = glob.endswith("/")
    glob = glob.rstrip("/")
    name_only = "/" not in glob
    if glob.startswith(("/", "./")):  # from the top of a folder being sent, with or without its name
        start, glob = "(?:[^/]+/)?", glob.partition("/")[2]
    else:
        start = "" if name_only else "(?:.*/)?"
    try:
        expression = re.compile(start + "".join(map(_translate, _TOKEN.findall(glob))), re.DOTALL)
    except re.error as error:
        raise ShiftcastError(
            f"'{printable(pattern)}' is not a valid --exclude pattern: {printable(error.msg)}; correct it"
        ) from None
    return _Rule(expression, name_only, folders_only, not pattern.startswith("!"))


def _translate(token: str) -> str:
    if token == "**/":
        return "(?:.*/)?"
    if token.startswith("*"):
        return "[^/]*" if token == "*" else ".*"
    if token == "?":
        return "[^/]"
    if token.startswith("[") and len(token) > 1:
        negated = token[1] in "!^"
        members = "".join(c if c == "-" else re.escape(c) for c in token[1 + negated : -1])
        return f"(?!/)[{'^' * negated}{members}]"
    return re.escape(token[-1])
