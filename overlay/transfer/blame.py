"""Pollution: who is proven to have lied, and when to stop trusting unverified relays."""

from collections.abc import Sequence
from typing import NamedTuple

from .picker import PartialGeneration

PAROLE_SECONDS = 30.0
MAX_EVIDENCE = 256  # packets per generation
MAX_BANS = 1024


class _Exhibit(NamedTuple):
    peer: bytes
    kernel: bytes
    fingerprint: bytes


class Blame:
    """Only a wrong packet that its sender vouched for is proof: it claimed the generation whole, or a signature.

    An honest relay passes pollution on unknowingly, and cannot be told from a liar that never claims
    anything whole. So after pollution a peer is on parole for a spell: it takes only what is vouched for.
    """

    def __init__(self) -> None:
        self.banned: dict[bytes, None] = {}
        self.on_parole = False
        self.parole_until = 0.0
        self._spell = PAROLE_SECONDS
        self._evidence: dict[int, list[_Exhibit]] = {}

    def alarm(self, now: float) -> bool:
        """True if this begins a spell."""
        if self.on_parole:
            return False
        self.on_parole, self.parole_until = True, now + self._spell
        self._spell *= 2
        return True

    def has_failed(self, generation: int) -> bool:
        return generation in self._evidence

    def record(self, generation: int, failed: PartialGeneration, fingerprints: Sequence[bytes]) -> set[bytes]:
        """Note what each vouching supplier sent. Returns the culprit, if only one can be."""
        size = failed.code.header_size
        evidence = self._evidence.setdefault(generation, [])
        for index, (peer, vouched) in enumerate(failed.suppliers):
            if vouched and not failed.proofs[index] and len(evidence) < MAX_EVIDENCE:
                kernel = bytes(failed.kernels[index * size : (index + 1) * size])
                evidence.append(_Exhibit(peer, kernel, fingerprints[index]))
        packets = zip(failed.suppliers, failed.proofs, strict=True)
        unproven = {supplier for supplier, proof in packets if not proof}
        return self.ban({peer for peer, vouched in unproven if vouched and len(unproven) == 1})

    def suspects(self, generation: int) -> list[bytes]:
        return [exhibit.kernel for exhibit in self._evidence.get(generation, ())]

    def judge(self, generation: int, truths: Sequence[bytes]) -> set[bytes]:
        """Close the case, given the true fingerprint for each of `suspects`. Returns the newly banned."""
        exhibits = zip(self._evidence.pop(generation, ()), truths, strict=False)
        return self.ban({exhibit.peer for exhibit, truth in exhibits if exhibit.fingerprint != truth})

    def ban(self, peers: set[bytes]) -> set[bytes]:
        peers -= self.banned.keys()
        self.banned |= dict.fromkeys(peers)
        while len(self.banned) > MAX_BANS:
            del self.banned[next(iter(self.banned))]
        return peers
