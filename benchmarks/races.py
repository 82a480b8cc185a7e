"""Every race of docs/speed.md, with its chart. Needs root, and about a quarter of an hour.

    python benchmarks/races.py RESULTS.json [--chart FILE.svg] [--only WORD]

Results that are already in RESULTS.json are not run again.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path

import charts
from charts import COLOURS
from race import Race

CLEAN = {
    "16 receivers": Race(),
    "4 receivers": Race(receivers=4),
    "32 receivers": Race(receivers=32),
    "source 5 times faster": Race(source_factor=5),
    "a quarter 5 times slower": Race(slow=4),
}
LOSSY = {
    f"{loss:.0%} loss, 100 ms": Race(rtt=100, loss=loss, limit=55) for loss in (0.01, 0.05, 0.1, 0.2, 0.3)
}
Results = dict[str, dict[str, dict[str, float | None]]]


def draw(results: Results, file: Path) -> None:
    figure = charts.figure(10, 4.2)
    panels = [races for races in (CLEAN, LOSSY) if any(results.get(name) for name in races)]
    for axes, races in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for row, (name, race) in enumerate(races.items()):
            for place, (rival, result) in enumerate(results.get(name, {}).items()):
                ratio = result["ratio"]
                length = ratio or race.limit / result["bound"]
                bar = axes.barh(
                    row + 0.27 * place, length, 0.25, color=COLOURS[rival], label=None if row else rival
                )
                axes.bar_label(bar, [f"{ratio:.2f}" if ratio else "did not finish"], padding=3, fontsize=8)
        axes.set_yticks([row + 0.2 for row in range(len(races))], list(races))
        axes.invert_yaxis()
        axes.axvline(1, color="0.3", linewidth=0.8)
        axes.margins(x=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.supxlabel("time until the last receiver is complete, over the bandwidth bound", fontsize=10)
    charts.save(figure, file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("results", type=Path)
    parser.add_argument("--chart", type=Path)
    parser.add_argument("--only", default="", help="run only the lines of output that would contain this")
    given = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)
    results: Results = json.loads(given.results.read_text()) if given.results.exists() else {}
    for name, race in (CLEAN | LOSSY).items():
        for rival in list(COLOURS)[: 3 if race.loss else 2]:
            if rival not in results.setdefault(name, {}) and given.only in f"{name}, {rival}":
                entrant = replace(race, congestion="bbr") if "BBR" in rival else race
                results[name][rival] = entrant.run(rival.partition(",")[0])
                given.results.write_text(json.dumps(results, indent=1))
                print(f"{name}, {rival}: {race.describe(results[name][rival])}", flush=True)
    if given.chart:
        draw(results, given.chart)


if __name__ == "__main__":
    main()
