"""report.html: one file that opens offline, with the verdict first."""

from html import escape
from itertools import islice
from pathlib import Path

import numpy as np

from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND
from se3_manifold.workbench import figures, page
from se3_manifold.workbench.health_log import Period
from se3_manifold.workbench.marks import Marks
from se3_manifold.workbench.replay import Outcome
from se3_manifold.workbench.time_axis import TimeAxis

_MOST_PERIODS, _MOST_SOURCES = 20, 12  # Rows of the table of health, and consistency plots. More go unread.
_HOW_DRAWN = {
    'fixes': ' A fix is drawn where it put its sensor.',
    'closures': ' A closure joins its two poses.',
    'sightings': ' A sighting runs from the robot to where it put its landmark.',
}


def _verdict(outcome: Outcome) -> str:
    summary, sources = outcome.summary, outcome.summary['sources'].values()
    used, received = (sum(source[key] for source in sources) for key in ('used', 'received'))
    text = f'{used:,} of {received:,} messages were used, over {summary["duration"]:.0f} s. '
    if outcome.comparison:
        odometry, live, smoothed = (
            outcome.comparison.figures[name]['ate'] for name in ('odometry', 'live', 'smoothed')
        )
        text += (
            f'The error is {live:.3f} m live and {smoothed:.3f} m with hindsight; odometry alone is off by'
            f' {odometry:.3f} m.'
        )
    elif sum(source['used'] > 0 for source in sources) == 1:
        text += 'Only one odometry contributed, so nothing corrected its drift.'
    else:
        text += (
            f'At the end the position is known to {np.sqrt(outcome.live["covariance"][-1][[0, 7, 14]].max()):.3g} m'
            ' (1σ).'
        )
    return page.verdict(summary['verdict'], text, outcome.findings)


def _tenths(nanoseconds: int) -> str:
    return f'{round(nanoseconds / SECOND, 1) + 0.0:.1f}'  # Adding zero turns -0.0 into 0.0.


def _health(time: TimeAxis, periods: list[Period], maps: int) -> str:
    longest = sorted(periods, key=lambda one: one.length, reverse=True)[:_MOST_PERIODS]
    rows = [
        [_tenths(one.start), _tenths(one.length), page.level(one.health.level), page.prose(one.health.cause)]
        for one in sorted(longest, key=lambda one: one.start)
    ]
    note = 'Time counts from the first fused pose.'
    if time.has_gaps:
        note += ' Hatching stands for a long gap in the odometry, which is drawn shorter than it was.'
    if len(periods) > len(longest):
        note += f' The table has the longest {len(longest)} of {len(periods):,} periods, and `health.csv` has all.'
    if maps > 1:
        note += f' The figures on this page show the last of {maps} maps.'
    table = page.table(['From (s)', 'For (s)', 'Level', 'Cause'], rows)
    return f'<h2>Health</h2>{figures.health_figure(time, periods)}{table}{page.note(note)}'


def _map(outcome: Outcome) -> str:
    live, smoothed = outcome.live, outcome.smoothed
    if live['localised'].any():
        live, smoothed = live[live['localised']], smoothed[live['localised']]
    tracks = {'odometry': outcome.odometry_in_map(), 'live': live['pose'][:, :3], 'smoothed': smoothed['pose'][:, :3]}
    if outcome.comparison:
        tracks['truth'] = outcome.comparison.truth[:: len(outcome.comparison.truth) // 3000 + 1]
    drawing = outcome.drawing
    figure = figures.map_figure(tracks, live['covariance'].reshape(-1, 6, 6)[:, :3, :3], drawing)
    note = 'Odometry is drawn from the smoothed start.'
    note += ''.join(text for kind, text in _HOW_DRAWN.items() if any(kind == key[0] for key in drawing.on_map))
    if any(marks.count > len(marks.rows) for marks in drawing.on_map.values()):
        note += ' Observations that lie close together share one mark.'
    if len(drawing.landmarks) > figures.MOST_NAMES:
        note += f' The first {figures.MOST_NAMES} of {len(drawing.landmarks):,} landmarks are named.'
    return f'<h2>Map</h2>{figure}{page.note(note)}'


def _errors(outcome: Outcome, time: TimeAxis) -> str:
    start, comparison, planar = outcome.live['time'][0], outcome.comparison, outcome.config.two_d_mode
    if comparison is None:
        stddevs = np.sqrt(outcome.live['covariance'][::3, ::7].clip(0))
        figure = figures.error_figure(time, (outcome.live['time'][::3] - start) / 1e9, stddevs, None, planar)
        return f'<h2>The 3σ band</h2>{figure}{page.note("With `--truth`, the real error is drawn inside it.")}'
    every = slice(None, None, len(comparison.times) // 1500 + 1)
    figure = figures.error_figure(
        time, (comparison.times[every] - start) / 1e9, comparison.stddevs[every], comparison.errors[every], planar
    )
    rows = []
    for name in ('odometry', 'live', 'smoothed'):
        scores = comparison.figures[name]
        nees = scores.get('nees')
        rows.append(
            [
                name,
                *(f'{scores[key]:.4f}' for key in ('ate', 'ate_unaligned', 'rpe')),
                '' if nees is None else f'{nees:.2f}',
            ]
        )
    note = (
        'ATE is the RMS position error after rigid alignment, and RPE that of each step. NEES is near 1 if the'
        ' covariance is right.'
    )
    if not outcome.live['localised'][0]:
        note += f' They count from the first fix (in evo: --t_start {comparison.figures["start"] - 0.01:.2f}).'
    if not comparison.figures['same_frame']:
        note += " The truth is in another frame, so the plots and NEES tie its first pose to the map's."
    table = page.table(['', 'ATE (m)', 'ATE, unaligned (m)', 'RPE (m)', 'NEES per axis'], rows)
    return f'<h2>Live error against its 3σ band</h2>{figure}{table}{page.note(note)}'


def _by_axis(factors: list[float]) -> str:
    names = AXES if len(factors) == len(AXES) else [AXES[axis] for axis in PLANAR_AXES]
    return page.unbroken(f'{name} ×{factor:,g}' for name, factor in zip(names, factors, strict=False))


def _sources(outcome: Outcome) -> str:
    rows = []
    for name, source in outcome.summary['sources'].items():
        configured = outcome.config.sources.get(name)
        topic = page.unbroken([configured.topic if configured else name])
        rows.append([
            f'{page.unbroken([name])}<br><span class="note">{topic}</span>',
            page.unbroken([f'{source["used"]:,} of {source["received"]:,}']),
            page.unbroken(f'{reason}: {count:,}' for reason, count in source['dropped'].items()) or 'none',
            escape(source['covariance']),
            _by_axis(source['noise_factor']) if source['used'] else '',
        ])  # fmt: skip
    table = page.table(['Source and topic', 'Used', 'Dropped', 'Covariance', 'Variance used over claimed'], rows)
    note = page.note('`observations.csv` has the verdict of each fix, closure and sighting.')
    return f'<h2>Sources</h2>{table}{note}{_calibration(outcome)}'


def _calibration(outcome: Outcome) -> str:
    rows = [
        [page.unbroken([name]), escape(source['calibration'].capitalize() or 'No steady error stands out') + '.']
        for name, source in outcome.summary['sources'].items()
        if source['biases']
    ]
    note = page.note('The fused pose allows for these. `summary.json` has the figures and their standard deviations.')
    return f'<h2>Calibration</h2>{page.table(["Source", "What was found"], rows)}{note}' if rows else ''


def _consistency(outcome: Outcome, time: TimeAxis) -> str:
    by_source: dict[str, dict[bool, Marks]] = {}
    for (name, used), marks in sorted(outcome.drawing.in_time.items()):
        by_source.setdefault(name, {})[used] = marks
    drawn = ''.join(
        f'<h3>{escape(name)}</h3>{figures.consistency_figure(time, tests, number)}'
        for number, (name, tests) in enumerate(islice(by_source.items(), _MOST_SOURCES))
    )
    note = 'How far each message was from what the others predicted. Odometry is judged by the others, and by another'
    note += ' odometry.' + (f' The first {_MOST_SOURCES} sources are shown.' if len(by_source) > _MOST_SOURCES else '')
    return f'<h2>Consistency over time</h2>{page.note(note)}{drawn}' if drawn else ''


def write_report(outcome: Outcome, title: str, path: Path) -> None:
    periods = [one for one in outcome.health if one.epoch == outcome.health[-1].epoch]
    seconds = (outcome.live['time'] - outcome.live['time'][0]) / SECOND
    time = TimeAxis(np.array([periods[0].start / SECOND, *seconds, (periods[-1].start + periods[-1].length) / SECOND]))
    maps = len({one.epoch for one in outcome.health})
    parts = _verdict(outcome), _health(time, periods, maps), _map(outcome), _errors(outcome, time), _sources(outcome)
    page.write(path, title, ''.join(parts) + _consistency(outcome, time))
