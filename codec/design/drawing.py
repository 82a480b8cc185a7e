"""A code as an SVG: the network from top to bottom, with a sum on every edge that codes."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from itertools import accumulate, pairwise
from statistics import fmean

from .errors import check_limit, shown
from .formulas import MAX_NAME, edge_name, global_sum, is_coded, local_sum
from .network import Edge
from .shiftcode import ShiftCode

MAX_EDGES = 3000
MAX_BENDS = 60_000
SWEEPS = 12  # over the rows, to place their items

_MARGIN, _TOP, _RADIUS, _GAP, _LEAST_WIDTH = 24, 84, 16, 18, 440
_UNITS = ("#1f6fb2", "#1b8a5a", "#8456b8", "#0f8f9c", "#a3802a", "#b5487f")
_CODED, _IDLE, _INK, _FAINT = "#d9590f", "#b9c0c9", "#1d2733", "#5b6675"
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")

Point = tuple[float, float]


@dataclass(eq=False)
class Item:
    """A node, or the place where an edge passes through a row. The width includes the room around it."""

    row: int
    width: float
    x: float = 0.0
    above: list["Item"] = field(default_factory=list)
    below: list["Item"] = field(default_factory=list)


def draw(code: ShiftCode) -> str:
    """A standalone SVG document. An edge's tooltip gives its local and global kernels."""
    check_limit("edges to draw", len(code.network.edges), MAX_EDGES)
    return _Drawing(code).svg()


class _Drawing:
    """Nodes take the even rows. An edge has an item in each row between its ends, and its label in the first."""

    def __init__(self, code: ShiftCode) -> None:
        self._code = code
        network = code.network
        self._nodes = {
            node: Item(2 * depth, _node_width(node) + _GAP)
            for depth, layer in enumerate(network.layers)
            for node in layer
        }
        bends = sum(self._nodes[edge.head].row - self._nodes[edge.tail].row for edge in network.edges)
        check_limit("bends to draw", bends, MAX_BENDS)
        self._labels = {
            edge: _typeset(local_sum(network, terms))
            for edge, terms in code.kernels.items()
            if is_coded(terms) or edge.tail in network.sources
        }
        # Edges from these nodes bend round labels and parallel edges. Other short edges run straight.
        depths = {self._nodes[edge.tail].row for edge in network.edges if edge.key or edge in self._labels}
        self._crowded = {node for node, item in self._nodes.items() if item.row in depths}
        self._routes = {edge: self._route(edge) for edge in network.edges}
        rows: list[list[Item]] = [[] for _ in range(2 * len(network.layers) - 1)]
        for item in [
            *self._nodes.values(),
            *(item for route in self._routes.values() for item in route[1:-1]),
        ]:
            rows[item.row].append(item)
        width = _arrange(rows)
        self._width = math.ceil(max(width, _LEAST_WIDTH)) + 2 * _MARGIN
        self._stretch = max(1.0, min(2.2, _LEAST_WIDTH / width))
        self._left = (self._width - width * self._stretch) / 2
        self._levels = list(accumulate(map(_height_below, rows[:-1]), initial=float(_TOP)))
        self._bottom = self._levels[-1] + _RADIUS

    def svg(self) -> str:
        code, network = self._code, self._code.network
        legend, height = self._legend()
        title = f"({code.block_length - 1}, {code.block_length}) circular-shift code of degree {code.degree}"
        facts = (
            f"units a round: {len(network.units)} · receivers: {len(network.receivers)} · "
            f"edges that code: {sum(map(is_coded, code.kernels.values()))} of {len(network.edges)}"
        )
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{self._width}" height="{height}" '
            f'viewBox="0 0 {self._width} {height}" font-family="Helvetica, Arial, sans-serif" font-size="13">',
            f"<title>{title}</title>",
            '<rect width="100%" height="100%" fill="#fff"/>',
            f'<text x="{_MARGIN}" y="30" font-size="16" font-weight="bold" fill="{_INK}">{title}</text>',
            f'<text x="{_MARGIN}" y="50" fill="{_FAINT}">{facts}</text>',
            *map(self._edge, sorted(network.edges, key=lambda edge: edge in code.kernels)),
            *map(self._label, self._labels),
            *map(self._node, network.nodes),
            *legend,
            "</svg>\n",
        ]
        return "\n".join(parts)

    def _route(self, edge: Edge) -> list[Item]:
        tail, head = self._nodes[edge.tail], self._nodes[edge.head]
        route = [tail, *(Item(row, 14 if row % 2 else 60) for row in range(tail.row + 1, head.row)), head]
        for item in route[3:-3:2]:  # a long edge keeps its distance between the nodes too
            item.width = 44
        if len(self._code.network.edges) > 100:
            for item in route[1:-1]:
                item.width = 7
        if edge in self._labels:
            route[1].width = _text_width(self._labels[edge]) + 14 + _GAP
        for upper, lower in pairwise(route):
            upper.below.append(lower)
            lower.above.append(upper)
        return route

    def _at(self, item: Item) -> Point:
        return self._left + item.x * self._stretch, self._levels[item.row]

    def _colour(self, edge: Edge) -> str:
        if edge not in self._code.kernels:
            return _IDLE
        kernel = self._code.global_kernel(edge)
        return _UNITS[kernel.index(1) % len(_UNITS)] if sum(kernel) == 1 else _CODED

    def _edge(self, edge: Edge) -> str:
        code, colour = self._code, self._colour(edge)
        points = list(map(self._at, self._routes[edge]))
        if len(points) == 3 and edge.tail not in self._crowded:
            del points[1]
        points[0] = _on_rim(points[0], points[1], _node_width(edge.tail), 0)
        tip = _on_rim(points[-1], points[-2], _node_width(edge.head), 1)
        points[-1] = _towards(tip, points[-2], 8)
        (x, y), idle = points[-1], edge not in code.kernels
        dx, dy = (tip[0] - x) / 2, (tip[1] - y) / 2
        sums = "idle" if idle else f"{local_sum(code.network, code.kernels[edge])} = {global_sum(code, edge)}"
        stroke = 'stroke-width="1" stroke-dasharray="4 4"' if idle else 'stroke-width="1.6"'
        return (
            f"<g><title>{escape(edge_name(code.network, edge))}: {escape(_typeset(sums))}</title>"
            f'<path d="{_curve(points)}" fill="none" stroke="{colour}" {stroke}/>'
            f'<path d="M{_xy(tip)} L{_xy((x - dy, y + dx))} L{_xy((x + dy, y - dx))}Z" fill="{colour}"/></g>'
        )

    def _label(self, edge: Edge) -> str:
        text, colour = self._labels[edge], self._colour(edge)
        return _box(
            self._at(self._routes[edge][1]), _text_width(text) + 14, 22, 5, text, "#fff", colour, colour
        )

    def _node(self, node: str) -> str:
        network = self._code.network
        fill, ink = "#fff", _INK
        if node in network.sources:
            fill, ink = _INK, "#fff"
        elif node in self._code.decoders:
            fill = "#ffe9a8"
        place, name = self._at(self._nodes[node]), shown(node, MAX_NAME)
        box = _box(place, _node_width(node), 2 * _RADIUS, _RADIUS, name, fill, _INK, ink)
        return f"<g><title>{escape(shown(node, 200))}</title>{box}</g>"

    def _legend(self) -> tuple[list[str], int]:
        code, units = self._code, len(self._code.network.units)
        names = [range(first + 1, units + 1, len(_UNITS)) for first in range(min(units, len(_UNITS)))]
        entries = [
            (colour, ", ".join(f"m{n}" for n in each)) for colour, each in zip(_UNITS, names, strict=False)
        ]
        entries += [(_CODED, "coded")] + [(_IDLE, "idle")] * (len(code.kernels) < len(code.network.edges))
        parts, x, y = [], float(_MARGIN), self._bottom + 36
        for colour, text in entries:
            if x + (width := 40 + _text_width(text)) > self._width:
                x, y = _MARGIN, y + 20
            parts.append(f'<path d="M{_xy((x, y - 4))} h20" stroke="{colour}" stroke-width="2.5"/>')
            parts.append(f'<text x="{x + 25:.1f}" y="{y:.1f}" fill="{_FAINT}">{text}</text>')
            x += width
        for line in (
            "Receivers are yellow. Cⁿ is a circular shift by n, and + is XOR.",
            "A sum names each input by the node that it comes from.",
        ):
            y += 19
            parts.append(f'<text x="{_MARGIN}" y="{y:.1f}" fill="{_FAINT}">{line}</text>')
        return parts, math.ceil(y + 18)


def _arrange(rows: Sequence[list[Item]]) -> float:
    """Moves each item towards its neighbours, down and up in turn. Returns the width; the left edge is 0."""
    for row in rows:
        _place(row, {item: fmean(each.x for each in item.above) if item.above else 0.0 for item in row})
    for sweep in range(SWEEPS):
        for row in rows if sweep % 2 else reversed(rows):
            _place(row, {item: _wish(item) for item in row})
    items = [item for row in rows for item in row]
    left = min(item.x - item.width / 2 for item in items)
    for item in items:
        item.x -= left
    return max(item.x + item.width / 2 for item in items)


def _wish(item: Item) -> float:
    sides = [fmean([each.x for each in side]) for side in (item.above, item.below) if side]
    return round(fmean(sides), 3) if sides else item.x


def _place(row: list[Item], wishes: dict[Item, float]) -> None:
    """The least-squares fit without overlap: items that would collide move as one block."""
    row.sort(key=wishes.__getitem__)
    offsets = list(accumulate(((one.width + other.width) / 2 for one, other in pairwise(row)), initial=0.0))
    blocks: list[tuple[float, int]] = []
    for item, offset in zip(row, offsets, strict=True):
        total, count = wishes[item] - offset, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / count:
            earlier = blocks.pop()
            total, count = total + earlier[0], count + earlier[1]
        blocks.append((total, count))
    starts = (total / count for total, count in blocks for _ in range(count))
    for item, offset, start in zip(row, offsets, starts, strict=True):
        item.x = start + offset


def _box(at: Point, width: float, height: int, radius: int, text: str, fill: str, line: str, ink: str) -> str:
    x, y = at
    return (
        f'<rect x="{x - width / 2:.1f}" y="{y - height / 2:.1f}" width="{width:.1f}" height="{height}" '
        f'rx="{radius}" fill="{fill}" stroke="{line}"/>'
        f'<text x="{x:.1f}" y="{y + 4.5:.1f}" text-anchor="middle" fill="{ink}">{escape(text)}</text>'
    )


def _height_below(row: list[Item]) -> float:
    """More where edges run far sideways, so that they stay apart."""
    run = max(abs(item.x - lower.x) for item in row for lower in item.below)
    return min(240, max(46, run / 3))


def _typeset(text: str) -> str:
    raised = re.sub(r"(?<=[*(+]C)\^(\d+)", lambda match: match[1].translate(_SUPERSCRIPTS), text)
    return re.sub(r"\*(?=[C(])", "·", raised)


def _text_width(text: str) -> float:
    wide = sum(unicodedata.east_asian_width(each) in "WF" or each in "MWmw@" for each in text)
    return 7.2 * len(text) + 5.5 * wide + 1.8 * sum(map(str.isupper, text))


def _node_width(node: str) -> float:
    return max(2 * _RADIUS, _text_width(shown(node, MAX_NAME)) + 16)


def _on_rim(centre: Point, other: Point, width: float, gap: float) -> Point:
    """Where an edge meets a node, which is a circle stretched to `width`."""
    reach = width / 2 - _RADIUS
    x = centre[0] + max(-reach, min(reach, (other[0] - centre[0]) / 3))
    return _towards((x, centre[1]), other, _RADIUS + gap)


def _towards(start: Point, end: Point, distance: float) -> Point:
    share = distance / math.dist(start, end)
    return start[0] + (end[0] - start[0]) * share, start[1] + (end[1] - start[1]) * share


def _curve(points: list[Point]) -> str:
    """A Catmull-Rom spline, which passes through every point."""
    padded = [points[0], *points, points[-1]]
    slopes = [((b[0] - a[0]) / 6, (b[1] - a[1]) / 6) for a, b in zip(padded, padded[2:], strict=False)]
    return f"M{_xy(points[0])}" + "".join(
        f" C{_xy((a[0] + da[0], a[1] + da[1]))} {_xy((b[0] - db[0], b[1] - db[1]))} {_xy(b)}"
        for (a, da), (b, db) in pairwise(zip(points, slopes, strict=True))
    )


def _xy(point: Point) -> str:
    return f"{point[0]:.1f},{point[1]:.1f}"
