"""The giving side: answers requests, and at the source hands out every dimension once."""

from ..codec.span import unit_kernel
from .actions import Action, Send, Upload
from .holdings import Holdings
from .messages import Deal, Refuse, Request, Violation
from .ranges import Ranges

MAX_COUNTED = 4096


class Dealer:
    def __init__(self, holdings: Holdings, actions: list[Action], *, source: bool) -> None:
        self._holdings = holdings
        self._actions = actions
        self._source = source
        self._given: dict[int, int] = {}
        self.dealt = Ranges()
        self.news: list[int] = []  # generations dealt since the neighbours were last told

    def answer(self, link: int, request: Request) -> None:
        generation, holdings = request.generation, self._holdings
        code = holdings.layout.code(generation)
        whole = generation in holdings.whole
        if not code or not (whole or (request.shifts and generation in holdings.open)):
            self._actions.append(Send(link, Refuse(request.ask, len(request.kernels))))
            return
        if len(request.shifts) not in (0, len(request.kernels)):
            raise Violation("it asked with fewer recipes than kernels")
        if any(len(kernel) != code.header_size for kernel in request.kernels):
            raise Violation("it asked for a kernel of the wrong length")
        self._actions.append(Upload(link, request.ask, generation, request.kernels, request.shifts))
        if whole:
            # Once the source has sent a mixture, no source packet of that generation is certain to be new.
            given = code.generation_size if self._source else len(request.kernels)
            self._count(generation, given, code.generation_size)

    def deal(self, link: int, deal: Deal) -> None:
        """Send source packets that nobody has had, from the first candidates that still have some."""
        left = deal.packets
        for generation in deal.generations if self._source else ():
            if left and generation not in self.dealt and (code := self._holdings.layout.code(generation)):
                start = self._given.get(generation, 0)
                indices = range(start, min(start + left, code.generation_size))
                kernels = [unit_kernel(code, index) for index in indices]
                self._actions.append(Upload(link, deal.ask, generation, kernels, ()))
                self._count(generation, len(kernels), code.generation_size)
                left -= len(kernels)
        if left:
            self._actions.append(Send(link, Refuse(deal.ask, left)))

    def forget_below(self, generation: int) -> None:
        self.dealt.add(0, generation)
        self._given = {kept: given for kept, given in self._given.items() if kept >= generation}

    def _count(self, generation: int, packets: int, rank: int) -> None:
        if generation in self.dealt:
            return
        given = self._given.pop(generation, 0) + packets
        if given < rank and len(self._given) < MAX_COUNTED:
            self._given[generation] = given
        else:
            self.dealt.add(generation, generation + 1)
            self.news.append(generation)
