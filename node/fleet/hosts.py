"""Hosts as pdsh, Slurm and MPI write them. Everything here raises ValueError with advice."""

import ipaddress
import itertools
import json
import os
import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from ..text import printable, reason_for

MAX_HOSTS = 2048  # each costs the pusher a process and three descriptors
MAX_MENTIONS = 16 * MAX_HOSTS  # of hosts, on lines that differ
MAX_FILE_BYTES = 4 << 20
MAX_PATTERN_LENGTH = 1 << 16  # also of a line
_LOWEST_PORT = 1024  # a number after a colon is MPICH's count of processes, unless it looks like a port

_NAME = re.compile(r"\w[\w.+-]{0,252}")
_USER = re.compile(r"\w[\w.+@$\\-]{0,255}")
_ZONE = re.compile(r"[\w.-]*")
_RANGE = re.compile(r"([0-9]{1,18})(?:-([0-9]{1,18}))?")
_BRACKETS = re.compile(r"\[([^][]*)\]")
_ITEM = re.compile(r"(?:\[[^][]*\]|[^,\s])+")
_TARGET = re.compile(r"((?:\[[^][]*\]|[^][:/])*):(.*)", re.DOTALL)
_COUNTED = re.compile(r"((?:\[[^][]*\]|[^][:])+):([0-9]{1,9})")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_MPI_KEYS = {"slots", "max_slots", "max-slots", "count", "cpu"}
_PORT_ADVICE = "give a port in your ssh configuration, or with --rsh 'ssh -p PORT'"


@dataclass(frozen=True)
class Host:
    name: str
    user: str = ""
    program: str = ""  # this host's own, from its line in a file
    get_args: tuple[str, ...] = ()

    def __str__(self) -> str:
        """As ssh takes it."""
        return f"{self.user}@{self.name}" if self.user else self.name


def parse_target(text: str) -> tuple[list[Host], str]:
    """`[USER@]HOSTS:DIR`, where either side may be empty."""
    shown = printable(text, 80)
    if not (match := _TARGET.fullmatch(text)) or "\0" in text:
        raise ValueError(f"'{shown}' is not HOSTS:DIR, such as 'gpu[01-16]:/data', or :/data with --hosts")
    hosts, folder = match.groups()
    if folder.startswith(":") or _is_ipv6(text.rpartition(":")[0].rpartition("@")[2]):
        raise ValueError(
            f"'{shown}' has too many colons; an IPv6 address goes in brackets: [2001:db8::7]:/data"
        )
    if re.match(r"[0-9]+:", folder):
        raise ValueError(f"'{shown}' seems to name a port; {_PORT_ADVICE}")
    return parse_hosts(hosts), folder or "."


def parse_hosts(text: str) -> list[Host]:
    """A list with commas and ranges. A `USER@` holds until the next one."""
    if len(text) > MAX_PATTERN_LENGTH:
        raise ValueError(f"a list of hosts is at most {MAX_PATTERN_LENGTH} characters; put them in a file")
    return distinct(_mentioned(text))


def _mentioned(text: str) -> Iterator[Host]:
    user = ""
    for item in _ITEM.findall(text):
        given, at, pattern = item.rpartition("@")
        if at and not _USER.fullmatch(user := given):
            raise ValueError(f"'{printable(user, 80)}' is not a user name")
        yield from (Host(name, user) for name in _expand(pattern))


def distinct(hosts: Iterable[Host]) -> list[Host]:
    """A host that is named twice, as it is once a core in some schedulers' files, is one host."""
    found: dict[str, Host] = {}
    for mentions, host in enumerate(hosts, 1):
        known = found.setdefault(str(host), host)
        if host.program or host.get_args:
            if (known.program or known.get_args) and known != host:
                raise ValueError(f"{host} is given twice, with different settings")
            found[str(host)] = host
        if len(found) > MAX_HOSTS or mentions > MAX_MENTIONS:
            raise _too_many()
    return list(found.values())


def read_file(path: str | os.PathLike[str]) -> list[Host]:
    try:
        with open(path, "rb") as file:
            return parse_file(file.read(MAX_FILE_BYTES + 1))
    except (OSError, ValueError) as error:
        reason = reason_for(error) if isinstance(error, OSError) else error
        raise ValueError(f"cannot read the hosts in {printable(path)}: {reason}") from None


def parse_file(data: bytes) -> list[Host]:
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is over {MAX_FILE_BYTES >> 20} MiB, which is no list of hosts")
    # Bytes of a legacy code page pass in a comment, and are refused in a name.
    text = _INVISIBLE.sub("", data.decode(json.detect_encoding(data), "replace"))
    lines: dict[str, int] = {}
    for number, line in enumerate(text.splitlines(), 1):
        lines.setdefault(line, number)
        if len(lines) > MAX_MENTIONS:
            raise ValueError(f"it has over {MAX_MENTIONS} different lines, which is no list of hosts")

    def each() -> Iterator[Host]:
        for line, number in lines.items():
            try:
                yield from _parse_line(line)
            except ValueError as error:
                raise ValueError(f"line {number}: {error}") from None

    if not (hosts := distinct(each())):
        raise ValueError("it names no host")
    return hosts


def _parse_line(line: str) -> Iterator[Host]:
    if len(line) > MAX_PATTERN_LENGTH:
        raise ValueError(f"it is over {MAX_PATTERN_LENGTH} characters long; write one host a line")
    words = shlex.shlex(line, posix=True)
    words.whitespace_split, words.escape = True, ""  # DOMAIN\user
    words.whitespace += "\xa0"
    patterns, fields = [], {}
    for word in words:
        key, equals, value = word.partition("=")
        if equals:
            fields[key.lower()] = value
        else:
            patterns.append(word)
    if unknown := fields.keys() - _MPI_KEYS - {"site", "program", "get-args"}:
        key = printable(min(unknown), 40)
        raise ValueError(f"'{key}=' is not known; a host takes slots=, site=, program= and get-args=")
    if fields and not patterns:
        raise ValueError("it has settings but no host")
    if len(items := ",".join(map(str.strip, " ".join(patterns).split(","))).split()) > 1:
        raise ValueError(
            f"'{printable(items[1], 80)}' follows the host; write one a line, or commas between them"
        )
    pattern = "".join(items)
    if counted := _COUNTED.fullmatch(pattern):
        if int(counted[2]) >= _LOWEST_PORT:
            raise ValueError(f"'{printable(pattern, 80)}' seems to name a port; {_PORT_ADVICE}")
        pattern = counted[1]
    program, get_args = fields.get("program", ""), tuple(shlex.split(fields.get("get-args", "")))
    get_args += (f"--site={fields['site']}",) if "site" in fields else ()
    return (replace(host, program=program, get_args=get_args) for host in _mentioned(pattern))


def _expand(pattern: str) -> Iterator[str]:
    if _is_ipv6(address := bracketed[1] if (bracketed := _BRACKETS.fullmatch(pattern)) else pattern):
        yield address
        return
    parts = _BRACKETS.split(pattern)
    choices, count = [], 1
    for index, part in enumerate(parts):
        choices.append(_numbers(part) if index % 2 else [part])
        if (count := count * len(choices[-1])) > MAX_HOSTS:
            raise _too_many()
    for name in map("".join, itertools.product(*choices)):
        if not _NAME.fullmatch(name):
            raise ValueError(
                f"'{printable(pattern, 80)}' is not a host name, or a list such as gpu[01-16,20]"
            )
        yield name


def _numbers(ranges: str) -> list[str]:
    """Each is as wide as the first of its range."""
    numbers: list[str] = []
    for each in ranges.split(","):
        match = _RANGE.fullmatch(each.strip())
        if not match or not (span := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise ValueError(f"'[{printable(ranges, 80)}]' is not a rising range such as [01-16,20]")
        if len(numbers) + len(span) > MAX_HOSTS:
            raise _too_many()
        numbers += [str(number).zfill(len(match[1])) for number in span]
    return numbers


def _is_ipv6(text: str) -> bool:
    try:
        return bool(_ZONE.fullmatch(ipaddress.IPv6Address(text).scope_id or ""))
    except ValueError:
        return False


def _too_many() -> ValueError:
    return ValueError(f"one push takes at most {MAX_HOSTS} hosts; run several")
