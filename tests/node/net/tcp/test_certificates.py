from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from shiftcast.node.net.tcp.certificates import certify, pkcs8

AUTHORITY, PEER = (Ed25519PrivateKey.from_private_bytes(bytes([seed]) * 32) for seed in (1, 2))


def name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


@pytest.mark.parametrize(("key", "subject"), [(AUTHORITY, "shiftcast swarm"), (PEER, "shiftcast peer")])
def test_a_certificate_is_the_one_that_cryptography_builds(key, subject):
    made = certify(key, AUTHORITY)
    built = (
        x509.CertificateBuilder()
        .subject_name(name(subject))
        .issuer_name(name("shiftcast swarm"))
        .public_key(key.public_key())
        .serial_number(x509.load_der_x509_certificate(made).serial_number)
        .not_valid_before(datetime(1970, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(9999, 12, 31, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(ca=key is AUTHORITY, path_length=None), critical=True)
        .sign(AUTHORITY, None)
    )
    assert made == built.public_bytes(Encoding.DER)


def test_a_key_is_encoded_as_cryptography_does():
    assert pkcs8(PEER) == PEER.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption())
