"""TLS 1.3 contexts from a ticket's secret. Whoever can derive the swarm's CA key may join; nobody else."""

import contextlib
import os
import secrets
import ssl
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime

from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ...overlay.messages import ID_BYTES

_AUTHORITY = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "shiftcast swarm")])
_PEER = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "shiftcast peer")])


def identity_of(certificate: bytes) -> bytes:
    """TLS has proved that the other end holds this certificate's key, so its name cannot be borrowed."""
    return blake3(certificate).digest(ID_BYTES)


class Identity:
    def __init__(self, secret: bytes) -> None:
        seed = blake3(secret, derive_key_context="shiftcast 1 swarm certificate authority").digest()
        authority, key = Ed25519PrivateKey.from_private_bytes(seed), Ed25519PrivateKey.generate()
        root = _certify(authority, authority).public_bytes(serialization.Encoding.DER)
        certificate = _certify(key, authority)
        self.peer = identity_of(certificate.public_bytes(serialization.Encoding.DER))
        password = secrets.token_hex(32).encode()
        pem = certificate.public_bytes(serialization.Encoding.PEM) + key.private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(password),
        )
        self.server, self.client = (
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        )
        self.server.num_tickets = 0
        with _as_file(pem) as path:
            for context in (self.server, self.client):
                context.minimum_version = ssl.TLSVersion.TLSv1_3
                context.check_hostname = False
                context.verify_mode = ssl.CERT_REQUIRED
                context.load_cert_chain(path, password=password)
                context.load_verify_locations(cadata=root)


def _certify(key: Ed25519PrivateKey, authority: Ed25519PrivateKey) -> x509.Certificate:
    """Valid for all time, so that a wrong clock does not keep a machine out."""
    return (
        x509.CertificateBuilder()
        .subject_name(_AUTHORITY if key is authority else _PEER)
        .issuer_name(_AUTHORITY)
        .public_key(key.public_key())
        .serial_number(1 if key is authority else x509.random_serial_number())
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=key is authority, path_length=None), critical=True)
        .sign(authority, None)
    )


@contextlib.contextmanager
def _as_file(data: bytes) -> Iterator[str]:
    """The ssl module loads keys from paths only. Linux can give one that is on no disk."""
    if hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("shiftcast"), "wb", buffering=0) as file:
            file.write(data)
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory() as folder:
            with open(path := os.path.join(folder, "peer.pem"), "wb") as named:
                named.write(data)
            yield path
