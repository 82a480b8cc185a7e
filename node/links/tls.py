"""One TLS session, in memory: ciphertext in and out on one side, plaintext on the other.

pyOpenSSL stands in for the ssl module because it brings a current OpenSSL, whose AES-GCM took half the
time of a system's OpenSSL 3.0, and because it takes keys without a file.
"""

import ssl

from cryptography.hazmat.primitives.serialization import Encoding
from OpenSSL import SSL

RECORD_BYTES = 16 << 10
_HEADER_BYTES = 5
_OVERHEAD_BYTES = 22  # the least that TLS 1.3 adds to a record
_MAX_RECORD_BYTES = RECORD_BYTES + 256


class Session:
    """Failures are raised as ssl.SSLError."""

    def __init__(self, context: SSL.Context, *, server: bool) -> None:
        self._tls = SSL.Connection(context)
        (self._tls.set_accept_state if server else self._tls.set_connect_state)()
        self._early = bytearray()
        self._unsent = 0
        self.undecrypted = 0  # bytes fed that have not become plaintext; too high if the other end pads

    def shake_hands(self, received: bytes | memoryview) -> bytes | None:
        """The other end's certificate, once the handshake is over. Fed by the record, to count what is left."""
        self._early += received
        self._unsent = RECORD_BYTES
        while True:
            try:
                self._tls.do_handshake()
                break
            except SSL.WantReadError:
                size = _HEADER_BYTES + int.from_bytes(self._early[3:_HEADER_BYTES])
                if len(self._early) >= _HEADER_BYTES and (size > _MAX_RECORD_BYTES or self._early[1] != 3):
                    raise ssl.SSLError("that is not TLS") from None
                if len(self._early) < size:
                    return None
                self._tls.bio_write(bytes(self._early[:size]))
                del self._early[:size]
            except SSL.Error as error:
                stranger = "certificate verify failed" in str(error)
                raise (ssl.SSLCertVerificationError if stranger else ssl.SSLError)(str(error)) from error
        if self._early:
            self.feed(memoryview(self._early))
        if not (certificate := self._tls.get_peer_certificate(as_cryptography=True)):
            raise ssl.SSLCertVerificationError("no certificate")
        return certificate.public_bytes(Encoding.DER)

    def feed(self, received: memoryview) -> None:
        self.undecrypted += self._tls.bio_write(received)

    def read_into(self, buffer: memoryview, filled: int, wanted: int) -> int:
        """Decrypt records behind `filled` until it reaches `wanted` or none is whole; returns the new `filled`."""
        receive = self._tls.recv_into
        try:
            while filled < wanted and self.undecrypted > _OVERHEAD_BYTES:
                count = receive(buffer[filled : filled + RECORD_BYTES])
                filled += count
                self.undecrypted -= count + _OVERHEAD_BYTES
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            raise ssl.SSLError(str(error)) from error
        return filled

    def write(self, data: bytes | bytearray | memoryview) -> None:
        try:
            size = self._tls.send(data)
        except SSL.Error as error:
            raise ssl.SSLError(str(error)) from error
        self._unsent += size + (size // RECORD_BYTES + 1) * _OVERHEAD_BYTES

    def output(self) -> bytes:
        size, self._unsent, output = self._unsent + 1024, 0, b""
        try:
            while len(output) % size == 0:  # only a read that fills its buffer can have left something
                output += self._tls.bio_read(size)
        except SSL.WantReadError:
            pass
        return output
