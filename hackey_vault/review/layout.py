"""Where each class goes in the picture, and how the links run. Plain geometry.

It is a layered drawing: classes get a level each, a link that skips levels keeps a lane through
them, and each level is ordered to cross few links and then pulled towards its neighbours.
Classes with nothing below them and the same classes above can share a tray, which has one link.
"""

import math
from bisect import bisect, insort
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from ..keys.hierarchy import Edges

PAGE_WIDTH = 1120
_SIDEWAYS_WIDTH = 1360  # shrinking that to the page costs less than a far taller picture
MOST_CLASSES = 600
_MOST_LANES = 6000
_GAP = 6  # within a tray
_SPACE = 16  # between neighbours in a level
_SWEEPS = 8

Point = tuple[float, float]


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float


class Link(NamedTuple):
    parent: str
    children: Sequence[str]
    points: list[Point]
    """By turns, the ends of a straight run through a level and of a curve to the next."""


class Drawing(NamedTuple):
    width: float
    height: float
    is_sideways: bool
    classes: dict[str, Box]
    trays: list[Box]
    links: list[Link]


@dataclass(eq=False)
class _Item:
    """A class, a tray, or a lane. `along` runs from level to level, and `across` within one."""

    names: list[str]
    level: int
    above: list["_Item"] = field(default_factory=list)
    below: list["_Item"] = field(default_factory=list)
    columns: int = 1
    along: float = 0
    across: float = 0
    middle: float = 0


def draw(under: Edges, size: Point) -> Drawing:
    """The first style that fits the page, or else the narrowest. `size` is that of a class."""
    levels = _levels(under)
    linked = {name for child in levels for name in (child, *under[child]) if under[child]}
    drawings = []
    for smallest_tray, is_sideways in ((MOST_CLASSES, False), (3, False), (2, True)):
        graph = _Graph({n: levels[n] for n in levels if n in linked}, under, smallest_tray)
        drawings.append(graph.drawing(size, is_sideways))
        if drawings[-1].width <= PAGE_WIDTH:
            break
    narrowest = min(drawings, key=lambda drawing: drawing.width)
    return _with_rows(narrowest, [name for name in levels if name not in linked], size)


def _levels(under: Edges) -> dict[str, int]:
    """The topmost classes, as many as can be drawn, each on a level below all that are above it."""
    over: dict[str, list[str]] = defaultdict(list)
    for name in sorted(under):
        for parent in under[name]:
            over[parent].append(name)
    waiting = {name: len(parents) for name, parents in under.items()}
    order = sorted((name for name in under if not waiting[name]), key=lambda n: (not over[n], n))
    levels: dict[str, int] = {}
    for name in order:  # it grows meanwhile
        if len(levels) == MOST_CLASSES:
            break
        levels[name] = max((levels[parent] + 1 for parent in under[name]), default=0)
        for child in over[name]:
            waiting[child] -= 1
            if not waiting[child]:
                order.append(child)
    for name in reversed(levels):  # a class sinks where that shortens more links than it stretches
        below = [levels[child] for child in over[name] if child in levels]
        if len(below) > len(under[name]):
            levels[name] = min(below) - 1
    return levels


class _Graph:
    def __init__(self, levels: dict[str, int], under: Edges, smallest_tray: int) -> None:
        parents = {parent for name in levels for parent in under[name]}
        alike = defaultdict(list)
        for name in sorted(levels.keys() - parents):
            alike[frozenset(under[name])].append(name)
        groups = [[name] for name in parents]
        for names in alike.values():
            groups += [names] if len(names) >= smallest_tray else [[name] for name in names]
        items = {names[0]: _Item(names, levels[names[0]]) for names in sorted(groups)}
        links = [(items[p], item) for name, item in items.items() for p in sorted(under[name])]
        spare = _MOST_LANES
        self.routes = []
        for top, bottom in links:
            lanes = range(top.level + 1, bottom.level)
            spare -= len(lanes)
            route = [top, *(_Item([], level) for level in lanes if spare >= 0), bottom]
            for upper, lower in pairwise(route):
                upper.below.append(lower)
                lower.above.append(upper)
            self.routes.append(route)
        self.rows = _untangled([item for item in items.values() if not item.above])

    def drawing(self, size: Point, is_sideways: bool) -> Drawing:
        def turned(across: float, along: float) -> Point:
            return (along, across) if is_sideways else (across, along)

        step = 64 if is_sideways else 56
        starts = [0.0]
        for row in self.rows:
            room = _SIDEWAYS_WIDTH - starts[-1] if row is self.rows[-1] else 0
            for item in filter(lambda item: item.names, row):
                item.columns = _columns(len(item.names), size, room if is_sideways else None)
                item.across, item.along = turned(*_extent(item, size))
            starts.append(starts[-1] + max(item.along for item in row) + step)
        breadth = _spread(self.rows)
        classes, trays = {}, []
        for item in (item for row in self.rows for item in row if item.names):
            x, y = turned(item.middle - item.across / 2, starts[item.level])
            if len(item.names) > 1:
                trays.append(Box(x, y, *_extent(item, size)))
                x, y = x + _GAP, y + _GAP
            classes.update(_grid(item.names, item.columns, (x, y), size))
        links = []
        for route in self.routes:
            points = []
            for item in route[:-1]:
                points.append(turned(item.middle, starts[item.level] + item.along))
                points.append(turned(item.middle, starts[item.level + 1] - step))
            points.append(turned(route[-1].middle, starts[route[-1].level]))
            links.append(Link(route[0].names[0], route[-1].names, points))
        width, height = turned(breadth, max(starts[-1] - step, 0))
        return Drawing(width, height, is_sideways, classes, trays, links)


def _columns(count: int, size: Point, room: float | None) -> int:
    """A tray is tall in an upright drawing. In a sideways one it takes what `room` there is."""
    most = math.sqrt(count / 3) if room is None else (room - _GAP) / (size[0] + _GAP)
    return math.ceil(count / math.ceil(count / max(int(most), 1)))


def _extent(item: _Item, size: Point) -> Point:
    if len(item.names) == 1:
        return size
    rows = math.ceil(len(item.names) / item.columns)
    return item.columns * (size[0] + _GAP) + _GAP, rows * (size[1] + _GAP) + _GAP


def _grid(names: Sequence[str], columns: int, corner: Point, size: Point) -> dict[str, Box]:
    return {
        name: Box(
            corner[0] + index % columns * (size[0] + _GAP),
            corner[1] + index // columns * (size[1] + _GAP),
            *size,
        )
        for index, name in enumerate(names)
    }


def _with_rows(drawing: Drawing, names: Sequence[str], size: Point) -> Drawing:
    """Add the classes that have no link, underneath."""
    if not names:
        return drawing
    columns = int((max(drawing.width, PAGE_WIDTH) + _GAP) // (size[0] + _GAP))
    boxes = _grid(names, columns, (0, drawing.height and drawing.height + 2 * _SPACE), size)
    return drawing._replace(
        width=max(drawing.width, *(box.x + box.width for box in boxes.values())),
        height=max(box.y + box.height for box in boxes.values()),
        classes=drawing.classes | boxes,
    )


def _above(item: _Item) -> list[_Item]:
    return item.above


def _below(item: _Item) -> list[_Item]:
    return item.below


def _untangled(tops: list[_Item]) -> list[list[_Item]]:
    """Order each level depth first, which suits a tree, then by where the neighbours are."""
    found: dict[_Item, None] = {}
    pending = tops[::-1]
    while pending:
        if (item := pending.pop()) not in found:
            found[item] = None
            pending += reversed(item.below)
    rows: list[list[_Item]] = [[] for _ in {item.level for item in found}]
    for item in found:
        rows[item.level].append(item)
    for row in rows:
        _number(row)
    best, fewest = [*map(list, rows)], _crossings(rows)
    for sweep in range(2 * _SWEEPS):
        if not fewest:
            break
        for row in rows[::-1] if sweep % 2 else rows:
            row.sort(key=partial(_pull, side=_below if sweep % 2 else _above))
            _number(row)
        if (crossings := _crossings(rows)) < fewest:
            best, fewest = [*map(list, rows)], crossings
    return best


def _number(row: list[_Item]) -> None:
    for index, item in enumerate(row):
        item.middle = (index + 0.5) / len(row)


def _pull(item: _Item, side: Callable[[_Item], list[_Item]]) -> float:
    return fmean([other.middle for other in side(item)] or [item.middle])


def _crossings(rows: list[list[_Item]]) -> int:
    count = 0
    for row in rows:
        ends: list[float] = []
        for item in row:
            for end in sorted(other.middle for other in item.below):
                count += len(ends) - bisect(ends, end)
                insort(ends, end)
    return count


def _spread(rows: list[list[_Item]]) -> float:
    """Place the items of each level, starting from the fullest. Return the breadth of them all."""
    if not rows:
        return 0
    fullest = max(range(len(rows)), key=lambda level: _packed(rows[level])[-1])
    for row in rows:
        _settle(row, [0] * len(row))
    for _ in range(_SWEEPS):
        for part, side in ((rows[:fullest][::-1], _below), (rows[fullest + 1 :], _above)):
            for row in part:
                _settle(row, [_pull(item, side) for item in row])
    start = min(row[0].middle - row[0].across / 2 for row in rows)
    for item in (item for row in rows for item in row):
        item.middle -= start
    return max(row[-1].middle + row[-1].across / 2 for row in rows)


def _packed(row: list[_Item]) -> list[float]:
    """The middles of items that stand as close as they may."""
    middles = [row[0].across / 2]
    for left, right in pairwise(row):
        space = _SPACE if left.names or right.names else _GAP
        middles.append(middles[-1] + (left.across + right.across) / 2 + space)
    return middles


def _settle(row: list[_Item], wishes: Sequence[float]) -> None:
    """Move items as near to their wishes as their order allows: those that collide move as one."""
    packed = _packed(row)
    blocks: list[tuple[float, int]] = []  # the sum of their wished shifts, and their number
    for wish, middle in zip(wishes, packed, strict=True):
        total, count = wish - middle, 1
        while blocks and blocks[-1][0] / blocks[-1][1] > total / count:
            other_total, other_count = blocks.pop()
            total, count = total + other_total, count + other_count
        blocks.append((total, count))
    shifts = (total / count for total, count in blocks for _ in range(count))
    for item, middle, shift in zip(row, packed, shifts, strict=True):
        item.middle = middle + shift
