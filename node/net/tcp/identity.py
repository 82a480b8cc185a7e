"""TLS 1.3 contexts from a ticket's secret. Whoever can derive the swarm's CA key may join; nobody else."""

from datetime import UTC, datetime

from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from OpenSSL import SSL, crypto

from ....overlay.wire.messages import ID_BYTES
from .tls import TlsSession

_PARTIAL_WRITES = 1  # SSL_MODE_ENABLE_PARTIAL_WRITE, which makes each write stop after one record
_NO_CHAIN = 8  # SSL_MODE_NO_AUTO_CHAIN: the other end derives the authority's certificate itself
_AUTHORITY = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "shiftcast swarm")])
_PEER = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "shiftcast peer")])


def identity_of(certificate: bytes) -> bytes:
    """TLS has proved that the other end holds this certificate's key, so its name cannot be borrowed."""
    return blake3(certificate).digest(ID_BYTES)


class Identity:
    def __init__(self, secret: bytes) -> None:
        seed = blake3(secret, derive_key_context="shiftcast 1 swarm certificate authority").digest()
        authority = Ed25519PrivateKey.from_private_bytes(seed)
        self.key = Ed25519PrivateKey.generate()
        self.certificate = _certify(self.key, authority)
        self.peer = identity_of(self.certificate.public_bytes(serialization.Encoding.DER))
        context = self._context = SSL.Context(SSL.TLS_METHOD)
        context.set_min_proto_version(SSL.TLS1_3_VERSION)
        context.set_tls13_ciphersuites(
            b"TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256"
        )
        context.set_options(SSL.OP_NO_TICKET)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.clear_mode(_PARTIAL_WRITES)
        context.set_mode(_NO_CHAIN)
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT)
        context.use_certificate(self.certificate)
        context.use_privatekey(self.key)
        store = context.get_cert_store()
        assert store
        store.add_cert(crypto.X509.from_cryptography(_certify(authority, authority)))

    def server(self) -> TlsSession:
        return TlsSession(self._context, server=True)

    def client(self) -> TlsSession:
        return TlsSession(self._context, server=False)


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
