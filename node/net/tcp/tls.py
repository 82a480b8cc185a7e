"""One TLS session, in memory: ciphertext in and out on one side, plaintext on the other.

pyOpenSSL stands in for the ssl module because it takes keys without a file, and exports keying material.
"""

import contextlib

from ....overlay.wire.schema import Buffer
from ...deferring import deferring

with deferring("cryptography.x509", "calendar"):
    from OpenSSL import SSL as SSL
    from OpenSSL import crypto as crypto

RECORD_BYTES = 16 << 10
OUTPUT_BYTES = 120 << 10  # read at once; for more, allocators map fresh memory each time
_EXPORTER_LABEL = b"EXPORTER-shiftcast data connection"


class TlsError(OSError):
    """The other end does not speak TLS, or a record is not what it sent."""


class UntrustedPeerError(TlsError):
    """Its certificate is not from this swarm's authority."""


class TlsSession:
    """Failures are raised as TlsError."""

    def __init__(self, context: SSL.Context, *, server: bool) -> None:
        self.records = 0  # written under the one key that it has
        self._tls = SSL.Connection(context)
        (self._tls.set_accept_state if server else self._tls.set_connect_state)()

    def feed(self, received: Buffer) -> None:
        if received:
            self._tls.bio_write(received)

    def shake_hands(self) -> bytes | None:
        """The other end's certificate, once the handshake is over."""
        try:
            self._tls.do_handshake()
        except SSL.WantReadError:
            return None
        except SSL.Error as error:
            stranger = "certificate verify failed" in str(error)
            raise (UntrustedPeerError if stranger else TlsError)(str(error)) from error
        if not (certificate := self._tls.get_peer_certificate()):
            raise UntrustedPeerError("no certificate")
        return crypto.dump_certificate(crypto.FILETYPE_ASN1, certificate)

    def export(self, context: bytes, size: int) -> bytes:
        """A secret that both ends share (RFC 8446, 7.5)."""
        return self._tls.export_keying_material(_EXPORTER_LABEL, size, context)

    def read(self) -> bytes:
        """The next record's plaintext; empty if none is whole."""
        try:
            return self._tls.recv(RECORD_BYTES)
        except SSL.WantReadError:
            return b""
        except SSL.Error as error:
            raise TlsError(str(error)) from error

    def write(self, data: Buffer) -> None:
        try:
            self._tls.send(data)
        except SSL.Error as error:
            raise TlsError(str(error)) from error
        self.records += -(-len(data) // RECORD_BYTES)

    def output(self) -> bytes:
        parts: list[bytes] = []
        with contextlib.suppress(SSL.WantReadError):
            while not parts or len(parts[-1]) == OUTPUT_BYTES:  # only a full read can have left something
                parts.append(self._tls.bio_read(OUTPUT_BYTES))
        return b"".join(parts)
