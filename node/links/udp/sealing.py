"""Datagrams under AES-256-GCM. The clear header, a token and a counter, is the nonce, so the tag covers it."""

from collections.abc import Iterable
from itertools import repeat
from operator import add, itemgetter

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .wire import DATAGRAM_BYTES, MAX_BITS, SEALING_BYTES, TOKEN_BYTES, Offer

LAST_NUMBER = (1 << 32) - 1
_WINDOW = (1 << MAX_BITS) - 1
_PAD = bytes(4)
_header, _body = itemgetter(slice(TOKEN_BYTES + 4)), itemgetter(slice(TOKEN_BYTES + 4, None))
_counter = itemgetter(slice(TOKEN_BYTES, TOKEN_BYTES + 4))


class Sealer:
    def __init__(self, offer: Offer) -> None:
        self.next = 1
        self._base = int.from_bytes(offer.token) << 32
        self._encrypt = AESGCM(offer.key).encrypt

    def seal(self, plains: list[bytes]) -> list[bytes]:
        headers = range(self._base + self.next, self._base + self.next + len(plains))
        self.next += len(plains)
        bodies = map(self._encrypt, map(int.to_bytes, headers, repeat(12)), plains, repeat(None))
        return list(map(add, map(int.to_bytes, headers, repeat(TOKEN_BYTES + 4)), bodies))


class Opener:
    def __init__(self, offer: Offer) -> None:
        self.newest = 0
        self.seen = 0  # bit i: datagram `newest - i` has been opened
        self._decrypt = AESGCM(offer.key).decrypt

    def open(self, datagrams: list[bytes]) -> tuple[list[bytes], int | None]:
        """What is in those that are authentic and arrive for the first time; the others change nothing.

        With it comes the position of the one that is now the newest, if any is.
        """
        numbers, before = list(map(int.from_bytes, map(_counter, datagrams))), self.newest
        firsts = dict(zip(reversed(numbers), reversed(datagrams), strict=True))
        if min(numbers) > before and (plains := self._open_all(reversed(firsts.values()))):
            self._record(list(firsts))
            return plains, numbers.index(self.newest)
        plains, latest = [], None
        for position, (number, datagram) in enumerate(zip(numbers, datagrams, strict=True)):
            age = self.newest - number
            if (age < 0 or (age < MAX_BITS and not self.seen >> age & 1)) and (
                plain := self._open_all([datagram])
            ):
                plains += plain
                latest = position if age < 0 else latest
                self._record([number])
        return plains, latest

    def _open_all(self, datagrams: Iterable[bytes]) -> list[bytes]:
        """Empty unless every one is authentic."""
        datagrams = list(datagrams)
        sizes = set(map(len, datagrams))
        if min(sizes) <= SEALING_BYTES or max(sizes) > DATAGRAM_BYTES:
            return []
        try:
            nonces = map(_PAD.__add__, map(_header, datagrams))
            return list(map(self._decrypt, nonces, map(_body, datagrams), repeat(None)))
        except InvalidTag:
            return []

    def _record(self, numbers: list[int]) -> None:
        newest = max(self.newest, *numbers)
        ages = filter(MAX_BITS.__gt__, map(newest.__sub__, numbers))
        self.seen = (
            self.seen << min(newest - self.newest, MAX_BITS) | sum(map((1).__lshift__, ages))
        ) & _WINDOW
        self.newest = newest
