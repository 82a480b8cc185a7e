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

from shiftcast.codec import Code, Decoder, Encoder, backend

SYMBOL_SIZE = 32768
SLICE_SECONDS = 0.004
RECODINGS = {"recode 1": 1, "recode 4": 4, "recode 32": 32}
MAIN_TASKS = ("recode 1", "recode 32", "decode")

Work = Callable[[], object]


@dataclass(frozen=True)
class Result:
    path: str
    block_length: int
    generation_size: int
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

    def __init__(self, path: str, block_length: int, generation_size: int, rounds: int) -> None:
        backend.active = backend.load(path)
        self.code = code = Code(block_length, generation_size, SYMBOL_SIZE)
        self.rounds = rounds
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
            return lambda: self.relay.recode(rng), SYMBOL_SIZE
        if count:
            return lambda: self.relay.recode_batch(count, rng), count * SYMBOL_SIZE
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
        """The two take turns in short slices, so that a change in the machine's speed hits both."""
        work, size = self.work(task)
        rates = [
            (size / seconds_per_call(work) / 1e9, (rival_bytes or size) / seconds_per_call(rival_work) / 1e9)
            for _ in range(self.rounds)
        ]
        ours, theirs = (statistics.median(column) for column in zip(*rates, strict=True))
        low, ratio, high = statistics.quantiles([one / other for one, other in rates], n=4)
        shape = (self.code.block_length, self.code.generation_size)
        return Result(backend.active.name, *shape, task, rival, ours, theirs, ratio, (low, high))

    def race_isal(self, task: str, rival: str, variants: list[str], invert: bool = True) -> Result:
        library, settings = isal.load(), []
        for variant in variants:
            if task in RECODINGS:
                settings += isal.recoders(library, variant, self.rows, RECODINGS[task])
            else:
                settings += isal.decoders(library, variant, self.rows, invert)
        return self.race(task, rival, fastest(settings))


def measure(quick: bool) -> Iterator[Result]:
    best_path, rounds = backend.active.name, 9 if quick else 41
    unrestricted = [variant for variant in isal.variants() if variant != "avx2"]

    default = Generation(best_path, 5, 32, rounds)
    for task in (*RECODINGS, "decode"):
        yield default.race_isal(task, "ISA-L", unrestricted)
    yield default.race_isal("decode", "ISA-L, no inversion", unrestricted, invert=False)
    for rival, task, work, size in erasure_codes.workloads(default.data, SYMBOL_SIZE):
        yield default.race(task, rival, work, size)

    if "avx2" in backend.available():
        held = Generation("avx2", 5, 32, rounds)
        for variant in isal.variants()[1:]:
            for task in MAIN_TASKS:
                yield held.race_isal(task, f"ISA-L, {variant}", [variant])

    for shape in [] if quick else [(3, 32), (11, 32), (13, 32), (5, 16), (5, 64), (5, 128)]:
        generation = Generation(best_path, *shape, rounds=21)
        for task in MAIN_TASKS:
            yield generation.race_isal(task, "ISA-L", unrestricted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the results to this file too")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the ratios to ISA-L, as SVG or PNG")
    parser.add_argument("--quick", action="store_true", help="fewer rounds, and the default code alone")
    arguments = parser.parse_args()

    print(
        f"{'path':9}{'L':>3}{'omega':>6}  {'task':10}{'GB/s':>6}  {'rival':20}{'GB/s':>6}{'ratio':>7}  quartiles"
    )
    results = []
    for result in measure(arguments.quick):
        low, high = result.ratio_quartiles
        print(
            f"{result.path:9}{result.block_length:3}{result.generation_size:6}  {result.task:10}"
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
