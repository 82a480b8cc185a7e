"""Edge lists as people, spreadsheets, Gephi and networkx write them."""

import re
from collections import Counter
from itertools import pairwise

from ..errors import DesignError, quoted
from ..network import SOURCE_NAMES
from .arrows import is_drawn, read_arrows
from .contents import CAPACITIES, Contents, ParsedLink, link_with
from .matrices import read_matrix
from .rows import HEADER_ROWS, NUMBER, Row, lines_of, rows_of, separator_of

_TAILS = {"source", "from", "tail", "src", "start", "parent", "origin", "sender"}
_TAILS |= {"node1", "fromnode", "sourcenode"}
_HEADS = {"target", "to", "head", "dst", "dest", "destination", "end", "child", "receiver"}
_HEADS |= {"node2", "tonode", "targetnode"}
_PAIRS = {("u", "v"), ("i", "j"), ("aend", "zend"), ("aend", "bend"), ("local", "remote")}
_END = re.compile(r"(node|site|vertex|end|endpoint|host|city|router|switch|device)([abz012])")
_IDS = {"", "link", "edge", "index", "no", "nr", "number", "row", "name", "label", "key", "circuit"}
_WEIGHTS = {"weight", *CAPACITIES}
_ONE_WAY = {"directed": True, "undirected": False, "mutual": False}
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_SHEET_ERROR = re.compile(r"#(?:N/A|(?:REF|VALUE|NUM|NULL|DIV/0)!|NAME\?)")

Columns = tuple[int, int]


def read_table(text: str) -> Contents:
    lines = lines_of(text)
    separator, fits = separator_of(lines)
    if is_drawn(lines, separator, fits):
        return read_arrows(lines)
    rows = rows_of(lines, separator)
    return read_matrix(rows) or _edge_list(rows, separator)


def _edge_list(rows: list[Row], separator: str) -> Contents:
    header, columns, notes = _header(rows)
    if header:
        rows = [row for row in rows if row.line > header.line and not (columns and row.cells == header.cells)]
    # Spaces may cut an unknown heading into more words than there are columns.
    titles = list(map(_title, header.cells)) if header and (columns or separator != " ") else []
    if not columns and _starts_with_ids(rows, titles):
        columns = 1, 2
        notes.append("the first column is taken as the edges' ids, and the next two as their ends")
    elif not columns and not header:
        _check_not_lists(rows)
    tail, head = columns or (0, 1)
    links = []
    for row in rows:
        ends = row.cell(tail), row.cell(head)
        if not all(ends) or any(map(_SHEET_ERROR.fullmatch, ends)):
            raise DesignError(f"line {row.line} needs two nodes, and has {row.shown()}")
        links.append(_link(row, (tail, head), titles))
    return Contents(links, notes=notes)


def _link(row: Row, columns: Columns, titles: list[str]) -> ParsedLink:
    named = {title: row.cell(index) for index, title in enumerate(titles) if index not in columns}
    others = [cell for index, cell in enumerate(row.cells) if index not in columns]
    ways = [_ONE_WAY[cell.lower()] for cell in others if cell.lower() in _ONE_WAY]
    directed = ways[0] if ways else _TRUTH.get(named.get("directed", "").lower(), True)
    for cell in filter(None, row.cells[max(len(titles), max(columns) + 1) :]):
        if NUMBER.fullmatch(cell):
            named["weight"] = cell
        elif cell.lower() not in _ONE_WAY:
            raise DesignError(
                f"line {row.line} has the extra name {quoted(cell)}; give one edge a line, "
                "and quote names that have spaces"
            )
    return link_with(row.cells[columns[0]], row.cells[columns[1]], directed, named | row.attributes)


def _header(rows: list[Row]) -> tuple[Row | None, Columns | None, list[str]]:
    """The last row before the edges. A row that shares no name with the rest could never be a useful edge."""
    uses = Counter(cell for row in rows for cell in set(row.cells))
    for row in rows[:HEADER_ROWS]:
        words = list(map(_word, row.cells))
        if columns := _columns([{word} for word in words]):
            repeats = sum(other.cells == row.cells for other in rows)
            also_nodes = [uses[row.cells[column]] > repeats for column in columns]
            if all(also_nodes):
                raise DesignError(
                    f"line {row.line} could be a header or an edge, as nodes have those names; "
                    "make the first line the header 'from,to'"
                )
            return row, columns, [_heading_note(row)] * any(also_nodes)
        if (len(rows) > 1 or len(words) > 2) and (found := _likely_columns(row, uses)):
            tail, head = (quoted(row.cells[column]) for column in found)
            return row, found, [f"edges are read from the column {tail} to {head}"] * (len(row.cells) > 2)
        one_end = len(words) == 2 and words[0] in _IDS and words[1].startswith(("from", "source"))
        if (one_end and _stands_alone(row, uses)) or (_WEIGHTS & set(words[:2]) and _TAILS & set(words)):
            raise DesignError(f"line {row.line} is a header without two columns of nodes, such as 'from,to'")
        if not _stands_alone(row, uses):
            break
    if len(rows) > 1 and _stands_alone(top := rows[0], uses) and _reads_as_words(top):
        has_id = uses[top.cell(2)] > 1 and not NUMBER.fullmatch(top.cell(2)) and top.cell(2) != ""
        return (None, None, []) if has_id else (top, None, [_heading_note(top)])
    return None, None, []


def _columns(words: list[set[str]]) -> Columns | None:
    tail, head = ([index for index, each in enumerate(words) if each & names] for names in (_TAILS, _HEADS))
    return (tail[0], head[0]) if tail and head and tail[0] != head[0] else None


def _likely_columns(row: Row, uses: Counter[str]) -> Columns | None:
    """Titles such as u,v or From Site,To Site. Nodes could have such names, so they must occur only here."""
    found = _columns([set(map(str.lower, re.findall("[A-Z]?[a-z]+|[A-Z]+", cell))) for cell in row.cells])
    for index, pair in enumerate(pairwise(map(_word, row.cells))):
        one, other = map(_END.fullmatch, pair)
        if pair in _PAIRS or (one and other and one[1] == other[1] and one[2] < other[2]):
            found = index, index + 1
            break
    return found if found and all(uses[row.cells[column]] == 1 for column in found) else None


def _starts_with_ids(rows: list[Row], titles: list[str]) -> bool:
    """Ids differ from each other and from the nodes, and the two columns after them share nodes."""
    if len(rows) < 2 or any(len(row.cells) < 3 for row in rows):
        return False
    first, second, third = ([row.cells[column] for row in rows] for column in range(3))
    if len(set(first)) < len(rows):
        return False
    if len(titles) > 2 and titles[0] in _IDS:
        return True
    if not set(second) & set(third):
        return False
    if not set(first) & {*second, *third}:
        return True
    counted = any(first == list(map(str, range(start, start + len(rows)))) for start in (0, 1))
    if counted and len(rows) > 2 and first[1:] != second[:-1] and not _WEIGHTS & set(titles):
        raise DesignError(
            "its first column counts the lines, so it may hold ids or nodes; "
            "add a header such as 'id,from,to' or 'from,to,weight'"
        )
    return False


def _check_not_lists(rows: list[Row]) -> None:
    """With numbers for names, `0 1 2` may be a weighted edge, a node with its neighbours, or a path."""
    if len({len(row.cells) for row in rows}) > 1 and len({row.cells[0] for row in rows}) == len(rows):
        for row in rows:
            if len(row.cells) > 2 and all(map(str.isdecimal, row.cells)):
                raise DesignError(
                    f"line {row.line}, {row.shown()}, may be a node with its neighbours or an edge with a "
                    "weight; write '0: 1 2' for the first, or add the header 'from,to,weight'"
                )


def _heading_note(row: Row) -> str:
    return f"line {row.line}, {row.shown()}, is taken as a heading and not as an edge"


def _stands_alone(row: Row, uses: Counter[str]) -> bool:
    return all(uses[cell] == 1 for cell in row.cells[:2] if cell)


def _reads_as_words(row: Row) -> bool:
    if len(row.cells) > 2 and _word(row.cells[0]) in _IDS:
        return True
    return row.cells[0].lower() not in SOURCE_NAMES and any(
        re.search(r"[^\W\d]{3}", cell) for cell in row.cells
    )


def _word(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower()).removesuffix("id")


def _title(cell: str) -> str:
    """`Capacity (Gbit/s)` is a capacity."""
    word = _word(cell)
    return next((each for each in CAPACITIES if each in word), "capacity" if word == "cap" else word)
