"""The checksums that origins publish, each fed a file's bytes in order."""

import base64
import hashlib
import re
import zlib
from collections.abc import Mapping

from multidict import CIMultiDict

_LENGTHS = {"sha512": 64, "sha256": 32, "sha1": 20, "md5": 16, "crc32": 4}  # the strongest first
_MEMBER = re.compile(r"([A-Za-z0-9-]+)=:?([A-Za-z0-9+/=]+)")


class Checksum:
    def __init__(self, algorithm: str, expected: bytes, prefix: bytes = b"") -> None:
        self.name = algorithm.upper()
        self._expected = expected
        self._state = (
            _Crc32() if algorithm == "crc32" else hashlib.new(algorithm, prefix, usedforsecurity=False)
        )

    def update(self, data: memoryview) -> None:
        self._state.update(data)

    def matches(self) -> bool:
        return self._state.digest() == self._expected


class PartsChecksum(Checksum):
    """The ETag of an S3 object that was uploaded in equal parts: the MD5 of their MD5s."""

    def __init__(self, expected: bytes, part_bytes: int) -> None:
        super().__init__("md5", expected)
        self._part_bytes = self._room = part_bytes
        self._part = hashlib.md5(usedforsecurity=False)

    def update(self, data: memoryview) -> None:
        while data:
            if not self._room:
                self._end_part()
            self._part.update(head := data[: self._room])
            data, self._room = data[len(head) :], self._room - len(head)

    def matches(self) -> bool:
        self._end_part()
        return super().matches()

    def _end_part(self) -> None:
        self._state.update(self._part.digest())
        self._part, self._room = hashlib.md5(usedforsecurity=False), self._part_bytes


class _Crc32:
    value = 0

    def update(self, data: bytes | memoryview) -> None:
        self.value = zlib.crc32(data, self.value)

    def digest(self) -> bytes:
        return self.value.to_bytes(4)


def from_hex(algorithm: str, text: str, prefix: bytes = b"") -> Checksum | None:
    is_valid = re.fullmatch(f"[0-9a-fA-F]{{{2 * _LENGTHS[algorithm]}}}", text)
    return Checksum(algorithm, bytes.fromhex(text), prefix) if is_valid else None


def from_headers(headers: Mapping[str, str], *, whole: bool) -> Checksum | None:
    """The strongest that covers the whole file. Some headers do so only if the response has it `whole`."""
    served = headers.get("Content-Encoding", "identity")
    if served != headers.get("X-Goog-Stored-Content-Encoding", "identity"):
        # The bytes were packed or unpacked on their way, perhaps, and a store's own headers are of those it keeps.
        headers = CIMultiDict(each for each in headers.items() if not each[0].lower().startswith("x-"))
    lists = ["Repr-Digest", "Digest", "X-Goog-Hash", *["Content-Digest"] * whole]
    found = {
        name.lower().replace("-", ""): value
        for key, members in headers.items()
        if key.title() in lists
        for name, value in _MEMBER.findall(members)
    }
    found.setdefault("md5", headers.get("X-Ms-Blob-Content-Md5") or headers.get("Content-MD5", "") * whole)
    of_parts = headers.get("X-Amz-Checksum-Type") == "COMPOSITE"
    for algorithm, length in _LENGTHS.items():
        if checksum := from_hex(algorithm, headers.get(f"X-Checksum-{algorithm}", "")):
            return checksum
        text = found.get(algorithm) or headers.get(f"X-Amz-Checksum-{algorithm}", "") * (
            whole and not of_parts
        )
        try:
            if len(expected := base64.b64decode(text, validate=True)) == length:
                return Checksum(algorithm, expected)
        except ValueError:
            continue
    return None
