"""A code as versioned JSON. docs/reference/formats.md gives the fields."""

import json
import re
from collections.abc import Sequence
from typing import Any, TypeVar

import networkx as nx

from .errors import DesignError, check_limit, quoted
from .network import MAX_EDGES, Edge, Input, Multigraph, Network
from .shiftcode import ShiftCode, Terms
from .textfiles import StrPath, naming, parse_json, read_text, write_text

FORMAT = "shiftcast code"
VERSION = 1
MAX_BYTES = 64 << 20

_KINDS: dict[type, str] = {int: "whole number", str: "text", list: "list"}

T = TypeVar("T")


def save_code(code: ShiftCode, path: StrPath) -> None:
    """Replaces the file in one step."""
    fields = [f' "{name}": {_lines(value)}' for name, value in to_document(code).items()]
    text = "{\n" + ",\n".join(fields) + "\n}\n"
    check_limit("bytes of saved code", len(text), MAX_BYTES)
    write_text(path, text)


def load_code(path: StrPath) -> ShiftCode:
    """A code that is well formed and that every receiver decodes; otherwise DesignError."""
    with naming(path):
        text = read_text(path, MAX_BYTES)
        return from_document(parse_json(text) if text.lstrip().startswith("{") else None)


def is_saved_code(path: StrPath) -> bool:
    with naming(path):
        return re.search(rf'"format"\s*:\s*"{FORMAT}"', read_text(path, MAX_BYTES)) is not None


def to_document(code: ShiftCode) -> dict[str, Any]:
    network = code.network
    inputs: list[Input] = [*network.units, *network.edges]
    numbers = {given: number for number, given in enumerate(inputs)}

    def pairs(terms: Terms) -> list[tuple[int, str]]:
        return [(numbers[given], hex(kernel)) for given, kernel in terms.items()]

    return {
        "format": FORMAT,
        "version": VERSION,
        "block_length": code.block_length,
        "sources": [{"node": source, "units": len(units)} for source, units in network.units_of.items()],
        "edges": [
            {"tail": edge.tail, "head": edge.head, "kernels": pairs(code.kernels.get(edge, {}))}
            for edge in network.edges
        ],
        "receivers": [
            {
                "node": receiver,
                "sources": list(dict.fromkeys(unit.source for unit in network.wanted(receiver))),
                "decoder": list(map(pairs, columns)),
            }
            for receiver, columns in code.decoders.items()
        ],
    }


def from_document(document: Any) -> ShiftCode:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DesignError("it is not a saved code; make one with `shiftcast design NETWORK -o FILE`")
    if (version := _field(document, "version", int)) != VERSION:
        raise DesignError(f"it is a code of format version {version}, and this release reads {VERSION}")
    units = {
        _field(each, "node", str): _field(each, "units", int) for each in _field(document, "sources", list)
    }
    rows, receivers = _field(document, "edges", list), _field(document, "receivers", list)
    check_limit("edges", len(rows), MAX_EDGES)
    graph: Multigraph = nx.MultiDiGraph()
    ends = [(_field(row, "tail", str), _field(row, "head", str)) for row in rows]
    edges = [Edge(tail, head, graph.add_edge(tail, head)) for tail, head in ends]
    network = Network(
        graph, units, {_field(each, "node", str): _field(each, "sources", list) for each in receivers}
    )
    own = [unit for source in units for unit in network.units_of[source]]
    inputs: list[Input] = [*own, *edges]
    return ShiftCode(
        network,
        _field(document, "block_length", int),
        {edge: _terms(_field(row, "kernels", list), inputs) for edge, row in zip(edges, rows, strict=True)},
        {
            each["node"]: [_terms(column, inputs) for column in _field(each, "decoder", list)]
            for each in receivers
        },
    )


def _field(record: Any, name: str, kind: type[T]) -> T:
    if not isinstance(record, dict) or type(value := record.get(name)) is not kind:
        raise DesignError(f"the field '{name}' is missing, or is no {_KINDS[kind]}")
    return value


def _terms(pairs: Any, inputs: Sequence[Input]) -> Terms:
    terms: dict[Input, int] = {}
    for pair in pairs if isinstance(pairs, list) else [pairs]:
        match pair:
            case [int(number), str(kernel)] if (
                0 <= number < len(inputs)
                and inputs[number] not in terms
                and re.fullmatch("0x[0-9a-f]+", kernel)
            ):
                terms[inputs[number]] = int(kernel, 16)
            case _:
                raise DesignError(f"{quoted(pair)} is not a new input's number with a kernel in hexadecimal")
    return terms


def _lines(value: object) -> str:
    """One record a line, so that two codes compare well."""
    if isinstance(value, list):
        return "[\n" + ",\n".join(f"  {json.dumps(record)}" for record in value) + "\n ]"
    return json.dumps(value)
