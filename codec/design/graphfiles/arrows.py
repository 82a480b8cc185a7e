"""Edges as people type them: `a -> b -> c`, `a -- b`, `a -> b, c`, and the adjacency list `a: b c`."""

import re
from itertools import pairwise, product

from ..errors import DesignError, listed, quoted
from ..network import MAX_EDGES
from .contents import Contents, ParsedLink, check_count, clean, link_with
from .rows import NUMBER, SAMPLE_ROWS, Line, split

# A single dash joins two nodes only between spaces, since names have dashes too.
_ARROW = re.compile(r"<[-=]+>|[↔⟷]|(?<![-=])[-=]+>|[→⟶⇒]|<-+|←|--+|\u2014|(?<=\s)[-\u2013](?=\s)")
_PLAIN_ARROW = re.compile(r"[<>↔⟷→⟶⇒←]")
_ADJACENCY = re.compile(r'\s*("[^"]*"|[^:,;\t"]+):(?:\s|$)')
_QUOTED = re.compile(r'"[^"]*"')
_HEADERS = {("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst"), ("tail", "head")}


def is_drawn(lines: list[Line], separator: str, fits: int) -> bool:
    """Whether these are arrows or lists, rather than a table whose names happen to have dashes."""
    texts = [_masked(line.text) for line in lines[:SAMPLE_ROWS]]
    if texts and all(map(_ADJACENCY.match, texts[1:] or texts)):
        return True
    arrows = sum(bool(_ARROW.search(text)) for text in texts)
    if separator == " " or not fits:
        return 2 * arrows > len(texts) and not all(map(_dashes_are_in_names, texts))
    return arrows > fits or (arrows == fits and all(map(_starts_with_arrow, texts[1:] or texts)))


def _dashes_are_in_names(text: str) -> bool:
    words = text.split()
    return (
        len(words) > 1
        and not _PLAIN_ARROW.search(text)
        and not any(map(_ARROW.fullmatch, words))
        and (not {"-", "\u2013"} & set(words[1:-1]))
    )


def _starts_with_arrow(text: str) -> bool:
    return bool(_PLAIN_ARROW.search(re.split(r"[,;\t|]", text.strip())[0]))


def read_arrows(lines: list[Line]) -> Contents:
    links: list[ParsedLink] = []
    notes = []
    if len(lines) > 1 and not _ARROW.search(lines[0].text) and not _ADJACENCY.match(lines[0].text):
        notes.append(
            f"line {lines[0].number}, {quoted(lines[0].text)}, is taken as a heading and not as an edge"
        )
        lines = lines[1:]
    for line in lines:
        for statement in filter(str.strip, _cut(line.text, re.compile(";"))[::2]):
            _add(links, line._replace(text=statement))
    names = {end for link in links[1:] for end in link[:2]}
    if names and (links[0].tail.lower(), links[0].head.lower()) in _HEADERS and not names & set(links[0][:2]):
        del links[0]
    names = {end for link in links for end in link[:2]}
    if odd := sorted(name for name in names if _ends_in_weight(name, names)):
        notes.append(f"{listed(odd)} are taken as names; write a capacity as in a -> b [capacity=2]")
    return Contents(links, notes=notes)


def _add(links: list[ParsedLink], line: Line) -> None:
    parts = _cut(line.text, _ARROW)
    if len(parts) > 1:
        groups, arrows = [_names(part, line) for part in parts[::2]], parts[1::2]
    elif found := _ADJACENCY.match(line.text):
        rest = line.text[found.end() :].strip().strip("[]{}")
        groups, arrows = [_names(found[1], line), split(rest, "," if "," in _masked(rest) else " ")], ["->"]
    else:
        raise DesignError(
            f"line {line.number} needs two nodes and an arrow, and has {quoted(line.text.strip())}"
        )
    for index, arrow in enumerate(arrows):
        left, right = groups[index : index + 2]
        forward, backward = arrow[-1] in ">→⟶⇒", arrow[0] in "<←"
        check_count("edges", len(links) + len(left) * len(right), MAX_EDGES)
        for tail, head in product(right, left) if backward else product(left, right):
            links.append(link_with(tail, head, forward != backward, line.attributes))


def _names(text: str, line: Line) -> list[str]:
    """One side of an arrow: a name, names between commas, or names in braces."""
    text = text.strip()
    if text.startswith("{") and text.endswith("}"):
        names = split(text[1:-1], "," if "," in _masked(text) else " ")
    else:
        names = [clean(part.strip().strip('"')) for part in _cut(text, re.compile(","))[::2]]
    if not names or not all(names):
        raise DesignError(f"line {line.number} needs two nodes, and has {quoted(line.text.strip())}")
    if re.search(r"[\t|]|:\s|\s\([\d.]+\)$", _masked(text)) or len(set(map(_is_number, names))) > 1:
        raise DesignError(
            f"line {line.number} has {quoted(text)}, which may be a name and a weight; "
            "quote a name, or write a -> b [capacity=2]"
        )
    return names


def _is_number(name: str) -> bool:
    return NUMBER.fullmatch(name) is not None


def _ends_in_weight(name: str, names: set[str]) -> bool:
    stem, _, last = name.rpartition(" ")
    return stem in names and _is_number(last)


def _masked(text: str) -> str:
    """As long as the text, with nothing between quotes that could be taken for syntax."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _cut(text: str, pattern: re.Pattern[str]) -> list[str]:
    """What lies between the matches outside quotes, alternating with the matches."""
    places = [0, *(place for match in pattern.finditer(_masked(text)) for place in match.span()), len(text)]
    return [text[start:end] for start, end in pairwise(places)]
