"""Plots as SVG text. Importing Matplotlib and drawing with it would take as long as replaying minutes of a bag.

Lengths are in points, and the page's y runs downwards.
"""

from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.ticks import Axis

_WIDTH = 648  # Of every figure. The page scales it.
_FONT, _SMALL_FONT, _CHARACTER = 10, 8, 5.9  # The last is a character's mean width, in a wide font such as DejaVu Sans.
_TICK, _GAP = 3.5, 3.5  # A tick's length, and the room around its label.
_SAMPLE, _LEGEND_GAP, _LEGEND_ROW = 20, 16, 15  # A legend's sample of a line, and the room for its entries.
_FAR = 1e5  # Browsers draw in single precision, so a line is cut off this far outside the figure.
_GRID, _HATCH = '#e8e8e4', '#b5b5b0'
_MARKERS = {
    'dot': '<circle r="1.5" stroke="none"/>',
    'disc': '<circle r="3.5" stroke="none"/>',
    'square': '<path d="M-1.5-1.5h3v3h-3z" stroke="none"/>',
    'diamond': '<path d="M0-5 5 0 0 5-5 0z" fill="none"/>',
    'cross': '<path d="M-2-2 2 2M-2 2 2-2"/>',
    'plus': '<path d="M-2.5 0h5M0-2.5v5"/>',
    'tripod': '<path d="M0 0v2.5M0 0l2-1.3M0 0l-2-1.3"/>',
}


class Pen(NamedTuple):
    """How something is drawn. With a marker, it draws the points and no line."""

    colour: str
    width: float = 1.0
    opacity: float = 1.0
    marker: str = ''

    @property
    def stroke(self) -> str:
        return f'fill="none" stroke="{self.colour}" stroke-width="{self.width:g}" opacity="{self.opacity:g}"'

    @property
    def fill(self) -> str:
        return f'fill="{self.colour}" fill-opacity="{self.opacity:g}"'


class Box(NamedTuple):
    """Where a plot lies in its figure."""

    left: float
    top: float
    width: float
    height: float

    @property
    def rect(self) -> str:
        return f'x="{self.left:.1f}" y="{self.top:.1f}" width="{self.width:.1f}" height="{self.height:.1f}"'


def _repeated(template: str, rows: Array) -> str:
    return template * len(rows) % tuple(rows.ravel().tolist())


def _path(points: Array) -> str:
    return 'M' + _repeated('%.1f,%.1f ', points.clip(-_FAR, _FAR))


def _unbroken(rows: Array) -> list[Array]:
    """The runs between the rows that are not finite."""
    runs = np.split(rows, np.flatnonzero(~np.isfinite(rows).all(axis=1)))
    return [run for run in (runs[0], *(run[1:] for run in runs[1:])) if len(run)]


def _text(x: float, y: float, text: str, anchor: str = 'middle', more: str = '') -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"{more}>{escape(text, quote=False)}</text>'


def _marks(figure: str, points: Array, pen: Pen) -> str:
    uses = _repeated(f'<use href="#{figure}-{pen.marker}" x="%.1f" y="%.1f"/>', points)
    return f'<g {pen.fill} stroke="{pen.colour}">{uses}</g>'


class Plot:
    """A pair of axes, and what is drawn between them. Points are rows of x and y, in the axes' units."""

    def __init__(self, figure: str, number: int, box: Box, x: Axis, y: Axis) -> None:
        self._figure, self._name = figure, f'{figure}-{number}'
        self._box, self._x, self._y = box, x, y
        self._scale = np.array([box.width / (x.high - x.low), -box.height / (y.high - y.low)])
        self._shapes: list[str] = []
        self._captions: list[str] = []  # These may reach beyond the axes.

    def _placed(self, points: Array) -> Array:
        return (points - [self._x.low, self._y.high]) * self._scale + self._box[:2]

    def line(self, points: Array, pen: Pen) -> None:
        """A row of NaN breaks it."""
        path = ''.join(map(_path, _unbroken(self._placed(points))))
        self._shapes.append(f'<path d="{path}" {pen.stroke} stroke-linejoin="round"/>')

    def segments(self, starts: Array, ends: Array, pen: Pen) -> None:
        steps = (ends - starts) * self._scale
        steps *= _FAR / np.maximum(np.abs(steps).max(axis=1, keepdims=True), _FAR)
        path = _repeated('M%.1f,%.1fl%.1f,%.1f', np.hstack([self._placed(starts), steps]))
        self._shapes.append(f'<path d="{path}" {pen.stroke}/>')

    def band(self, x: Array, reach: Array, pen: Pen) -> None:
        """Fills from -reach to reach. A NaN breaks it."""
        outlines = (np.vstack([run, run[::-1] * [1, -1]]) for run in _unbroken(np.column_stack([x, reach])))
        self._shapes.append(f'<path d="{"".join(_path(self._placed(one)) for one in outlines)}" {pen.fill}/>')

    def marks(self, points: Array, pen: Pen) -> None:
        placed = self._placed(points)
        self._shapes.append(_marks(self._figure, placed[(np.abs(placed) < _FAR).all(axis=1)], pen))

    def ellipses(self, centres: Array, radii: Array, degrees: Array, pen: Pen) -> None:
        """Each has its first radius at this angle from x. Both axes must have the same scale."""
        rows = np.column_stack([radii * self._scale[0], self._placed(centres), -degrees])
        shapes = _repeated('<ellipse rx="%.2f" ry="%.2f" transform="translate(%.1f %.1f) rotate(%.1f)"/>', rows)
        self._shapes.append(f'<g {pen.fill}>{shapes}</g>')

    def bars(self, spans: Array, bottom: float, top: float, pen: Pen) -> None:
        """Each span is a start and an end along x. The outline keeps the briefest one visible."""
        self._shapes.append(f'<g {pen.fill} stroke="{pen.colour}">{self._rectangles(spans, bottom, top)}</g>')

    def hatch(self, spans: Array) -> None:
        """From the bottom to the top."""
        if len(spans):
            self._shapes.append(
                f'<pattern id="{self._name}-hatch" width="5" height="5" patternUnits="userSpaceOnUse"'
                f' patternTransform="rotate(45)"><path d="M2.5 0v5" stroke="{_HATCH}"/></pattern>'
                f'<g fill="url(#{self._name}-hatch)">{self._rectangles(spans, self._y.low, self._y.high)}</g>'
            )

    def _rectangles(self, spans: Array, bottom: float, top: float) -> str:
        corners = self._placed(np.column_stack([spans[:, 0], np.full(len(spans), top)]))
        sizes = np.column_stack([spans[:, 1] - spans[:, 0], np.full(len(spans), bottom - top)]) * self._scale
        return _repeated('<rect x="%.1f" y="%.1f" width="%.2f" height="%.1f"/>', np.hstack([corners, sizes]))

    def caption(self, point: Array, text: str) -> None:
        """In small letters, above the point's mark."""
        x, y = self._placed(point)
        self._captions.append(_text(x, y - 2 * _GAP, text, more=f' font-size="{_SMALL_FONT}"'))

    def svg(self) -> str:
        left, top, width, height = self._box
        xs = left + (np.asarray(self._x.ticks, float) - self._x.low) * self._scale[0]
        ys = top + (np.asarray(self._y.ticks, float) - self._y.high) * self._scale[1]
        grid = _repeated(f'M%.1f,{top:.1f}v{height:.1f}', xs) + _repeated(f'M{left:.1f},%.1fh{width:.1f}', ys)
        frame = f'M{left:.1f},{top:.1f}v{height:.1f}h{width:.1f}'
        frame += _repeated(f'M%.1f,{top + height:.1f}v{_TICK}', xs) + _repeated(f'M{left:.1f},%.1fh-{_TICK}', ys)
        return (
            f'<path d="{grid}" {Pen(_GRID, 0.8).stroke}/>'
            f'<clipPath id="{self._name}"><rect {self._box.rect}/></clipPath>'
            f'<g clip-path="url(#{self._name})">{"".join(self._shapes)}</g>'
            f'<path d="{frame}" {Pen("black", 0.8).stroke}/>{self._labels(xs, ys)}{"".join(self._captions)}'
        )

    def _labels(self, xs: Array, ys: Array) -> str:
        left, top, width, height = self._box
        below, beside, middle = top + height + _TICK + _FONT + 1, left - _TICK - _GAP, top + height / 2
        outside = max(beside - _CHARACTER * max(map(len, self._y.labels), default=0) - 2 * _GAP, _FONT)
        return ''.join([
            *(_text(x, below, label) for x, label in zip(xs, self._x.labels, strict=True)),
            *(_text(beside, y + _FONT / 3, label, 'end') for y, label in zip(ys, self._y.labels, strict=True)),
            _text(left + width / 2, below + _FONT + _GAP, self._x.title),
            _text(outside, middle, self._y.title, more=f' transform="rotate(-90 {outside:.1f} {middle:.1f})"'),
        ])  # fmt: skip


class Figure:
    """Plots under one legend. `name` starts its ids, so no other figure on the page may have it."""

    def __init__(self, name: str, height: float) -> None:
        self._name, self._height = name, height
        self._plots: list[Plot] = []
        self.legend: dict[str, Pen] = {}

    def add_plot(self, box: Box, x: Axis, y: Axis) -> Plot:
        self._plots.append(Plot(self._name, len(self._plots), box, x, y))
        return self._plots[-1]

    def svg(self) -> str:
        markers = ''.join(f'<g id="{self._name}-{name}">{shape}</g>' for name, shape in _MARKERS.items())
        return (
            f'<svg viewBox="0 0 {_WIDTH} {self._height}" font-size="{_FONT}"><defs>{markers}</defs>'
            f'{"".join(plot.svg() for plot in self._plots)}{self._legend()}</svg>'
        )

    def _legend(self) -> str:
        """In centred rows along the top."""
        rows: list[list[str]] = [[]]
        for label in self.legend:
            if _legend_width([*rows[-1], label]) > _WIDTH:
                rows.append([])
            rows[-1].append(label)
        entries = []
        for number, row in enumerate(rows):
            for at, label in enumerate(row):
                pen, x = self.legend[label], (_WIDTH - _legend_width(row) + _SAMPLE) / 2 + _legend_width(row[:at])
                line = f'<path d="M{-_SAMPLE / 2} 0h{_SAMPLE}" {pen.stroke}/>'
                sample = _marks(self._name, np.zeros((1, 2)), pen) if pen.marker else line
                text = _text(_SAMPLE / 2 + _GAP, _FONT / 3, label, 'start')
                entries.append(f'<g transform="translate({x:.1f} {_FONT + number * _LEGEND_ROW})">{sample}{text}</g>')
        return ''.join(entries)


def _legend_width(labels: Sequence[str]) -> float:
    return sum(_SAMPLE + _CHARACTER * len(label) + _LEGEND_GAP for label in labels)
