"""The giving side: answers requests, and at the source hands out every dimension once in a round."""

from collections.abc import Callable, Sequence

from ...codec.span import unit_kernel
from ..actions import Send, Upload
from ..ranges import Ranges, chunks, pairs
from ..wire.messages import MAX_OPEN, Refuse, Request, Seeded, SeedRequest, Unseeded, Violation
from .component import PeerContext
from .picker import PartialGeneration, PiecePicker

MAX_COUNTED = 4096  # generations that are partly seeded


class Seeder:
    """Peers on parole cannot use what went out without proofs, so packets with proofs are counted apart."""

    def __init__(
        self,
        context: PeerContext,
        picker: PiecePicker,
        on_seeded: Callable[["Seeder", Seeded | Unseeded], None],
    ) -> None:
        self._picker = picker
        self._actions = context.actions
        self._source = context.is_source
        self._given: dict[tuple[int, bool], int] = {}
        self.seeded = Ranges(), Ranges()  # without proofs, and with
        self._on_seeded = on_seeded
        self.forget_below(context.layout.first)

    def answer(self, link: int, request: Request) -> None:
        generation, picker = request.generation, self._picker
        code = picker.layout.code(generation)
        if len(request.shifts) not in (0, len(request.kernels)):
            raise Violation("it asked with fewer recipes than kernels")
        if code and any(len(kernel) != code.header_size for kernel in request.kernels):
            raise Violation("it asked for a kernel of the wrong length")
        upload = Upload(link, request.request_id, generation, request.kernels, request.shifts)
        if code and generation in picker.complete:
            sign = self._source and request.proven
            self._actions.append(upload._replace(sign=sign))
            # Once the source has sent a packet by name, no other of that generation is certain to be new.
            given = code.generation_size if self._source else len(request.kernels)
            self._count(generation, sign, given, code.generation_size)
            return
        partial = picker.open.get(generation) if request.shifts else None
        proofs = [_proof(partial, each) for each in request.shifts] if partial and request.proven else ()
        if partial and all(proofs):
            self._actions.append(upload._replace(proofs=proofs) if proofs else upload)
        else:
            self._actions.append(Send(link, Refuse(request.request_id, len(request.kernels))))

    def super_seed(self, link: int, super_seed: SeedRequest) -> int:
        """Send source packets that nobody has had, from the first candidates with some. Returns how many."""
        left, seeded = super_seed.packets, self.seeded[super_seed.proven]
        for generation in super_seed.generations if self._source else ():
            fresh = generation not in seeded and generation in self._picker.complete
            if left and fresh and (code := self._picker.layout.code(generation)):
                start = self._given.get((generation, super_seed.proven), 0)
                indices = range(start, min(start + left, code.generation_size))
                kernels = [unit_kernel(code, index) for index in indices]
                self._actions.append(
                    Upload(link, super_seed.request_id, generation, kernels, (), sign=super_seed.proven)
                )
                self._count(generation, super_seed.proven, len(kernels), code.generation_size)
                left -= len(kernels)
        if left:
            self._actions.append(Send(link, Refuse(super_seed.request_id, left)))
        return super_seed.packets - left

    def fresh(self, candidates: Sequence[int]) -> list[int]:
        return [
            each for each in candidates if each not in self.seeded[False] and each in self._picker.complete
        ]

    def has_begun(self, generation: int) -> bool:
        return generation in self.seeded[False] or (generation, False) in self._given

    def absorb(self, other: "Seeder") -> None:
        """Count what the other round has sent as sent."""
        self.seeded[False].update(pairs(other.seeded[False].edges))
        for key, given in other._given.items():
            self._given[key] = max(given, self._given.get(key, 0))

    def deal(self, share: Sequence[int]) -> None:
        """These go out some other way, unless they are taken back."""
        self.seeded[False].update((each, each + 1) for each in share)
        for generation in share:
            self._given.pop((generation, False), None)
        self._on_seeded(self, Seeded(Ranges(share).edges))

    def take_back(self, generations: Sequence[int]) -> None:
        for generation in generations:
            self.seeded[False].remove(generation, generation + 1)
        for some in chunks(generations, MAX_OPEN):
            self._on_seeded(self, Unseeded(some))

    def forget_below(self, generation: int) -> None:
        for seeded in self.seeded:
            seeded.add(0, generation)
        self._given = {key: given for key, given in self._given.items() if key[0] >= generation}

    def _count(self, generation: int, proven: bool, packets: int, rank: int) -> None:
        if generation in self.seeded[proven]:
            return
        given = self._given.pop((generation, proven), 0) + packets
        if given < rank and len(self._given) < MAX_COUNTED:
            self._given[generation, proven] = given
        else:
            self.seeded[proven].add(generation, generation + 1)
            self._on_seeded(self, Seeded((generation, generation + 1), proven))


def _proof(partial: PartialGeneration, shifts: bytes) -> bytes:
    """The proof of the one packet that the recipe copies; empty if it mixes, or that packet has none."""
    index = shifts.find(1)
    return partial.proofs[index] if sum(shifts) == 1 and index < len(partial.proofs) else b""
