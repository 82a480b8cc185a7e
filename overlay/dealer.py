"""The giving side: answers requests, and at the source hands out every dimension once."""

from ..codec.span import unit_kernel
from .actions import Action, Send, Upload
from .holdings import Gathering, Holdings
from .messages import Deal, Refuse, Request, Violation
from .ranges import Ranges

MAX_COUNTED = 4096


class Dealer:
    """Wary peers cannot use what went out without proofs, so packets with proofs are a round of their own."""

    def __init__(self, holdings: Holdings, actions: list[Action], *, source: bool) -> None:
        self._holdings = holdings
        self._actions = actions
        self._source = source
        self._given: dict[tuple[int, bool], int] = {}
        self.dealt = Ranges(), Ranges()  # without proofs, and with
        self._news: list[tuple[int, bool]] = []

    def answer(self, link: int, request: Request) -> None:
        generation, holdings = request.generation, self._holdings
        code = holdings.layout.code(generation)
        if len(request.shifts) not in (0, len(request.kernels)):
            raise Violation("it asked with fewer recipes than kernels")
        if code and any(len(kernel) != code.header_size for kernel in request.kernels):
            raise Violation("it asked for a kernel of the wrong length")
        upload = Upload(link, request.ask, generation, request.kernels, request.shifts)
        if code and generation in holdings.whole:
            sign = self._source and request.proven
            self._actions.append(upload._replace(sign=sign))
            # Once the source has sent a packet by name, no other of that generation is certain to be new.
            given = code.generation_size if self._source else len(request.kernels)
            self._count(generation, sign, given, code.generation_size)
            return
        gathering = holdings.open.get(generation) if request.shifts else None
        proofs = [_proof(gathering, each) for each in request.shifts] if gathering and request.proven else ()
        if gathering and all(proofs):
            self._actions.append(upload._replace(proofs=proofs) if proofs else upload)
        else:
            self._actions.append(Send(link, Refuse(request.ask, len(request.kernels))))

    def deal(self, link: int, deal: Deal) -> None:
        """Send source packets that nobody has had, from the first candidates that still have some."""
        left, dealt = deal.packets, self.dealt[deal.proven]
        for generation in deal.generations if self._source else ():
            if left and generation not in dealt and (code := self._holdings.layout.code(generation)):
                start = self._given.get((generation, deal.proven), 0)
                indices = range(start, min(start + left, code.generation_size))
                kernels = [unit_kernel(code, index) for index in indices]
                self._actions.append(Upload(link, deal.ask, generation, kernels, (), sign=deal.proven))
                self._count(generation, deal.proven, len(kernels), code.generation_size)
                left -= len(kernels)
        if left:
            self._actions.append(Send(link, Refuse(deal.ask, left)))

    def take_news(self) -> list[Ranges]:
        """What has been dealt since the last call, in the form of `dealt`; empty if nothing has."""
        if not (news := self._news):
            return []
        self._news = []
        return [Ranges(each for each, signed in news if signed == proven) for proven in (False, True)]

    def forget_below(self, generation: int) -> None:
        for dealt in self.dealt:
            dealt.add(0, generation)
        self._given = {key: given for key, given in self._given.items() if key[0] >= generation}

    def _count(self, generation: int, proven: bool, packets: int, rank: int) -> None:
        if generation in self.dealt[proven]:
            return
        given = self._given.pop((generation, proven), 0) + packets
        if given < rank and len(self._given) < MAX_COUNTED:
            self._given[generation, proven] = given
        else:
            self.dealt[proven].add(generation, generation + 1)
            self._news.append((generation, proven))


def _proof(gathering: Gathering, shifts: bytes) -> bytes:
    """The proof of the one packet that the recipe copies; empty if it mixes, or that packet has none."""
    index = shifts.find(1)
    return gathering.proofs[index] if sum(shifts) == 1 and index < len(gathering.proofs) else b""
