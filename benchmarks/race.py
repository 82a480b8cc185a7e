"""Races shiftcast and libtorrent from one test host to many, against the bandwidth bound. Needs root.

python benchmarks/race.py
python benchmarks/race.py shiftcast --rtt 100 --loss 0.1
python benchmarks/race.py libtorrent --tuning default --congestion bbr
"""

import argparse
import warnings
from dataclasses import dataclass, fields

import runners
from lab import Lab

TOOLS = ("shiftcast", "libtorrent")


@dataclass(frozen=True)
class Race:
    receivers: int = 16
    mib: int = 32
    mbit: float = 20.0
    source_factor: float = 1.0  # the source's uplink over the others'
    slow: int = 0  # receivers with a fifth of the uplink
    rtt: float = 40.0  # milliseconds
    loss: float = 0.0
    limit: float = 90.0  # seconds
    congestion: str = "cubic"
    tuning: str = "tcp-open-small-short"  # libtorrent's
    flags: str = ""  # for every shiftcast peer
    send_flags: str = ""
    lies: str = ""  # one receiver for each, such as corrupt,boast,hoard

    def run(self, tool: str) -> dict[str, float | None]:
        slow = {index * self.receivers // self.slow for index in range(self.slow)}
        uplinks = [self.mbit / (5 if index in slow else 1) for index in range(self.receivers)]
        with Lab([self.mbit * self.source_factor, *uplinks], self.rtt, self.loss, self.congestion) as lab:
            size, flags = self.mib << 20, self.flags.split()
            if tool == "shiftcast":
                done = runners.shiftcast(
                    lab,
                    lab.sample(size),
                    self.limit,
                    flags + self.send_flags.split(),
                    flags,
                    self.lies.replace(",", " ").split(),
                )
            else:
                done = runners.libtorrent(lab, lab.sample(size), self.limit, self.tuning)
            return {
                "bound": lab.bound(size),
                "ratio": done.seconds and done.seconds / lab.bound(size),
                "source_copies": lab.sent(0) / size,
                "useless": done.share("useless_packets", "received_packets") if done.traffic else None,
                "liars_banned": done.liars_banned,
                "honest_banned": done.honest_banned,
            }

    def describe(self, result: dict[str, float | None]) -> str:
        ratio, bound, useless = result["ratio"], result["bound"] or 0, result["useless"]
        time = (
            f"{ratio * bound:.1f} s, {ratio:.2f} x"
            if ratio
            else f"not finished at {self.limit / bound:.1f} x"
        )
        text = f"{time} the bound; the source sent {result['source_copies']:.2f} x the file"
        if self.lies:
            text += f"; {result['liars_banned']} liars and {result['honest_banned']} honest peers banned"
        return text if useless is None else f"{text}; {useless:.2%} useless packets"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tool", nargs="?", choices=TOOLS, help="default: both")
    for field in fields(Race):
        flag = "--" + field.name.replace("_", "-")
        parser.add_argument(
            flag, type=type(field.default), default=field.default, help="default: %(default)s"
        )
    arguments = vars(parser.parse_args())
    chosen, race = arguments.pop("tool"), Race(**arguments)
    warnings.simplefilter("ignore", DeprecationWarning)
    for tool in [chosen] if chosen else TOOLS:
        print(f"{tool}: {race.describe(race.run(tool))}", flush=True)


if __name__ == "__main__":
    main()
