"""Pictures for files of their own, by Matplotlib: a graph before and after solving, and the demo's map."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import AXES
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.graph_file import MAP, GraphFile
from se3_manifold.workbench.map_style import BLUE, GREEN, RED, TRACK_PENS, three_sigma_ellipses, view_axes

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


def _lines(axes: Any, segments: Array, colour: str, label: str, width: float = 0.8) -> None:
    if len(segments):
        axes.add_collection(LineCollection(list(segments), colors=colour, linewidths=width, label=label), autolim=False)


@rc_context(STYLE)
def map_figure(tracks: dict[str, Array], covariances: Array) -> Figure:
    """`tracks` holds positions by name; `covariances` are the 3x3 of the live one's."""
    figure = Figure((9, 6.8))
    axes = figure.add_axes((0.09, 0.08, 0.89, 0.79))
    shown = view_axes(tracks['live'])
    for name, pen in TRACK_PENS.items():
        if name in tracks:
            axes.plot(*tracks[name][:, shown].T, color=pen.colour, linewidth=pen.width, alpha=pen.opacity, label=name)
    for centre, radii, degrees in zip(*three_sigma_ellipses(tracks['live'], covariances, shown), strict=True):
        axes.add_artist(Ellipse(centre, *2 * radii, angle=degrees, facecolor=BLUE, alpha=0.2))
    axes.plot([], [], 'o', color=BLUE, alpha=0.3, label='live 3σ')
    axes.set(xlabel=f'{AXES[shown[0]]} (m)', ylabel=f'{AXES[shown[1]]} (m)')
    axes.set_aspect('equal', 'datalim')
    figure.legend(loc='upper center', ncol=4)
    return figure


@rc_context(STYLE)
def save_graph_plot(before: GraphFile, after: GraphFile, rejected: list[list[int]], path: str) -> None:
    figure = Figure((12, 6))
    figure.subplots_adjust(0.06, 0.09, 0.98, 0.93)
    shown = view_axes(after.poses.translation)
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
