"""How `design` is shown: tables to read, or one JSON object a line."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

from ....codec.design import Edge, Network, ShiftCode, tables
from ....codec.design.formulas import edge_name, global_sum, input_name, is_coded, local_sum
from ....codec.design.operations import Cost, count
from ....codec.design.randomised import SuccessRate, theorem_8_bound
from ....codec.design.saving import to_document
from ...text import aligned, printable

MAX_ROWS = 60  # of a table; --json has them all
MAX_COUNTED_SHIFTS = 1_000_000  # XORs are counted by doing them, which for more would be slow
MAX_TABLE_TRIALS = 20_000


class DesignReport:
    def __init__(self, as_json: bool) -> None:
        self._as_json = as_json

    def warn(self, notes: Iterable[str]) -> None:
        for note in notes:
            if self._as_json:
                self._record("warning", message=note)
            else:
                click.echo(f"warning: {note}", err=True)

    def code(self, code: ShiftCode, verifier: str) -> None:
        network = code.network
        decoding = (terms for columns in code.decoders.values() for terms in columns)
        shifts = sum(kernel.bit_count() for terms in decoding for kernel in terms.values())
        cost = count(code) if shifts * (1 + code.block_length // 500) <= MAX_COUNTED_SHIFTS else None
        coded = [edge for edge, terms in code.kernels.items() if is_coded(terms)]
        self._record(
            "design",
            block_length=code.block_length,
            degree=code.degree,
            units=len(network.units),
            sources=network.sources,
            receivers=network.receivers,
            verified=True,
            verifier=verifier,
            xors_per_bit=cost._asdict() if cost else None,
            code=to_document(code),
        )
        self._say(
            f"({code.block_length - 1}, {code.block_length}) circular-shift code of degree {code.degree}",
            f"source: {', '.join(map(printable, network.sources))}; units a round: {len(network.units)}; "
            f"nodes: {len(network.nodes)}; receivers: {len(network.receivers)}",
            f"edges: {len(coded)} coding, {len(code.kernels) - len(coded)} forwarding, "
            f"{len(network.edges) - len(code.kernels)} idle",
        )
        self._kernels(code, coded)
        self._decoders(code)
        self._say("")
        if cost:
            self._say(f"XORs a bit: {cost.encoding:.2f} on a coding edge, {cost.decoding:.2f} at a receiver")
        self._say(f"verified in {verifier} over GF(2): every receiver decodes")

    def _kernels(self, code: ShiftCode, coded: list[Edge]) -> None:
        network = code.network
        edges = code.kernels if len(code.kernels) <= MAX_ROWS else coded
        sums = [
            (edge_name(network, each), local_sum(network, code.kernels[each]), global_sum(code, each))
            for each in list(edges)[:MAX_ROWS]
        ]
        self._table(("edge", "sends", "which is"), sums, 3, len(edges))

    def _decoders(self, code: ShiftCode) -> None:
        network = code.network
        decodings = [
            (receiver, unit, terms)
            for receiver, columns in code.decoders.items()
            for unit, terms in zip(network.wanted(receiver), columns, strict=True)
        ]
        rows = [
            (printable(name), input_name(network, unit), local_sum(network, terms))
            for name, unit, terms in decodings[:MAX_ROWS]
        ]
        self._table(("receiver", "unit", "is the fold of"), rows, 3, len(decodings))

    def rate(
        self, network: Network, kind: str, message_length: int, block_length: int, rate: SuccessRate
    ) -> None:
        bound = theorem_8_bound(network, message_length, block_length)
        lengths = {"message_length": message_length, "block_length": block_length}
        self._record("success_rate", kind=kind, **lengths, **rate._asdict(), theorem_8_bound=bound)
        self._say(
            f"{rate.successes} of {rate.trials} random ({message_length}, {block_length}) {kind} codes are solutions",
            f"success rate, with its 95% confidence interval: {_interval(rate)}",
            "Theorem 8's formula "
            + (f"gives {bound:.4f}, which is no guarantee" if bound > 0 else "says nothing here"),
        )

    def paper_tables(self, trials: int, seed: int) -> None:
        if trials > MAX_TABLE_TRIALS:
            raise click.UsageError(f"--tables takes at most {MAX_TABLE_TRIALS:,} trials")
        self._say(f"Table I: binary operations a bit, on combination:{tables.MIDDLE_NODES},{tables.UNITS}")
        self._table(
            ("scheme", "step", "published", "counted, heaviest kernels", "counted, designed code"),
            [
                (
                    row.scheme,
                    step,
                    *(f"{cost[index]:.1f}" for cost in (row.published, row.heaviest, row.designed)),
                )
                for row in self._recorded(1, tables.operations())
                for index, step in enumerate(("encoding", "decoding"))
            ],
            2,
        )
        self._say(
            "", f"Table II: success rates of {trials} random codes on combination:4,2, with 95% intervals"
        )
        self._table(
            ("kernels", "(L', L)", "published", "drawn at the coding node", "drawn at every node"),
            [
                (
                    row.kind,
                    f"({row.message_length}, {row.block_length})",
                    f"{row.published:.4f}",
                    _interval(row.coding_node),
                    _interval(row.every_node),
                )
                for row in self._recorded(2, tables.rates(trials, seed))
            ],
            2,
        )
        self._say("", f"Table III: header bits at omega = {tables.HEADER_UNITS}")
        self._table(
            ("scheme", "published formula", "L", "published", "measured"),
            [
                (row.scheme, row.formula, str(row.block_length), str(row.published), str(row.measured))
                for row in self._recorded(3, tables.headers(seed))
            ],
            2,
        )

    def _recorded(self, table: int, rows: Iterable[Any]) -> Iterable[Any]:
        for row in rows:
            fields = {
                name: each._asdict() if isinstance(each, Cost | SuccessRate) else each
                for name, each in row._asdict().items()
            }
            self._record("table_row", table=table, **fields)
            yield row

    def _table(
        self, headings: Sequence[str], rows: Sequence[Sequence[str]], left: int, total: int = 0
    ) -> None:
        if rows:
            self._say("", *aligned([headings, *rows], left))
        if total > len(rows):
            self._say(f"and {total - len(rows)} more; --json has them all")

    def _record(self, event: str, **fields: object) -> None:
        if self._as_json:
            click.echo(json.dumps({"event": event, **fields}))

    def _say(self, *lines: str) -> None:
        if not self._as_json:
            click.echo("\n".join(lines).encode(sys.stdout.encoding or "utf-8", "backslashreplace"))


def _interval(rate: SuccessRate) -> str:
    return f"{rate.rate:.3f} ({rate.low:.3f} to {rate.high:.3f})"
