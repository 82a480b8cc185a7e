"""Coding speed beside ISA-L, RaptorQ and zfec, as ratios from one run. docs/speed.md gives the method."""

import argparse
import json
import random
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass
from pathlib import Path

import erasure_codes
import isal
import numpy as np
import recorded

from shiftcast.codec import Code, Decoder, Encoder, backend, pool
from shiftcast.codec.buffers import combine_into, recipe_matrix
from shiftcast.codec.span import random_recipes, shifted_kernel
from shiftcast.node.data.packets import Partial, lone_row, payloads

LARGE, SMALL = Code(5, 16, 256 << 10), Code(5, 32, 32 << 10)  # for large files, and the library's default
SLICE_SECONDS = 0.004
RECORDED_GENERATIONS = 24
RECODINGS = {"recode 1": 1, "recode 4": 4, "recode 16": 16}
MAIN_TASKS = ("recode 1", "recode 16", "decode")

Work = Callable[[], object]


@dataclass(frozen=True)
class Result:
    path: str
    block_length: int
    generation_size: int
    symbol_size: int
    task: str
    rival: str
    gb_per_second: float
    rival_gb_per_second: float
    ratio: float
    ratio_quartiles: tuple[float, float]


def seconds_per_call(work: Work) -> float:
    work()  # brings its own data back into the caches
    calls, start = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < SLICE_SECONDS:
        work()
        calls += 1
    return elapsed / calls


def fastest(settings: Iterable[Work]) -> Work:
    trials: dict[Work, list[float]] = {work: [] for work in settings}
    for _ in range(3):
        for work, times in trials.items():
            times.append(seconds_per_call(work))
    return min(trials, key=lambda work: min(trials[work]))


class Generation:
    """Random data, and a full rank of dense packets: every coefficient is uniform over the field."""

    def __init__(self, path: str, code: Code, rounds: int) -> None:
        backend.active = backend.load(path)
        self.code, self.rounds = code, rounds
        block_length, generation_size = code.block_length, code.generation_size
        rng = random.Random(0)
        self.data = rng.randbytes(code.generation_bytes)
        self.rows = np.frombuffer(self.data, np.uint8).reshape(generation_size, -1)
        encoder, self.relay = Encoder(code, self.data), Decoder(code)
        while self.relay.rank < generation_size:
            kernel = rng.getrandbits(block_length * generation_size).to_bytes(code.header_size, "little")
            self.relay.add(*encoder.combine([kernel]))

    def work(self, task: str) -> tuple[Work, int]:
        """What shiftcast does in the timed loop, and how many bytes come out."""
        rng, count = np.random.default_rng(0), RECODINGS.get(task)
        if count == 1:
            return lambda: self.relay.recode(rng), self.code.symbol_size
        if count:
            return lambda: self.relay.recode_batch(count, rng), count * self.code.symbol_size
        packets, out = self.relay.packets, bytearray(len(self.data))

        def decode() -> bytearray:
            decoder = Decoder(self.code)
            for packet in packets:
                decoder.add(packet)
            return decoder.decode(out)

        if decode() != self.data:
            raise AssertionError("shiftcast decoded wrongly")
        return decode, len(out)

    def race(self, task: str, rival: str, rival_work: Work, rival_bytes: int | None = None) -> Result:
        return self._turns(task, *self.work(task), rival, rival_work, rival_bytes)

    def _turns(
        self, task: str, work: Work, size: int, rival: str, rival_work: Work, rival_bytes: int | None = None
    ) -> Result:
        """The two take turns in short slices, so that a change in the machine's speed hits both."""
        rates = [
            (size / seconds_per_call(work) / 1e9, (rival_bytes or size) / seconds_per_call(rival_work) / 1e9)
            for _ in range(self.rounds)
        ]
        ours, theirs = (statistics.median(column) for column in zip(*rates, strict=True))
        low, ratio, high = statistics.quantiles([one / other for one, other in rates], n=4)
        shape = (self.code.block_length, self.code.generation_size, self.code.symbol_size)
        return Result(backend.active.name, *shape, task, rival, ours, theirs, ratio, (low, high))

    def race_isal(self, task: str, rival: str, variants: list[str]) -> Result:
        library, settings = isal.load(), []
        for variant in variants:
            if task in RECODINGS:
                settings += isal.recoders(library, variant, self.rows, RECODINGS[task])
            else:
                settings += isal.decoders(library, variant, self.rows)
        return self.race(task, rival, fastest(settings))


class PeerGeneration(Generation):
    """The same work as a peer does it: between pooled buffers."""

    def work(self, task: str) -> tuple[Work, int]:
        code, held, rng = self.code, Partial(self.code), np.random.default_rng(0)
        for packet in self.relay.packets:
            held.kernels.append(packet.kernel)
            held.rows.append(row := pool.take(code.payload_size))
            row[:] = packet.payload
        kernels = b"".join(held.kernels)

        def recode() -> object:
            recipes = random_recipes(code.block_length, code.generation_size, RECODINGS[task], rng)
            headers = [shifted_kernel(code, kernels, recipe) for recipe in recipes]
            return headers, payloads(code, held.rows, recipe_matrix(code, recipes))

        if task in RECODINGS:
            return recode, RECODINGS[task] * code.symbol_size
        if held.decode(code.generation_bytes).data != self.data:
            raise AssertionError("shiftcast decoded wrongly")
        return lambda: held.decode(code.generation_bytes), code.generation_bytes

    def race_recorded(self, variants: list[str]) -> Result:
        """A swarm's generations, decoded as a peer does it. ISA-L works out as many symbols of each."""
        code, library = self.code, isal.load()
        generations = [Partial(code) for _ in range(RECORDED_GENERATIONS)]
        rows, lacking = [pool.take(code.payload_size) for _ in self.rows], []
        for partial, kernels in zip(generations, recorded.kernels(RECORDED_GENERATIONS), strict=True):
            partial.kernels, partial.rows = kernels, rows
            lacking.append(sum(lone_row(code, kernel) is None for kernel in kernels))
            combine_into(code, list(self.rows), kernels, rows)
            if partial.decode(code.generation_bytes).data != self.data:
                raise AssertionError("shiftcast decoded wrongly")
        rivals = {
            count: fastest(
                each for name in variants for each in isal.recoders(library, name, self.rows, count)
            )
            for count in set(lacking) - {0}
        }

        def ours() -> None:
            for partial in generations:
                partial.decode(code.generation_bytes)

        def theirs() -> None:
            for count in filter(None, lacking):
                rivals[count]()

        size = len(generations) * code.generation_bytes
        return self._turns("recorded", ours, size, "ISA-L, no inversion", theirs)


def measure(quick: bool) -> Iterator[Result]:
    best_path, rounds = backend.active.name, 9 if quick else 41
    unrestricted = [variant for variant in isal.variants() if variant != "avx2"]

    large, small = PeerGeneration(best_path, LARGE, rounds), Generation(best_path, SMALL, rounds)
    for generation in (large, small):
        for task in (*RECODINGS, "decode"):
            yield generation.race_isal(task, "ISA-L", unrestricted)
    yield large.race_recorded(unrestricted)
    for rival, task, work, size in erasure_codes.workloads(small.data, SMALL.symbol_size):
        yield small.race(task, rival, work, size)
    if quick:
        return

    paths = backend.available()
    held = {"avx2": "avx2-xor" if "avx2-xor" in paths else "avx2", "avx2+gfni": "avx2"}
    for variant in isal.variants()[1:]:
        generation = PeerGeneration(held[variant], LARGE, rounds)
        for task in MAIN_TASKS:
            yield generation.race_isal(task, f"ISA-L, {variant}", [variant])

    for shape in [
        (5, 16, 64 << 10),
        (3, 32, 32 << 10),
        (11, 32, 32 << 10),
        (13, 32, 32 << 10),
        (5, 128, 32 << 10),
    ]:
        generation = Generation(best_path, Code(*shape), rounds=21)
        for task in MAIN_TASKS:
            yield generation.race_isal(task, "ISA-L", unrestricted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the results to this file too")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the ratios to ISA-L, as SVG or PNG")
    parser.add_argument("--quick", action="store_true", help="fewer rounds, and two shapes alone")
    arguments = parser.parse_args()

    print(
        f"{'path':9}{'L':>3}{'omega':>6}{'KiB':>5}  "
        f"{'task':10}{'GB/s':>6}  {'rival':20}{'GB/s':>6}{'ratio':>7}  quartiles"
    )
    results = []
    for result in measure(arguments.quick):
        low, high = result.ratio_quartiles
        print(
            f"{result.path:9}{result.block_length:3}{result.generation_size:6}{result.symbol_size >> 10:5}  "
            f"{result.task:10}"
            f"{result.gb_per_second:6.2f}  {result.rival:20}{result.rival_gb_per_second:6.2f}"
            f"{result.ratio:7.2f}  {low:.2f}-{high:.2f}",
            flush=True,
        )
        results.append(asdict(result))
    if arguments.json:
        arguments.json.write_text(json.dumps(results, indent=2) + "\n")
    if arguments.chart:
        import coding_chart

        coding_chart.draw(results, MAIN_TASKS, arguments.chart)


if __name__ == "__main__":
    main()
