"""A channel file: the keys behind a lasting ticket, the port, and the count of versions. Everything here blocks.

The file is locked while it is open, and rewritten in place. It is shorter than a disk sector and its keys come first,
so no crash can lose them, and it may be a link or a bind mount.
"""

import contextlib
import json
import os
import re
import stat
from typing import Any

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ..errors import ShiftcastError
from ..text import printable, reason_for
from .ticket import SECRET_BYTES

VERSION = 1
MAX_COUNT = 1 << 62
RESTART_BITS = 20  # of a serial. The rest tell apart versions that two copies of a file have given one number
_FIRST_LINE = re.compile(rb"shiftcast channel ([0-9]{1,9})\r?\n")
_MAX_BYTES = 1 << 16
PADDED_BYTES = 400


def is_channel_file(start: bytes) -> bool:
    return _FIRST_LINE.match(start) is not None


class Channel:
    """Without `load`, one that lasts as long as this object."""

    def __init__(self) -> None:
        self.key = Ed25519PrivateKey.generate()
        self.secret = os.urandom(SECRET_BYTES)
        self.port = 0
        self.number = self.serial = 0  # of the last version that was signed
        self.fingerprint = b""  # of its files, once they are hashed
        self.is_exposed = False  # others may read the file
        self._descriptor: int | None = None
        self._path = ""
        self._fields: dict[str, Any] = {}

    @property
    def public_key(self) -> bytes:
        return self.key.public_key().public_bytes_raw()

    def load(self, descriptor: int, path: str) -> None:
        """From a file that the caller has opened and locked. An empty one becomes a new channel."""
        self._path, status = path, os.fstat(descriptor)
        data = os.read(descriptor, _MAX_BYTES + 1) if stat.S_ISREG(status.st_mode) else b"?"
        if data:
            self._parse(data)
            self.is_exposed = os.name == "posix" and bool(status.st_mode & 0o077)
        elif os.name == "posix":
            os.fchmod(descriptor, 0o600)
        self._descriptor = descriptor
        if not data:
            self.save()

    def _parse(self, data: bytes) -> None:
        shown = printable(self._path)
        if not (line := _FIRST_LINE.match(data)):
            raise ShiftcastError(f"{shown} is not a channel file; name a new file, and one will be made")
        if int(line[1]) > VERSION:
            raise ShiftcastError(
                f"{shown} is from a newer shiftcast (channel {int(line[1])}); upgrade to use it"
            )
        with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
            fields = self._fields = json.loads(data[line.end() :])
            self.key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(fields["key"]))
            self.secret, self.fingerprint = bytes.fromhex(fields["secret"]), bytes.fromhex(fields["files"])
            counts = self.port, self.number, self.serial = fields["port"], fields["version"], fields["serial"]
            sound = all(type(each) is int and 0 <= each < MAX_COUNT for each in counts)
            if sound and self.port < 65536 and len(self.secret) == SECRET_BYTES and len(data) <= _MAX_BYTES:
                return
        raise ShiftcastError(
            f"{shown} is damaged; restore it from a copy, or name a new file for a new ticket"
        )

    def advance(self, fingerprint: bytes) -> None:
        """Count one more publication, durably, before it is signed. The same files keep their number."""
        same = fingerprint and fingerprint == self.fingerprint
        first = int.from_bytes(fingerprint[:4] or os.urandom(4)) << RESTART_BITS
        self.number, self.serial = (self.number, self.serial + 1) if same else (self.number + 1, first)
        self.fingerprint = fingerprint
        self.save()

    def save(self) -> None:
        if self._descriptor is None:
            return
        fields = {"key": self.key.private_bytes_raw().hex(), "secret": self.secret.hex(), "port": self.port}
        fields |= {"version": self.number, "serial": self.serial, "files": self.fingerprint.hex()}
        text = f"shiftcast channel {VERSION}\n{json.dumps(self._fields | fields)}"
        try:
            length = max(PADDED_BYTES, os.fstat(self._descriptor).st_size)
            data = text.encode().ljust(length - 1) + b"\n"
            os.lseek(self._descriptor, 0, os.SEEK_SET)
            while data:
                data = data[os.write(self._descriptor, data) :]
            os.fsync(self._descriptor)
        except OSError as error:
            raise ShiftcastError(
                f"cannot write {printable(self._path)}: {reason_for(error)}; a channel counts its versions there"
            ) from error
