"""Turns whatever arrives on the group into complete generations and feedback. It has no socket or clock."""

from itertools import groupby
from operator import itemgetter, methodcaller
from random import Random

from ....overlay.multicast.listener import Listener
from ....overlay.multicast.wire import LABEL_BYTES, MAX_ACTIVE, Label
from ....overlay.wire.messages import Group
from .blocks import GenerationAssembly
from .keys import Keys

MAX_OPEN_BYTES = 96 << 20
_label = itemgetter(slice(LABEL_BYTES))


class Reception:
    """The caller empties `assembled`, which nobody has checked yet, and sends and empties `answers`."""

    def __init__(self, group: Group, rng: Random, now: float) -> None:
        self.listener = Listener(rng, now)
        self.assembled: list[tuple[int, memoryview]] = []
        self.answers: list[bytes] = []
        self._piece_bytes = group.piece_bytes
        self._keys = Keys(group)
        self._is_ours = methodcaller("startswith", self._keys.token)
        self._opener = self._keys.opener()
        self._opened = 0
        self._assemblies: dict[int, GenerationAssembly] = {}

    def take(self, datagrams: list[bytes], now: float) -> None:
        """In order of arrival. Raises Violation for what only a member can have made, and no source would."""
        for size, run in groupby(filter(self._is_ours, datagrams), len):
            if size == self._keys.datagram_bytes:
                plains, _ = self._opener.open(list(run))
                self._opened += len(plains)
                for label, pieces in groupby(plains, _label):
                    self._on_pieces(Label.parse(label), list(pieces), now)
            else:
                for datagram in run:
                    self._on_beacon(datagram, now)

    def _on_pieces(self, label: Label, pieces: list[bytes], now: float) -> None:
        generation, assemblies = label.generation, self._assemblies
        if not self.listener.accepts(generation):
            return
        if not (assembly := assemblies.get(generation)) or assembly.shape != label.shape:
            assemblies.pop(generation, None)
            held = sum(len(each.data) for each in assemblies.values())
            if held > MAX_OPEN_BYTES or len(assemblies) >= 2 * MAX_ACTIVE:
                return
            assembly = assemblies[generation] = GenerationAssembly(label.shape, self._piece_bytes)
        if assembly.add(label.block, pieces):
            self.assembled.append((generation, assemblies.pop(generation).data))
            self.listener.on_assembled(generation, now)

    def _on_beacon(self, datagram: bytes, now: float) -> None:
        listener = self.listener
        if not (beacon := self._keys.open_beacon(datagram, listener.serial)):
            return
        if feedback := listener.on_beacon(beacon, self._opened, self._deficits, now):
            self.answers.append(self._keys.seal_feedback(feedback))
        self._assemblies = {each: held for each, held in self._assemblies.items() if each in listener.active}

    def _deficits(self, generation: int) -> bytes:
        return assembly.deficits if (assembly := self._assemblies.get(generation)) else b""
