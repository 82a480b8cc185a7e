"""The swarm's certificates (RFC 5280) and keys (RFC 8410) in DER.

They have one fixed shape, and loading cryptography.x509 to build them would take a tenth of a short run.
"""

import os

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

_BOOLEAN, _INTEGER, _BITS, _OCTETS, _OID, _UTF8 = 0x01, 0x02, 0x03, 0x04, 0x06, 0x0C
_UTC_TIME, _GENERALIZED_TIME, _SEQUENCE, _SET, _VERSION, _EXTENSIONS = 0x17, 0x18, 0x30, 0x31, 0xA0, 0xA3


def _der(tag: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    length = len(body).to_bytes(2).removeprefix(b"\0")
    return bytes([tag] if len(body) < 0x80 else [tag, 0x80 | len(length)]) + length + body


def _name(common_name: bytes) -> bytes:
    return _der(_SEQUENCE, _der(_SET, _der(_SEQUENCE, _der(_OID, b"\x55\x04\x03"), _der(_UTF8, common_name))))


_ED25519 = _der(_SEQUENCE, _der(_OID, b"\x2b\x65\x70"))
_BASIC_CONSTRAINTS = _der(_OID, b"\x55\x1d\x13")
_TRUE = _der(_BOOLEAN, b"\xff")
_AUTHORITY, _PEER = _name(b"shiftcast swarm"), _name(b"shiftcast peer")
# So that a wrong clock does not keep a machine out.
_ALL_TIME = _der(_SEQUENCE, _der(_UTC_TIME, b"700101000000Z"), _der(_GENERALIZED_TIME, b"99991231000000Z"))


def certify(key: Ed25519PrivateKey, authority: Ed25519PrivateKey) -> bytes:
    is_authority = key is authority
    constraints = _der(_OCTETS, _der(_SEQUENCE, _TRUE if is_authority else b""))
    signed = _der(
        _SEQUENCE,
        _der(_VERSION, _der(_INTEGER, b"\2")),
        _der(_INTEGER, b"\1", b"" if is_authority else os.urandom(19)),  # the serial number
        _ED25519,
        _AUTHORITY,
        _ALL_TIME,
        _AUTHORITY if is_authority else _PEER,
        _der(_SEQUENCE, _ED25519, _der(_BITS, b"\0", key.public_key().public_bytes_raw())),
        _der(_EXTENSIONS, _der(_SEQUENCE, _der(_SEQUENCE, _BASIC_CONSTRAINTS, _TRUE, constraints))),
    )
    return _der(_SEQUENCE, signed, _ED25519, _der(_BITS, b"\0", authority.sign(signed)))


def pkcs8(key: Ed25519PrivateKey) -> bytes:
    return _der(
        _SEQUENCE, _der(_INTEGER, b"\0"), _ED25519, _der(_OCTETS, _der(_OCTETS, key.private_bytes_raw()))
    )
