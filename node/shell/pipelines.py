"""Makes bash excuse a stage that dies of SIGPIPE only if a later stage of its pipeline had stopped reading.

No exit status tells `yes | head` from a dump that lost its server on the way into gzip. So each stage but the last is
wrapped in a subshell, which still holds the pipe when the stage has died, and can ask whether it has a reader.
The stage runs in the background of that: `||` straight after it would switch `set -e` off inside it.
"""

import re

# A pipe without a reader is "ready" at its writing end.
_BEFORE = "{ ( "
_AFTER = " ) <&0 & wait $! || { set -- $?; (($1 == 141)) && read -t 0 -u 1 || exit $1; }; } "
_QUOTED = r"""\\.|\$'(?:\\.|[^'\\])*'|'[^']*'|\$\{[^{}"'`]*\}"""
_ARITHMETIC, _BACKTICKS = r"\(\((?:[^()]|\([^()]*\))*\)\)", r"`(?:\\.|[^`\\])*`"
_DOUBLE_QUOTED = (
    rf"""\"(?:\\.|\${_ARITHMETIC}|{_BACKTICKS}|\$\([^()"`]*\)|\$\{{[^{{}}"`]*\}}|\$(?![({{])|[^"\\`$])*\""""
)
_TOKEN = re.compile(
    r"(?P<blank>[ \t]+|\\\n|#[^\n]*)"
    rf"|(?P<test>{_ARITHMETIC}|\[\[\s.*?\s\]\](?![^\s;&|)]))"
    r"|(?P<unknown><<(?!<)|\(\(|time\s+-|(?:case|coproc|function|jobs|\[\[)(?![^\s|])"
    r"""|[^\s'"|;&()]*(?:[@+*?!]\(|\$\[|\[[^\]\s'"]*\|))"""  # a pattern or a subscript that may hold a bar
    r"|(?P<separator>&&|\|\||&(?!>)|[;\n]|\(\))"  # the last comes before a function's body
    r"|(?P<pipe>\|&?)"
    r"|(?P<bracket>[()])"
    rf"""|(?P<word><<<|[<>]&|>\||&>|[<>]|(?:{_QUOTED}|{_BACKTICKS}|\${_ARITHMETIC}|{_DOUBLE_QUOTED}|\$(?![{{'])|[^\s|&;()<>"'`\\$])+)"""
    r"|.",
    re.DOTALL,
)
_OPENERS, _CLOSERS = {"{", "if", "for", "while", "until", "select"}, {"}", "fi", "done"}
_PREFIXES = {"then", "elif", "else", "do", "!", "time"}


def excusing_cut_stages(command: str) -> str:
    """A command with syntax that is not known here, such as a here-document, comes back as it is."""
    starts: list[int | None] = [None]  # of the stage under way, at each depth of nesting
    inserts: list[tuple[int, str]] = []
    closed = False  # the last token ended a compound command, or a substitution
    for token in _TOKEN.finditer(command):
        kind, text, start = token.lastgroup, token[0], starts[-1]
        keyword = text if start is None or kind == "bracket" else ""
        ambiguous = not keyword and (text == "do" or (closed and text in _PREFIXES | _CLOSERS))
        if ambiguous or kind in (None, "unknown") or (kind == "pipe" and start is None):
            return command
        closed = closed if kind == "blank" else kind == "test" or keyword == ")" or keyword in _CLOSERS
        if kind == "pipe" and start is not None:
            inserts += (start, _BEFORE), (token.start(), _AFTER)
        if kind in ("pipe", "separator") or keyword in _PREFIXES:
            starts[-1] = None
        elif keyword == ")" or keyword in _CLOSERS:
            starts.pop()
            if not starts:
                return command
        elif kind != "blank":
            starts[-1] = token.start() if start is None else start
            starts += [None] * (keyword == "(" or keyword in _OPENERS)
    if len(starts) > 1:
        return command
    for at, text in sorted(inserts, reverse=True):
        command = command[:at] + text + command[at:]
    return command
