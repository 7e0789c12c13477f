"""The chart at the top of docs/performance.md: one bar for each row that has a peer."""

import math
from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

PEERS = ("age", "rclone", "gocryptfs")

_LABELS, _PLOT, _MARGIN = 560, 380, 50
_TOP, _LINE = 56, 20
_LOWEST, _HIGHEST = 1 / 8, 8
_FASTER, _SLOWER, _INK, _GRID = "#1f6fb2", "#c4501b", "#222", "#ddd"


class Bar(NamedTuple):
    work: str
    against: str
    ratio: float
    lowest: float
    highest: float


def _x(ratio: float) -> float:
    """On a scale of logarithms, half the time and twice the time are equally far from 1."""
    within = min(max(ratio, _LOWEST), _HIGHEST)
    return round(_LABELS + _PLOT * math.log(within / _LOWEST) / math.log(_HIGHEST / _LOWEST), 1)


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(text)}</text>'


def _line(x1: float, y1: float, x2: float, y2: float, colour: str) -> str:
    return f'<path d="M{x1:g} {y1:g}L{x2:g} {y2:g}" stroke="{colour}"/>'


def _scale(bottom: int) -> Iterator[str]:
    yield _text(_x(1) - 10, 20, "← we are faster", "end")
    yield _text(_x(1) + 10, 20, "we are slower →", "start")
    yield _text(_LABELS - 30, 20, "Our time over theirs, with files in memory", "end")
    for ratio in (1 / 8, 1 / 4, 1 / 2, 1, 2, 4, 8):
        yield _line(_x(ratio), _TOP - 10, _x(ratio), bottom, _INK if ratio == 1 else _GRID)
        yield _text(
            _x(ratio), _TOP - 16, f"{ratio:g}" if ratio >= 1 else f"1/{1 / ratio:g}", "middle"
        )


def _bar(bar: Bar, y: int) -> Iterator[str]:
    peer = bar.against.partition(",")[0]
    yield _text(_LABELS - 10, y + 4, f"{bar.work} · {peer}".replace("`", ""), "end")
    left, right = sorted((_x(1), _x(bar.ratio)))
    colour = _FASTER if bar.ratio < 1 else _SLOWER
    yield f'<rect x="{left:g}" y="{y - 6}" width="{right - left:.1f}" height="12" fill="{colour}"/>'
    yield _line(_x(bar.lowest), y, _x(bar.highest), y, _INK)
    yield _text(_LABELS + _PLOT + _MARGIN - 8, y + 4, f"{bar.ratio:.2f}", "end")


def draw(bars: Sequence[Bar]) -> str:
    """As SVG, the best ratio first. A thin line through a bar is the spread of its rounds."""
    shown = sorted((bar for bar in bars if bar.against.startswith(PEERS)), key=lambda b: b.ratio)
    width, bottom = _LABELS + _PLOT + _MARGIN, _TOP + _LINE * len(shown)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {bottom + 8}" '
        f'font-family="sans-serif" font-size="12" fill="{_INK}">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        *_scale(bottom),
    ]
    for index, bar in enumerate(shown):
        parts += _bar(bar, _TOP + _LINE * index + _LINE // 2)
    return "\n".join([*parts, "</svg>\n"])
