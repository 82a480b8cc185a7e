"""TLS 1.3 contexts from a ticket's secret. Whoever can derive the swarm's CA key may join; nobody else."""

import warnings

from blake3 import blake3
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from ....overlay.wire.messages import ID_BYTES
from .certificates import certify, pkcs8
from .tls import SSL, TlsSession, crypto

_PARTIAL_WRITES = 1  # SSL_MODE_ENABLE_PARTIAL_WRITE, which makes each write stop after one record
_NO_CHAIN = 8  # SSL_MODE_NO_AUTO_CHAIN: the other end derives the authority's certificate itself


def identity_of(certificate: bytes) -> bytes:
    """TLS has proved that the other end holds this certificate's key, so its name cannot be borrowed."""
    return blake3(certificate).digest(ID_BYTES)


class Identity:
    def __init__(self, secret: bytes) -> None:
        seed = blake3(secret, derive_key_context="shiftcast 1 swarm certificate authority").digest()
        authority = Ed25519PrivateKey.from_private_bytes(seed)
        self.key = Ed25519PrivateKey.generate()
        self.certificate = certify(self.key, authority)
        self.peer = identity_of(self.certificate)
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
        # pyOpenSSL would rather have cryptography's objects, which it turns into these by way of DER.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            context.use_certificate(crypto.load_certificate(crypto.FILETYPE_ASN1, self.certificate))
            context.use_privatekey(crypto.load_privatekey(crypto.FILETYPE_ASN1, pkcs8(self.key)))
        store = context.get_cert_store()
        assert store
        store.add_cert(crypto.load_certificate(crypto.FILETYPE_ASN1, certify(authority, authority)))

    def server(self) -> TlsSession:
        return TlsSession(self._context, server=True)

    def client(self) -> TlsSession:
        return TlsSession(self._context, server=False)
