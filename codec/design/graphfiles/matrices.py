"""Adjacency matrices, with names on both sides, on top only, or nowhere."""

import re
from collections.abc import Sequence

from ..errors import DesignError, quoted
from ..network import MAX_EDGES
from .contents import Contents, ParsedLink, ParsedNode, check_count
from .rows import NUMBER, Row

_NOTHING = re.compile(r"[-+]?0*[.,]?0*(?:[eE][-+]?\d+)?|inf|nan", re.I)


def read_matrix(rows: list[Row]) -> Contents | None:
    """None if the rows are not laid out as a matrix. A title may stand above it."""
    for table in (rows, rows[1:]) if rows and len(rows[0].cells) < len(rows) - 1 else (rows,):
        if table and (found := _named(table) or _bare(table)):
            return _contents(*found)
    _check_not_damaged(rows)
    return None


def _check_not_damaged(rows: list[Row]) -> None:
    """A matrix with a slip in it would otherwise pass for a list of edges with many weights."""
    if len(rows) > 3 and {len(row.cells) for row in rows[1:]} <= {len(rows) - 1, len(rows), len(rows) + 1}:
        odd = [(row, cell) for row in rows for cell in row.cells if not NUMBER.fullmatch(cell)]
        if len(odd) == 1 and sum(row.cells.count("0") for row in rows) >= len(rows) - 1:
            row, cell = odd[0]
            raise DesignError(f"it looks like a matrix, but line {row.line} has {quoted(cell)} for a number")
    widths = {len(row.cells) for row in rows}
    if min(widths, default=0) > 3 and all({"0", "1", "-1"}.issuperset(row.cells) for row in rows):
        raise DesignError(
            f"it looks like a matrix, but has {len(rows)} rows of {' or '.join(map(str, sorted(widths)))} "
            "numbers; an adjacency matrix is square"
        )


def _named(rows: list[Row]) -> tuple[list[str], list[list[str]]] | None:
    top, body = rows[0].cells, rows[1:]
    size = len(body)
    names = top[len(top) - size :]
    if size < 2 or len(top) - size not in (0, 1) or len(set(filter(None, names))) < size:
        return None
    by_name = {row.cells[0]: row.cells[1:] for row in body}
    if by_name.keys() == set(names):
        cells = [by_name[name] + [""] * (size - len(by_name[name])) for name in names]
        if _is_square(cells) and (not any(map(NUMBER.fullmatch, top[:1])) or _has_no_loops(cells)):
            return (names, cells) if size > 2 or not top[0] else None
    cells = [row.cells for row in body]
    plain = len(top) == size > 2 and _is_square(cells) and _has_no_loops(cells)
    return (names, cells) if plain else None


def _bare(rows: list[Row]) -> tuple[list[str], list[list[str]]] | None:
    """Three edges with weights are square too, but they have no diagonal of zeros."""
    cells = [row.cells for row in rows]
    if (
        len(cells) > 1
        and _is_square(cells)
        and all(map(all, cells))
        and (len(cells) > 4 or _has_no_loops(cells))
    ):
        return list(map(str, range(len(cells)))), cells
    return None


def _is_square(cells: Sequence[Sequence[str]]) -> bool:
    return all(len(row) == len(cells) for row in cells) and all(
        NUMBER.fullmatch(cell) or _NOTHING.fullmatch(cell) for row in cells for cell in set(row)
    )


def _has_no_loops(cells: Sequence[Sequence[str]]) -> bool:
    return all(_NOTHING.fullmatch(row[index]) for index, row in enumerate(cells))


def _contents(names: list[str], cells: list[list[str]]) -> Contents:
    entries: dict[tuple[int, int], str] = {}
    for tail, row in enumerate(cells):
        present = {cell for cell in set(row) if not _NOTHING.fullmatch(cell)}
        entries.update(
            ((tail, head), cell) for head, cell in enumerate(row) if cell in present and head != tail
        )
        check_count("edges", len(entries) // 2, MAX_EDGES)
    directed = any(entries.get((head, tail)) != cell for (tail, head), cell in entries.items())
    links = [
        ParsedLink(names[tail], names[head], directed, cell)
        for (tail, head), cell in entries.items()
        if directed or tail < head
    ]
    way = "with edges from rows to columns" if directed else "which is symmetric and so undirected"
    return Contents(links, list(map(ParsedNode, names)), notes=[f"it is read as an adjacency matrix, {way}"])
