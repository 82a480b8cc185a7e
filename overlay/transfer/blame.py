"""Pollution: who is proven to have lied, and when to stop trusting unverified relays."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .neighbour import Neighbour
from .picker import PartialGeneration, PiecePicker

PAROLE_SECONDS = 30.0  # doubled at each relapse
MAX_EVIDENCE = 256  # packets per generation


class _Exhibit(NamedTuple):
    peer: bytes
    kernel: bytes
    fingerprint: bytes


class Blame:
    """Only a wrong packet that its sender vouched for is proof: it claimed the generation complete, or a signature.

    An honest relay passes pollution on unknowingly, and cannot be told from a liar that never claims
    anything complete. So after pollution a peer is on parole for a spell: it takes only what is vouched for.
    """

    def __init__(self, picker: PiecePicker) -> None:
        self.on_parole = False
        self._picker = picker
        self._parole_until = 0.0
        self._spell = PAROLE_SECONDS
        self._evidence: dict[int, list[_Exhibit]] = {}

    def alarm(self, now: float) -> bool:
        """True if this begins a spell."""
        if self.on_parole:
            return False
        self.on_parole, self._parole_until = True, now + self._spell
        self._spell *= 2
        return True

    def end_parole(self, now: float) -> bool:
        """True if this ends a spell."""
        was, self.on_parole = self.on_parole, self.on_parole and now < self._parole_until
        return was and not self.on_parole

    def take_risk(self, neighbour: Neighbour, generation: int) -> bool:
        """A complete generation's packets come with no proof. False if a liar could spoil too much with these."""
        on_trial, partials = self.on_parole and not neighbour.credible, self._picker.open
        if on_trial and neighbour.trial != generation and neighbour.trial in partials:
            return False
        if on_trial or generation in self._evidence:
            # With one such supplier, a failure convicts it.
            if partials[generation].sole not in (None, neighbour.link):
                return False
            partials[generation].sole, neighbour.trial = neighbour.link, generation
        return True

    def credit(self, checked: PartialGeneration, neighbours: Iterable[Neighbour], *, passed: bool) -> None:
        suppliers = set(checked.suppliers)
        for neighbour in neighbours:
            if (neighbour.peer, True) in suppliers:
                neighbour.credible = passed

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
        return {peer for peer, vouched in unproven if vouched and len(unproven) == 1}

    def suspects(self, generation: int) -> list[bytes]:
        return [exhibit.kernel for exhibit in self._evidence.get(generation, ())]

    def judge(self, generation: int, truths: Sequence[bytes]) -> set[bytes]:
        """Close the case, given the true fingerprint for each of `suspects`. Returns the liars."""
        exhibits = zip(self._evidence.pop(generation, ()), truths, strict=False)
        return {exhibit.peer for exhibit, truth in exhibits if exhibit.fingerprint != truth}
