"""The report's figures, each as the text of an SVG element."""

from collections.abc import Collection, Mapping
from itertools import islice

import numpy as np

from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.fleet_status import FleetView
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND
from se3_manifold.fusion.status import ERROR, OK, WARNING
from se3_manifold.geometry.arrays import Array
from se3_manifold.workbench.health_log import Period
from se3_manifold.workbench.map_style import (
    BLUE,
    GREEN,
    ORANGE,
    RED,
    TRACK_PENS,
    UNCERTAINTY_PEN,
    three_sigma_ellipses,
    view_axes,
)
from se3_manifold.workbench.marks import CHI2_DECADES, Drawing, Marks
from se3_manifold.workbench.svg import Box, Figure, Pen, Plot
from se3_manifold.workbench.ticks import Axis, numbered_axis
from se3_manifold.workbench.time_axis import TimeAxis

MOST_NAMES = 300  # Of landmarks on the map. More would only cover each other.
_MOST_IN_LEGEND = 6  # Robots. It has no room for more, and each is named where it starts too.
_LONGEST_NAME = 40  # Characters.
_LEAST_REACH = 20.0  # Metres beyond the map, and beyond as much again, within which a rejected observation is in view.
_LEAST_VIEW, _MARGIN = 0.1, 0.05  # Metres across the map of a robot that stands, and the share of a map left around it.
_TICKS_ACROSS_PAGE = 10
_BELOW_PLOT = 36  # Points, for the labels and the title of the horizontal axis.
_MAP_BOX, _HEALTH_BOX, _TESTS_BOX = Box(62, 56, 570, 394), Box(72, 5, 560, 76), Box(72, 21, 560, 103)
_ERROR_BOX, _ERROR_SPACING = Box(62, 10, 146, 140), (213, 186)  # The first of a grid, and the steps to the next.
_LEVEL_COLOURS = {OK: GREEN, WARNING: ORANGE, ERROR: RED}
_LANDMARK_PEN = Pen('black', marker='diamond')
_TEST_PENS = {True: Pen(GREEN, marker='dot'), False: Pen(RED, marker='cross')}  # By whether it was used.
# By the kind of observation and whether it was used. Each is a line from the robot, with a marker at its far end.
_OBSERVATION_PENS = {
    ('fixes', True): Pen(GREEN, 0.0, marker='dot'),  # It lies beside the path, so it needs no line.
    ('closures', True): Pen('#0b7a52', 1.6, 0.9, 'square'),
    ('sightings', True): Pen('#b08900', 0.5, 0.35, 'tripod'),
    ('fixes', False): Pen(RED, 0.5, 0.35, 'cross'),
    ('closures', False): Pen(RED, 0.8, 0.9, 'plus'),
    ('sightings', False): Pen(RED, 0.5, 0.35, 'tripod'),
}
_FLEET_PENS = {used: _OBSERVATION_PENS['closures', used]._replace(width=0.6, opacity=0.7) for used in (True, False)}


def _figure_around(name: str, box: Box) -> Figure:
    return Figure(name, box.top + box.height + _BELOW_PLOT)


def _plot_over_time(figure: Figure, box: Box, time: TimeAxis, most_ticks: int, y: Axis) -> Plot:
    plot = figure.add_plot(box, time.axis(most_ticks), y)
    plot.hatch(time.gaps)
    return plot


def _verdict(used: bool) -> str:
    return 'used' if used else 'rejected'


def _printable(name: str) -> str:
    name = name if len(name) <= _LONGEST_NAME else f'…{name[1 - _LONGEST_NAME :]}'  # Tags differ at the end.
    return ''.join(one if one.isprintable() else '?' for one in name)


def _map_axes(needed: Array, rejected: Array, shown: list[int]) -> list[Axis]:
    """With one scale. A rejected observation may be anywhere, so it widens the view only so far."""
    low, high = needed.min(axis=0), needed.max(axis=0)
    reach = (high - low).max() + _LEAST_REACH
    in_view = np.vstack([low, high, rejected[((low - reach < rejected) & (rejected < high + reach)).all(axis=1)]])
    low, high, size = in_view.min(axis=0), in_view.max(axis=0), np.array([_MAP_BOX.width, _MAP_BOX.height])
    halves = (0.5 + _MARGIN) * size * (np.maximum(high - low, _LEAST_VIEW) / size).max()
    return [
        numbered_axis(f'{AXES[axis]} (m)', middle - half, middle + half, _TICKS_ACROSS_PAGE)
        for axis, middle, half in zip(shown, (low + high) / 2, halves, strict=True)
    ]


def map_figure(tracks: dict[str, Array], covariances: Array, drawing: Drawing) -> str:
    """`tracks` holds positions by name; `covariances` are the 3x3 of the live one's."""
    shown = view_axes(tracks['live'])
    landmarks = np.reshape(list(drawing.landmarks.values()), (-1, 3))[:, shown]
    keys = sorted(drawing.on_map, key=lambda key: not key[1])  # The rejected ones are drawn on top.
    ends = {key: drawing.on_map[key].rows[:, 3:][:, shown] for key in keys}
    needed = [landmarks, *(track[:, shown] for track in tracks.values()), *(ends[key] for key in keys if key[1])]
    rejected = [np.zeros((0, 2)), *(ends[key] for key in keys if not key[1])]
    figure = _figure_around('map', _MAP_BOX)
    plot = figure.add_plot(_MAP_BOX, *_map_axes(np.vstack(needed), np.vstack(rejected), shown))
    figure.legend = {name: pen for name, pen in TRACK_PENS.items() if name in tracks} | {'live 3σ': UNCERTAINTY_PEN}
    plot.ellipses(*three_sigma_ellipses(tracks['live'], covariances, shown), UNCERTAINTY_PEN)
    for key in keys:
        if _OBSERVATION_PENS[key].width:
            plot.segments(drawing.on_map[key].rows[:, shown], ends[key], _OBSERVATION_PENS[key])
    for kind, used in keys:
        pen = _OBSERVATION_PENS[kind, used]._replace(opacity=1.0)
        plot.marks(ends[kind, used], pen)
        figure.legend[f'{kind} {_verdict(used)} ({drawing.on_map[kind, used].count:,})'] = pen
    for name, pen in TRACK_PENS.items():
        if name in tracks:
            plot.line(tracks[name][:, shown], pen)
    _draw_landmarks(figure, plot, drawing.landmarks, landmarks)
    return figure.svg()


def _draw_landmarks(figure: Figure, plot: Plot, names: Collection[str], points: Array) -> None:
    if names:
        plot.marks(points, _LANDMARK_PEN)
        figure.legend['landmarks'] = _LANDMARK_PEN
    for name, point in islice(zip(names, points, strict=True), MOST_NAMES):
        plot.caption(point, _printable(name))


def fleet_figure(tracks: Mapping[str, Array], colours: Mapping[str, str], view: FleetView, number: int) -> str:
    """`tracks` holds the positions of robots that are merged. `number` tells this figure from others of its kind."""
    shown = view_axes(np.vstack(list(tracks.values())))
    landmarks = np.reshape(list(view.landmarks.values()), (-1, 7))[:, shown]
    needed = np.vstack([landmarks, *(track[:, shown] for track in tracks.values())])
    figure = _figure_around(f'fleet{number}', _MAP_BOX)
    plot = figure.add_plot(_MAP_BOX, *_map_axes(needed, np.zeros((0, 2)), shown))
    for used, segments in ((True, view.kept), (False, view.rejected)):
        if len(segments):
            pen, ends = _FLEET_PENS[used], segments[:, :, shown]
            plot.segments(ends[:, 0], ends[:, 1], pen)
            plot.marks(ends[:, 1], pen)
            figure.legend[f'observations {_verdict(used)}'] = pen
    for name, track in tracks.items():
        plot.line(track[:, shown], pen := Pen(colours[name], 1.2, 0.9))
        if len(tracks) <= _MOST_IN_LEGEND:
            figure.legend[_printable(name)] = pen
    for name, track in tracks.items():
        plot.marks(track[:1, shown], Pen(colours[name], marker='disc'))
        plot.caption(track[0, shown], _printable(name))
    _draw_landmarks(figure, plot, view.landmarks, landmarks)
    return figure.svg()


def health_figure(time: TimeAxis, periods: list[Period]) -> str:
    """One lane for each level, so that it reads without its colours."""
    figure, lanes = _figure_around('health', _HEALTH_BOX), range(len(_LEVEL_COLOURS))
    levels = Axis('health', lanes[0] - 0.6, lanes[-1] + 0.6, lanes, list(_LEVEL_COLOURS))
    plot = _plot_over_time(figure, _HEALTH_BOX, time, _TICKS_ACROSS_PAGE, levels)
    for lane, (level, colour) in enumerate(_LEVEL_COLOURS.items()):
        ends = [(one.start, one.start + one.length) for one in periods if one.health.level == level]
        spans = np.unique(time.place(np.reshape(ends, (-1, 2)) / SECOND).round(1), axis=0)
        plot.bars(spans, lane - 0.35, lane + 0.35, Pen(colour))
    return figure.svg()


def error_figure(time: TimeAxis, seconds: Array, stddevs: Array, errors: Array | None, planar: bool) -> str:
    shown, (across, down) = PLANAR_AXES if planar else range(6), _ERROR_SPACING
    left, top, *size = _ERROR_BOX
    boxes = [Box(left + at % 3 * across, top + at // 3 * down, *size) for at in range(len(shown))]
    figure = _figure_around('errors', boxes[-1])
    for box, axis in zip(boxes, shown, strict=True):
        unit, title = (1.0, f'{AXES[axis]} (m)') if axis < 3 else (np.degrees(1), f'{AXES[axis]} (degrees)')
        band = 3 * unit * stddevs[:, axis]
        reach = np.quantile(band, 0.97)  # A brief peak may leave the plot, so that it does not flatten the rest.
        if errors is not None:
            reach = max(reach, np.quantile(np.abs(unit * errors[:, axis]), 0.99))
        limit = 1.2 * reach + 1e-6
        plot = _plot_over_time(figure, box, time, _TICKS_ACROSS_PAGE // 3 + 1, numbered_axis(title, -limit, limit, 6))
        places, band = time.broken(seconds, band)
        plot.band(places, band, UNCERTAINTY_PEN)
        if errors is not None:
            plot.line(np.column_stack(time.broken(seconds, unit * errors[:, axis])), Pen(BLUE, 0.9))
    return figure.svg()


def consistency_figure(time: TimeAxis, tests: Mapping[bool, Marks], number: int) -> str:
    """`tests` are by whether they were used. `number` tells this figure from the others of its kind."""
    figure, (lowest, highest) = _figure_around(f'tests{number}', _TESTS_BOX), CHI2_DECADES
    decades = Axis('χ² per axis', lowest - 0.3, highest + 0.3, [-2, 0, 2, 4], ['0.01', '1', '100', '10,000'])
    plot = _plot_over_time(figure, _TESTS_BOX, time, _TICKS_ACROSS_PAGE, decades)
    for used, pen in _TEST_PENS.items():
        if used in tests:
            seconds, values = tests[used].rows.T
            plot.marks(np.column_stack([time.place(seconds), values]), pen)
            figure.legend[_verdict(used)] = pen
    figure.legend['expected'] = pen = Pen('black', 0.8)
    plot.line(np.column_stack([time.ends, [0, 0]]), pen)
    return figure.svg()
