"""Edge lists as people, spreadsheets and networkx write them."""

import csv
import re
import unicodedata
from collections import Counter
from typing import NamedTuple

from .errors import DesignError, check_limit, quoted
from .network import MAX_EDGES, SOURCE_NAMES

WEIGHTS = frozenset({"weight", "capacity", "bandwidth"})
WEIGHTS_NOTE = "edge weights are ignored: every edge has unit capacity, so repeat an edge to widen it"

MAX_LINE = 10_000
_TAILS = {
    "source",
    "from",
    "tail",
    "src",
    "start",
    "parent",
    "origin",
    "sender",
    "node1",
    "fromnode",
    "sourcenode",
}
_HEADS = {
    "target",
    "to",
    "head",
    "dst",
    "dest",
    "destination",
    "end",
    "child",
    "receiver",
    "node2",
    "tonode",
    "targetnode",
}
_SEPARATORS = ("\t", ";", ",", "|", "->", " ")  # of two that fit equally well, the earlier is meant
_HEADER_ROWS = 10
_SAMPLE_ROWS = 200
_FLOAT = re.compile(r"[0-9]{1,15}\.0|[0-9](?:\.[0-9]{1,15})?[eE]\+0[0-9]")
_SHEET_ERROR = re.compile(r"#(?:N/A|(?:REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")
_COMMENT = re.compile(r"""\s*"?(?:(?!#N/A|#[A-Z/0]+[!?])#|%|//|sep=.\W*$)""")
_TRAILER = re.compile(r'"[^"]*"|(\s#.*|\s//.*)')
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def clean(name: str) -> str:
    """Names that look the same are the same, and so is a whole number that a spreadsheet made a float."""
    name = unicodedata.normalize("NFC", name.replace("\u200b", "").replace("\xa0", " ").strip())
    return str(int(float(name))) if _FLOAT.fullmatch(name) and float(name).is_integer() else name


def read_edge_list(text: str) -> tuple[list[tuple[str, str]], list[str]]:
    """The edges, and notes on what was passed over."""
    lines, weighted = _lines(text)
    sample = lines[:_SAMPLE_ROWS]
    separator = max(_SEPARATORS, key=lambda each: sum(_fits(line, each) for _, line in sample))
    rows = _without_blanks([_Row(number, _split(line, separator)) for number, line in lines])
    header, notes = _header(rows)
    columns = _columns(header) if header else None
    tail, head = columns or (0, 1)
    edges = []
    for row in rows:
        if header and (row.line <= header.line or (columns and row.cells == header.cells)):
            continue
        ends = [row.cells[column] if column < len(row.cells) else "" for column in (tail, head)]
        if not all(ends) or any(map(_SHEET_ERROR.fullmatch, ends)):
            raise DesignError(f"line {row.line} needs two nodes, and has {quoted(' '.join(row.cells))}")
        _check_extras(row, len(header.cells) if header and (columns or separator != " ") else 2)
        weighted |= not columns and len(row.cells) > 2
        edges.append((ends[0], ends[1]))
    weighted |= header is not None and bool(WEIGHTS & set(map(_word, header.cells)))
    return edges, notes + [WEIGHTS_NOTE] * weighted


def _lines(text: str) -> tuple[list[tuple[int, str]], bool]:
    """Numbered lines without comments or networkx's {attributes}, and whether those held weights."""
    check_limit("lines", text.count("\n"), 4 * MAX_EDGES)
    lines, weighted = [], False
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or _COMMENT.match(line):
            continue
        check_limit(f"characters on line {number}", len(line), MAX_LINE)
        line = _TRAILER.sub(lambda match: "" if match[1] else match[0], line.replace("\xa0", " "))
        if line.count('"') % 2:
            raise DesignError(f"line {number} opens a quote and does not close it; a name takes one line")
        if line.rstrip().endswith("}") and (found := re.search(r"[\s,;]\{", line)):
            weighted |= any(word in line[found.end() :] for word in WEIGHTS)
            line = line[: found.start()]
        lines.append((number, line))
    return lines, weighted


def _split(line: str, separator: str) -> list[str]:
    if separator == "->":
        cells = [cell.strip().strip('"') for cell in re.split("-+>|→", line.rstrip("; "))]
    else:
        line = line.replace("\t", " ").strip().rstrip(";") if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = list(map(clean, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _fits(line: str, separator: str) -> bool:
    cells = _split(line, separator)
    if separator == " " and any(cell[-1:] in ",;" or cell[:1] in ",;" for cell in cells[:2]):
        return False
    return sum(map(bool, cells)) >= 2


def _without_blanks(rows: list[_Row]) -> list[_Row]:
    """A sheet may have empty rows, and empty columns to the left of its table."""
    rows = [row for row in rows if row.cells]
    margin = min((next(index for index, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    return [_Row(row.line, row.cells[margin:]) for row in rows]


def _header(rows: list[_Row]) -> tuple[_Row | None, list[str]]:
    """The last row before the edges. A row that shares no name with the rest could never be a useful edge."""
    uses = Counter(cell for row in rows for cell in set(row.cells))
    for row in rows[:_HEADER_ROWS]:
        if columns := _columns(row):
            repeats = sum(other.cells == row.cells for other in rows)
            also_nodes = [uses[row.cells[column]] > repeats for column in columns]
            if all(also_nodes):
                raise DesignError(
                    f"line {row.line} could be a header or an edge, as nodes have those names; "
                    "make the first line the header 'from,to'"
                )
            return row, [_heading_note(row)] * any(also_nodes)
        if WEIGHTS & set(map(_word, row.cells[:2])) and _TAILS & set(map(_word, row.cells)):
            raise DesignError(f"line {row.line} is a header without two columns of nodes, such as 'from,to'")
        if not _stands_alone(row, uses):
            break
    if len(rows) > 1 and _stands_alone(rows[0], uses) and _reads_as_words(rows[0]):
        return rows[0], [_heading_note(rows[0])]
    return None, []


def _heading_note(row: _Row) -> str:
    return f"line {row.line}, {quoted(' '.join(row.cells))}, is taken as a heading and not as an edge"


def _stands_alone(row: _Row, uses: Counter[str]) -> bool:
    return all(uses[cell] == 1 for cell in row.cells[:2] if cell)


def _reads_as_words(row: _Row) -> bool:
    return row.cells[0].lower() not in SOURCE_NAMES and any(
        re.search(r"[^\W\d]{3}", cell) for cell in row.cells
    )


def _columns(row: _Row) -> tuple[int, int] | None:
    words = list(map(_word, row.cells))
    tail, head = ([index for index, word in enumerate(words) if word in names] for names in (_TAILS, _HEADS))
    return (tail[0], head[0]) if tail and head else None


def _word(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower()).removesuffix("id")


def _check_extras(row: _Row, expected: int) -> None:
    if names := [cell for cell in row.cells[expected:] if cell and not _NUMBER.fullmatch(cell)]:
        raise DesignError(
            f"line {row.line} has the extra name {quoted(names[0])}; give one edge a line, "
            "and quote names that have spaces"
        )
