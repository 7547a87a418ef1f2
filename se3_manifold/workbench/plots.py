"""The report's figures, and the picture of a graph file."""

import io
import warnings
from collections.abc import Mapping
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND
from se3_manifold.fusion.status import ERROR, OK, WARNING
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.graph_file import MAP, GraphFile
from se3_manifold.workbench.health_log import Period
from se3_manifold.workbench.marks import CHI2_DECADES, Drawing, Marks
from se3_manifold.workbench.time_axis import TimeAxis

BLUE, ORANGE, GREEN, RED, GREY, PURPLE = '#2a78d6', '#eb8a34', '#1baf7a', '#e34948', '#8a8a85', '#7a5cc7'
MOST_NAMES = 300  # Of landmarks on the map. More would only cover each other.
_LONGEST_NAME = 40  # Characters.
_LEAST_REACH = 20.0  # Metres beyond the map, and beyond as much again, within which a rejected observation is in view.
_TICKS_ACROSS_PAGE = 10
_COLOURS = {'fixes': GREEN, 'closures': '#0b7a52', 'sightings': '#b08900'}
_LEVEL_COLOURS = {OK: GREEN, WARNING: ORANGE, ERROR: RED}
STYLE: Any = {
    'svg.fonttype': 'none',
    'svg.hashsalt': 'se3_manifold',
    'font.size': 10,
    'axes.spines.top': False,
    'axes.spines.right': False,
    'axes.grid': True,
    'grid.color': '#e8e8e4',
    'axes.axisbelow': True,
    'legend.frameon': False,
    'lines.linewidth': 1.2,
}


def svg(figure: Figure) -> str:
    text = io.StringIO()
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings('ignore', 'Glyph|Matplotlib currently does not')  # The browser's fonts draw the text.
        figure.savefig(text, format='svg', metadata={'Date': None, 'Creator': None, 'Format': None, 'Type': None})
    return text.getvalue()[text.getvalue().index('<svg') :]


def _view_axes(points: Array) -> list[int]:
    """Seen from above, unless the path lies in another plane, as a camera's does."""
    extent = np.ptp(points, axis=0)
    return [0, 1] if len(extent) == 2 or extent[2] <= 2 * extent[:2].min() else sorted(np.argsort(extent)[1:].tolist())


def _lines(axes: Any, segments: Array, colour: str, label: str, width: float = 0.8) -> None:
    if len(segments):
        axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=width, label=label), autolim=False)


def _literal(name: str) -> str:
    """A user's text, such that Matplotlib takes none of it for mathematics and the SVG stays valid."""
    name = name if len(name) <= _LONGEST_NAME else f'…{name[1 - _LONGEST_NAME :]}'  # Tags differ at the end.
    return ''.join(one if one.isprintable() else '?' for one in name).replace('$', r'\$')


def _segments(axes: Any, rows: Array, shown: list[int], **style: Any) -> None:
    """As one broken line, which is far smaller in an SVG than a line for each."""
    ends = rows.reshape(-1, 2, 3)[:, :, shown]
    points = np.concatenate([ends, np.full_like(ends[:, :1], np.nan)], axis=1).reshape(-1, 2)
    axes.add_artist(Line2D(points[:, 0], points[:, 1], **style))


def _draw_observations(axes: Any, drawing: Drawing, shown: list[int]) -> None:
    """A rejected one may be anywhere, so it widens the view only so far. Its line still shows which way it lies."""
    for (kind, used), marks in sorted(drawing.on_map.items(), key=lambda item: not item[0][1]):
        colour, far_ends = _COLOURS[kind] if used else RED, marks.rows[:, 3:][:, shown]
        label = f'{kind} {"used" if used else "rejected"} ({marks.count:,})'
        if kind != 'fixes' or not used:  # A used fix lies beside the path, so it needs no line.
            is_closure = kind == 'closures'
            width, alpha = (1.6 if used else 0.8, 0.9) if is_closure else (0.5, 0.35)
            _segments(axes, marks.rows, shown, color=colour, linewidth=width, alpha=alpha, zorder=1.5)
        if not used:
            low, high = axes.dataLim.min, axes.dataLim.max
            reach = (high - low).max() + _LEAST_REACH
            axes.update_datalim(far_ends[((low - reach < far_ends) & (far_ends < high + reach)).all(axis=1)])
        else:
            axes.update_datalim(far_ends)
        marker = {'fixes': '.' if used else 'x', 'closures': 's' if used else '+', 'sightings': '1'}[kind]
        style = {'color': colour, 'marker': marker, 'markersize': 2 if marker == 's' else 4, 'linestyle': ''}
        axes.add_artist(Line2D(far_ends[:, 0], far_ends[:, 1], label=label, zorder=1.8, **style))  # type: ignore[arg-type]


def _draw_landmarks(axes: Any, landmarks: Mapping[str, Array], shown: list[int]) -> None:
    points = np.array(list(landmarks.values()))[:, shown]
    axes.plot(*points.T, 'D', color='black', markerfacecolor='none', markersize=7, label='landmarks')
    for name, point in islice(zip(landmarks, points, strict=True), MOST_NAMES):
        axes.annotate(_literal(name), point, (0, 7), textcoords='offset points', ha='center', fontsize=8)


@rc_context(STYLE)
def map_figure(tracks: dict[str, Array], covariances: Array, drawing: Drawing | None = None) -> Figure:
    """`tracks` holds positions by name; `covariances` are the 3x3 of the live one's."""
    figure = Figure((9, 6.8))
    axes = figure.add_axes((0.09, 0.08, 0.89, 0.79))
    shown = _view_axes(tracks['live'])
    styles = {
        'truth': ('black', 2.4, 0.25),
        'odometry': (ORANGE, 1.0, 0.9),
        'live': (BLUE, 1.0, 0.9),
        'smoothed': (PURPLE, 1.0, 0.9),
    }
    for name, (colour, width, alpha) in styles.items():
        if name in tracks:
            axes.plot(*tracks[name][:, shown].T, color=colour, linewidth=width, alpha=alpha, label=name)
    every = slice(None, None, max(len(covariances) // 40, 1))
    values, vectors = np.linalg.eigh(covariances[every][:, shown][:, :, shown])
    widths, centres = 6 * np.sqrt(values.clip(0)), tracks['live'][every][:, shown]
    small = widths[:, 1] < np.ptp(tracks['live'], axis=0).max() + 10
    angles = np.degrees(np.arctan2(vectors[small, 1, 0], vectors[small, 0, 0]))
    ellipses = EllipseCollection(
        *widths[small].T,
        angles,
        units='xy',
        offsets=centres[small],
        transOffset=axes.transData,
        facecolors=BLUE,
        alpha=0.2,
    )  # type: ignore[call-arg,misc]
    axes.add_collection(ellipses, autolim=False)
    axes.plot([], [], 'o', color=BLUE, alpha=0.3, label='live 3σ')
    if drawing:
        if drawing.landmarks:
            _draw_landmarks(axes, drawing.landmarks, shown)
        _draw_observations(axes, drawing, shown)
    axes.set(xlabel=f'{AXES[shown[0]]} (m)', ylabel=f'{AXES[shown[1]]} (m)')
    axes.set_aspect('equal', 'datalim')
    figure.legend(loc='upper center', ncol=4)
    return figure


@rc_context(STYLE)
def health_figure(time: TimeAxis, periods: list[Period]) -> Figure:
    """One lane for each level, so that it reads without its colours."""
    figure = Figure((9, 1.6))
    axes = figure.add_axes((0.11, 0.3, 0.87, 0.66))
    for lane, (level, colour) in enumerate(_LEVEL_COLOURS.items()):
        ends = [(one.start, one.start + one.length) for one in periods if one.health.level == level]
        places = np.unique(time.place(np.reshape(ends, (-1, 2)) / SECOND).round(1), axis=0)
        # The outline keeps the briefest period visible.
        bars = [(start, end - start) for start, end in places]
        axes.broken_barh(bars, (lane - 0.35, 0.7), facecolor=colour, edgecolor=colour, linewidth=1)
    axes.set_yticks(range(len(_LEVEL_COLOURS)), list(_LEVEL_COLOURS))
    axes.set(ylim=(-0.6, 2.6), ylabel='health')
    time.label(axes, _TICKS_ACROSS_PAGE)
    return figure


@rc_context(STYLE)
def error_figure(time: TimeAxis, seconds: Array, stddevs: Array, errors: Array | None, planar: bool) -> Figure:
    shown = PLANAR_AXES if planar else range(6)
    figure = Figure((9, 2.7 if planar else 5.2))
    figure.subplots_adjust(0.09, 0.18 if planar else 0.1, 0.98, 0.96, 0.42, 0.32)
    for axes, axis in zip(np.ravel(figure.subplots(len(shown) // 3, 3)), shown, strict=True):
        unit = 1.0 if axis < 3 else np.degrees(1)
        band = 3 * unit * stddevs[:, axis]
        axes.fill_between(*time.broken(seconds, -band, band), color=BLUE, alpha=0.2, linewidth=0)
        reach = np.quantile(band, 0.97)
        if errors is not None:
            axes.plot(*time.broken(seconds, unit * errors[:, axis]), color=BLUE, linewidth=0.9)
            reach = max(reach, np.quantile(np.abs(unit * errors[:, axis]), 0.99))
        axes.set(
            ylabel=f'{AXES[axis]} ({"m" if axis < 3 else "degrees"})', ylim=(-1.2 * reach - 1e-6, 1.2 * reach + 1e-6)
        )
        time.label(axes, _TICKS_ACROSS_PAGE // 3)
    return figure


@rc_context(STYLE)
def consistency_figure(time: TimeAxis, tests: Mapping[bool, Marks]) -> Figure:
    """`tests` are by whether they were used."""
    figure = Figure((9, 2.2))
    axes = figure.add_axes((0.11, 0.22, 0.87, 0.65))
    for used, colour, marker, label in ((True, GREEN, '.', 'used'), (False, RED, 'x', 'rejected')):
        if used in tests:
            seconds, decades = tests[used].rows.T
            axes.plot(time.place(seconds), decades, marker, color=colour, markersize=4, label=label)
    axes.axhline(0, color='black', linewidth=0.8, label='expected')
    axes.set(ylabel='χ² per axis', ylim=(CHI2_DECADES[0] - 0.3, CHI2_DECADES[1] + 0.3))
    axes.set_yticks([-2, 0, 2, 4], ['0.01', '1', '100', '10,000'])
    time.label(axes, _TICKS_ACROSS_PAGE)
    figure.legend(loc='upper right', ncol=3, borderaxespad=0)
    return figure


@rc_context(STYLE)
def save_graph_plot(before: GraphFile, after: GraphFile, rejected: list[list[int]], path: str) -> None:
    figure = Figure((12, 6))
    figure.subplots_adjust(0.06, 0.09, 0.98, 0.93)
    shown = _view_axes(after.poses.translation)
    for axes, data, title in zip(figure.subplots(1, 2), (before, after), ('As given', 'Solved'), strict=True):
        points = data.poses.translation[:, shown]
        ends = np.column_stack([data.first, data.second])[data.first != MAP]
        closes = np.abs(ends[:, 0] - ends[:, 1]) > 1
        if data is after and rejected:
            _lines(
                axes, points[np.searchsorted(data.ids, np.array(rejected, data.ids.dtype))], RED + '40', 'rejected', 0.4
            )
        _lines(axes, points[ends[closes][:100_000]], GREEN, 'closures', 0.5)
        axes.plot(*points.T, color=BLUE, linewidth=0.7, label='poses')
        axes.set(title=title, xlabel=AXES[shown[0]], ylabel=AXES[shown[1]])
        axes.set_aspect('equal', 'datalim')
    axes.legend(loc='upper right', frameon=True)
    try:
        figure.savefig(path, dpi=110, format=Path(path).suffix[1:] or 'png')
    except ValueError as error:
        raise InputError(f'{path}: {error}') from None
