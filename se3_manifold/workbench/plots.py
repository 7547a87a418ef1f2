"""The report's figures, and the picture of a graph file."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.figure import Figure

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import PLANAR_AXES
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.graph_file import MAP, GraphFile

BLUE, ORANGE, GREEN, RED, GREY, PURPLE = '#2a78d6', '#eb8a34', '#1baf7a', '#e34948', '#8a8a85', '#7a5cc7'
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
    with rc_context(STYLE):
        figure.savefig(text, format='svg', metadata={'Date': None, 'Creator': None, 'Format': None, 'Type': None})
    return text.getvalue()[text.getvalue().index('<svg') :]


def _view_axes(points: Array) -> list[int]:
    """Seen from above, unless the path lies in another plane, as a camera's does."""
    extent = np.ptp(points, axis=0)
    return [0, 1] if len(extent) == 2 or extent[2] <= 2 * extent[:2].min() else sorted(np.argsort(extent)[1:].tolist())


def _lines(axes: Any, segments: Array, colour: str, label: str, width: float = 0.8) -> None:
    if len(segments):
        axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=width, label=label), autolim=False)


@rc_context(STYLE)
def map_figure(tracks: dict[str, Array], covariances: Array, kept: Array, rejected: Array) -> Figure:
    """`tracks` holds positions by name; `covariances` are the 3x3 of the live one's."""
    figure = Figure((9, 6.5))
    axes = figure.add_axes((0.09, 0.08, 0.89, 0.81))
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
    _lines(axes, kept[:, :, shown], GREEN, 'kept', 1.6)
    _lines(axes, rejected[:, :, shown], RED, 'rejected')
    axes.set(xlabel=f'{AXES[shown[0]]} (m)', ylabel=f'{AXES[shown[1]]} (m)')
    axes.set_aspect('equal', 'datalim')
    figure.legend(loc='upper center', ncol=4)
    return figure


@rc_context(STYLE)
def error_figure(seconds: Array, stddevs: Array, errors: Array | None, planar: bool) -> Figure:
    shown = PLANAR_AXES if planar else range(6)
    figure = Figure((9, 2.7 if planar else 4.8))
    figure.subplots_adjust(0.07, 0.18 if planar else 0.1, 0.99, 0.89 if planar else 0.94, 0.28, 0.32)
    for axes, axis in zip(np.ravel(figure.subplots(len(shown) // 3, 3, sharex=True)), shown, strict=True):
        unit = 1.0 if axis < 3 else np.degrees(1)
        band = 3 * unit * stddevs[:, axis]
        axes.fill_between(seconds, -band, band, color=BLUE, alpha=0.2, linewidth=0)
        reach = np.quantile(band, 0.97)
        if errors is not None:
            axes.plot(seconds, unit * errors[:, axis], color=BLUE, linewidth=0.9)
            reach = max(reach, np.quantile(np.abs(unit * errors[:, axis]), 0.99))
        axes.set(
            title=f'{AXES[axis]} ({"m" if axis < 3 else "degrees"})', ylim=(-1.2 * reach - 1e-6, 1.2 * reach + 1e-6)
        )
        axes.set_xlabel('time (s)' if planar or axis > 2 else '')
    return figure


@rc_context(STYLE)
def consistency_figure(seconds: Array, ratios: Array, used: Array, span: float) -> Figure:
    figure = Figure((9, 2.0))
    axes = figure.add_axes((0.09, 0.23, 0.76, 0.73))
    decades = np.log10(ratios.clip(1e-3, 1e4))
    for chosen, colour, marker, label in ((used, GREEN, '.', 'used'), (~used, RED, 'x', 'rejected')):
        if chosen.any():
            axes.plot(seconds[chosen], decades[chosen], marker, color=colour, markersize=4, label=label)
    axes.axhline(0, color='black', linewidth=0.8, label='expected')
    axes.set(xlabel='time (s)', ylabel='χ² per axis', xlim=(0, span + 1e-3), ylim=(-3.3, 4.3))
    axes.set_yticks([-2, 0, 2, 4], ['0.01', '1', '100', '10,000'])
    figure.legend(loc='center right')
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
