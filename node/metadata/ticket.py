"""The one word that lets a peer find a swarm, join it and check what it gets."""

import base64
import ipaddress
import json
import re
import unicodedata
import zlib
from bisect import bisect_right
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate, islice

from ..errors import TicketError
from ..text import printable

SECRET_BYTES = 16
INFO_HASH_BYTES = 32
MAX_ADDRESSES = 8
MAX_HOST_BYTES = 253
MAX_TEXT_LENGTH = 32768  # the longest ticket, in UTF-16, wrapped and quoted, fits several times over

_PREFIX = "shiftcast"
_PLAIN, _CHANNEL = "1", "2"  # the versions of the format
_CHECKSUM_BYTES = 4
_MAX_LETTERS = 3400  # of a ticket with the most addresses, each of the longest name
_MAX_STARTS = 4
# An address starts with one byte: the length of a name, or one of these two, which no name is as long as.
_IPV4, _IPV6 = 254, 255
_HOST_NAME = re.compile(r"[A-Za-z0-9_:][A-Za-z0-9_.:%-]*")
_START = re.compile(_PREFIX + "([0-9])")
# Debris that holds letters or digits: terminal codes, and white space as mail, URLs and HTML escape it.
_DEBRIS = re.compile(r"\x1b\[[0-9;]*[a-z~]|[=%](?:20|09|0a|0d)|&(?:gt|lt|quot|nbsp|shy);|<w?br ?/?>")


@dataclass(frozen=True)
class Ticket:
    """`str(ticket)` holds the secret; `repr(ticket)` does not. A channel's has a `key`, and no `info_hash`."""

    secret: bytes = field(repr=False)
    info_hash: bytes
    addresses: tuple[tuple[str, int], ...]
    key: bytes = b""

    def __post_init__(self) -> None:
        if len(self.secret) != SECRET_BYTES or len(self.info_hash + self.key) != INFO_HASH_BYTES:
            raise TicketError(
                f"a ticket needs a secret of {SECRET_BYTES} bytes and an info hash of {INFO_HASH_BYTES}"
            )
        if len(self.addresses) > MAX_ADDRESSES:
            raise TicketError(f"a ticket holds at most {MAX_ADDRESSES} addresses; advertise fewer")
        for host, port in self.addresses:
            if not 0 < port < 65536:
                raise TicketError(f"a ticket cannot hold port {port}; use one from 1 to 65535")
            _pack_host(host)

    def __str__(self) -> str:
        version, body = _CHANNEL if self.key else _PLAIN, self.secret + self.info_hash + self.key
        body += b"".join(_pack_host(host) + port.to_bytes(2, "big") for host, port in self.addresses)
        return _PREFIX + version + _base32(body + _checksum(version, body))

    @classmethod
    def parse(cls, text: str | bytes) -> "Ticket":
        """Read a ticket as it was pasted. No error repeats any of the text, which may hold the secret."""
        if len(text) > MAX_TEXT_LENGTH:
            raise TicketError("that text is far too long for a ticket; paste the ticket alone")
        version, body = _find(_words(text))
        if version not in (_PLAIN, _CHANNEL):
            raise TicketError(f"the ticket is from a newer shiftcast (format {version}); upgrade to use it")
        split = SECRET_BYTES + INFO_HASH_BYTES
        info_hash, key = (
            (b"", body[SECRET_BYTES:split]) if version == _CHANNEL else (body[SECRET_BYTES:split], b"")
        )
        try:
            return cls(body[:SECRET_BYTES], info_hash, _unpack_addresses(body[split:]), key)
        except (ValueError, TicketError):
            raise _damaged() from None


def _damaged() -> TicketError:
    return TicketError("the ticket is damaged or cut short; copy all of it again from the sender")


def _find(words: list[str]) -> tuple[str, bytes]:
    """The version and body. A ticket may be broken into words, so the checksum tells with which one it ends."""
    letters, ends = "".join(words), list(accumulate(map(len, words)))
    starts = list(islice(_START.finditer(letters), _MAX_STARTS))
    if not starts:
        cause = "that is not a ticket" if letters else "the ticket is empty"
        raise TicketError(
            f"{cause}; paste the word from the sender that starts with {_PREFIX}{_PLAIN} or {_PREFIX}{_CHANNEL}"
        )
    found = set()
    for start in starts:
        for end in ends[bisect_right(ends, start.end()) : bisect_right(ends, start.end() + _MAX_LETTERS)]:
            with suppress(TicketError):
                found.add((start[1], _checked_body(start[1], letters[start.end() : end])))
                break
    if len(found) > 1:
        raise TicketError("that text holds several tickets; paste one alone")
    if not found:
        raise _damaged()
    return found.pop()


def _words(text: str | bytes) -> list[str]:
    """Runs of letters and digits. A ticket has no other characters."""
    if isinstance(text, bytes):
        text = text.decode(json.detect_encoding(text), "ignore")
    text = _DEBRIS.sub("", unicodedata.normalize("NFKD", text).lower())
    return re.findall(r"[^\W_]+", text)


def _base32(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=").lower()


def _checksum(version: str, body: bytes) -> bytes:
    """Every version keeps this envelope, which is how a newer ticket is told from a damaged one."""
    return zlib.crc32(version.encode() + body).to_bytes(_CHECKSUM_BYTES, "little")


def _checked_body(version: str, letters: str) -> bytes:
    try:
        data = base64.b32decode(letters + "=" * (-len(letters) % 8), casefold=True)
    except ValueError:
        raise _damaged() from None
    body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if checksum != _checksum(version, body) or _base32(data) != letters:  # the last letter has spare bits
        raise _damaged()
    return body


def _pack_host(host: str) -> bytes:
    if "%" not in host:  # an IPv6 address with a zone travels as text
        try:
            address = ipaddress.ip_address(host)
            return bytes([_IPV4 if address.version == 4 else _IPV6]) + address.packed
        except ValueError:
            pass
    try:
        name = host if host.isascii() else host.encode("idna").decode()
    except UnicodeError:
        name = ""
    if len(name) > MAX_HOST_BYTES or not _HOST_NAME.fullmatch(name):
        raise TicketError(f"'{printable(host)}' is not a host; advertise an IP address or a DNS name")
    return bytes([len(name)]) + name.encode()


def _unpack_addresses(data: bytes) -> tuple[tuple[str, int], ...]:
    addresses = []
    while data:
        end = 1 + {_IPV4: 4, _IPV6: 16}.get(data[0], data[0])
        if len(data) < end + 2:
            raise ValueError("an address is cut short")
        packed = data[1:end]
        host = str(ipaddress.ip_address(packed)) if data[0] >= _IPV4 else packed.decode("ascii")
        addresses.append((host, int.from_bytes(data[end : end + 2], "big")))
        data = data[end + 2 :]
    return tuple(addresses)
