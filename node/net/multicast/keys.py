"""Seals the three kinds of datagram. Pieces are sealed as on the UDP path; the others have random nonces.

Every member has these keys. So beacons are signed as well, and a generation counts only once it has passed its hash.
"""

import secrets

from blake3 import blake3
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ....overlay.multicast.wire import HEADER_BYTES, SCHEMA, VERSION, Beacon, Feedback
from ....overlay.wire.messages import Group, Violation
from ..udp.sealing import Opener, Sealer
from ..udp.wire import KEY_BYTES, SEALING_BYTES, TOKEN_BYTES, UdpOffer

OVERHEAD_BYTES = SEALING_BYTES + HEADER_BYTES  # of a piece
# RFC 9001, B.1.1, allows a key 2^28 packets of this size.
KEY_LIMIT_PIECES = 1 << 28
_NONCE_BYTES = 12
_SIGNATURE_BYTES = 64


class Keys:
    def __init__(self, group: Group) -> None:
        def derive(purpose: str, size: int = KEY_BYTES) -> bytes:
            return blake3(group.key, derive_key_context=f"shiftcast multicast {VERSION} {purpose}").digest(
                size
            )

        self.token = derive("token", TOKEN_BYTES)
        self.datagram_bytes = group.piece_bytes + OVERHEAD_BYTES  # of a piece; the other kinds are shorter
        self._offer = UdpOffer(VERSION, 0, self.token, derive("pieces"))
        self._beacons, self._feedback = AESGCM(derive("beacons")), AESGCM(derive("feedback"))
        self._signer = Ed25519PublicKey.from_public_bytes(group.signer)

    def sealer(self) -> Sealer:
        """Only one may ever be made for a key."""
        return Sealer(self._offer)

    def opener(self) -> Opener:
        return Opener(self._offer, self.datagram_bytes)

    def seal_beacon(self, beacon: Beacon, signer: Ed25519PrivateKey) -> bytes:
        body = SCHEMA.encode(beacon)
        return self._seal(self._beacons, signer.sign(body) + body)

    def open_beacon(self, datagram: bytes, after: int) -> Beacon | None:
        """None for an outsider's, and for one that is not `after` that serial. Raises Violation for a member's."""
        if (plain := self._open(self._beacons, datagram)) is None:
            return None
        signature, body = plain[:_SIGNATURE_BYTES], plain[_SIGNATURE_BYTES:]
        if not isinstance(beacon := SCHEMA.decode(body), Beacon) or beacon.serial <= after:
            return None
        try:
            self._signer.verify(signature, body)
        except InvalidSignature:
            raise Violation("a beacon is forged") from None
        return beacon

    def seal_feedback(self, feedback: Feedback) -> bytes:
        return self._seal(self._feedback, SCHEMA.encode(feedback))

    def open_feedback(self, datagram: bytes) -> Feedback | None:
        try:
            feedback = (plain := self._open(self._feedback, datagram)) and SCHEMA.decode(plain)
        except Violation:
            return None
        return feedback if isinstance(feedback, Feedback) else None

    def _seal(self, cipher: AESGCM, plain: bytes) -> bytes:
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return self.token + nonce + cipher.encrypt(nonce, plain, None)

    def _open(self, cipher: AESGCM, datagram: bytes) -> bytes | None:
        start = TOKEN_BYTES + _NONCE_BYTES
        if not datagram.startswith(self.token) or len(datagram) < start:
            return None
        try:
            return cipher.decrypt(datagram[TOKEN_BYTES:start], datagram[start:], None)
        except InvalidTag:
            return None
