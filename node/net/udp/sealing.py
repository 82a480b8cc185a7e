"""Datagrams under AES-256-GCM. The clear header, a token and a counter, is the nonce, so the tag covers it."""

import struct
import timeit
from collections.abc import Iterable
from functools import cache

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .wire import LARGE_DATAGRAM_BYTES, MAX_BITS, PLAIN_BYTES, SEALING_BYTES, TOKEN_BYTES, VERSION, UdpOffer

LAST_NUMBER = (1 << 32) - 1
SEALING_SHARE = 1 / 5  # of the processor time that a datagram takes
_WINDOW = (1 << MAX_BITS) - 1
_PAD = bytes(4)
_number = struct.Struct(">I").unpack_from


class Sealer:
    def __init__(self, offer: UdpOffer) -> None:
        self.next = 1
        self._token = offer.token
        self._encrypt = AESGCM(offer.key).encrypt

    def seal(self, plains: Iterable[bytes]) -> list[bytes]:
        token, encrypt, datagrams = self._token, self._encrypt, []
        for number, plain in enumerate(plains, self.next):
            header = token + number.to_bytes(4)
            datagrams.append(header + encrypt(_PAD + header, plain, None))
        self.next += len(datagrams)
        return datagrams


@cache
def processor_rate() -> float:
    """Bytes a second that one core of this machine can send as datagrams, judged by how fast it seals them."""
    sealer, plains = Sealer(UdpOffer(VERSION, 0, bytes(TOKEN_BYTES), bytes(32))), [bytes(PLAIN_BYTES)] * 64
    seconds = min(timeit.repeat(lambda: sealer.seal(plains), number=1, repeat=4))
    return SEALING_SHARE * len(plains) * PLAIN_BYTES / seconds


class Opener:
    def __init__(self, offer: UdpOffer, longest: int = LARGE_DATAGRAM_BYTES) -> None:
        self._longest = longest
        self.newest = 0
        self.seen = 0  # bit i: datagram `newest - i` has been opened
        self._decrypt = AESGCM(offer.key).decrypt

    def open(self, datagrams: list[bytes]) -> tuple[list[bytes], int | None]:
        """What is in those that are authentic and arrive for the first time; the others change nothing.

        With it comes the position of the one that is now the newest, if any is.
        """
        decrypt, newest, seen = self._decrypt, self.newest, self.seen
        plains, latest = [], None
        for position, datagram in enumerate(datagrams):
            if not SEALING_BYTES < len(datagram) <= self._longest:
                continue
            ahead = _number(datagram, TOKEN_BYTES)[0] - newest
            if ahead <= 0 and (ahead <= -MAX_BITS or seen >> -ahead & 1):
                continue
            try:
                plains.append(decrypt(_PAD + datagram[:8], datagram[8:], None))
            except InvalidTag:
                continue
            if ahead > 0:
                newest, latest = newest + ahead, position
                seen = seen << ahead | 1 if ahead < MAX_BITS else 1
            else:
                seen |= 1 << -ahead
        self.newest, self.seen = newest, seen & _WINDOW
        return plains, latest
