"""report.html: one file that opens offline, with the verdict first."""

import re
from collections.abc import Iterable
from html import escape
from itertools import islice
from pathlib import Path

import numpy as np

from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.readings import PLANAR_AXES, SECOND
from se3_manifold.fusion.status import ERROR, OK, WARNING
from se3_manifold.io.text import replacing
from se3_manifold.workbench import figures
from se3_manifold.workbench.health_log import Period
from se3_manifold.workbench.marks import Marks
from se3_manifold.workbench.replay import Outcome
from se3_manifold.workbench.time_axis import TimeAxis

_MOST_PERIODS, _MOST_SOURCES = 20, 12  # Rows of the table of health, and consistency plots. More go unread.
_HEADLINES = {OK: 'No problem was found.', WARNING: 'The run needs a look.', ERROR: 'The run needs a look.'}
_HOW_DRAWN = {
    'fixes': ' A fix is drawn where it put its sensor.',
    'closures': ' A closure joins its two poses.',
    'sightings': ' A sighting runs from the robot to where it put its landmark.',
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: break-word;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; } h3 { font-size: 1rem; margin-bottom: 0; }
svg { width: 100%; height: auto; } .note { color: #555; font-size: .9rem; }
.verdict { padding: .8rem 1rem; border-left: 5px solid; }
.level { padding: 0 .4rem; border-left: 3px solid; font-size: .85rem; }
.ok { border-color: #1baf7a; background: #eefaf5; } .info { border-color: #8a8a85; background: #f3f3f1; }
.warning { border-color: #eb8a34; background: #fdf4ea; } .error { border-color: #e34948; background: #fdeeee; }
ul { list-style: none; padding: 0; } li { margin: .3rem 0; } code { background: #f3f3f1; font-size: .9em; }
.table { overflow-x: auto; } .whole, .level { white-space: nowrap; }
table { border-collapse: collapse; width: 100%; font-size: .92rem; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top; }
"""


def _prose(text: str) -> str:
    """Escaped, with what stands between backticks set as code."""
    return re.sub('`([^`]+)`', r'<code>\1</code>', escape(text))


def _note(text: str) -> str:
    return f'<p class="note">{_prose(text)}</p>'


def _table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """The cells are HTML. A table that is too wide scrolls, so that no name has to be broken."""

    def row(cells: Iterable[str], tag: str) -> str:
        return '<tr>' + ''.join(f'<{tag}>{cell}</{tag}>' for cell in cells) + '</tr>'

    return f'<div class="table"><table>{row(header, "th")}{"".join(row(cells, "td") for cells in rows)}</table></div>'


def _unbroken(parts: Iterable[str]) -> str:
    return ', '.join(f'<span class="whole">{escape(part)}</span>' for part in parts)


def _level(level: str) -> str:
    return f'<span class="level {level}">{level}</span>'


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
    verdict = summary['verdict']
    findings = ''.join(f'<li>{_level(level)} {_prose(text)}</li>' for level, text in outcome.findings)
    return (
        f'<p class="verdict {verdict}">Verdict: {verdict}. <strong>{_HEADLINES[verdict]}</strong> {escape(text)}</p>'
        f'<ul>{findings}</ul>'
    )


def _tenths(nanoseconds: int) -> str:
    return f'{round(nanoseconds / SECOND, 1) + 0.0:.1f}'  # Adding zero turns -0.0 into 0.0.


def _health(time: TimeAxis, periods: list[Period], maps: int) -> str:
    longest = sorted(periods, key=lambda one: one.length, reverse=True)[:_MOST_PERIODS]
    rows = [
        [_tenths(one.start), _tenths(one.length), _level(one.health.level), _prose(one.health.cause)]
        for one in sorted(longest, key=lambda one: one.start)
    ]
    note = 'Time counts from the first fused pose.'
    if time.has_gaps:
        note += ' Hatching stands for a long gap in the odometry, which is drawn shorter than it was.'
    if len(periods) > len(longest):
        note += f' The table has the longest {len(longest)} of {len(periods):,} periods, and `health.csv` has all.'
    if maps > 1:
        note += f' The figures on this page show the last of {maps} maps.'
    table = _table(['From (s)', 'For (s)', 'Level', 'Cause'], rows)
    return f'<h2>Health</h2>{figures.health_figure(time, periods)}{table}{_note(note)}'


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
    return f'<h2>Map</h2>{figure}{_note(note)}'


def _errors(outcome: Outcome, time: TimeAxis) -> str:
    start, comparison, planar = outcome.live['time'][0], outcome.comparison, outcome.config.two_d_mode
    if comparison is None:
        stddevs = np.sqrt(outcome.live['covariance'][::3, ::7].clip(0))
        figure = figures.error_figure(time, (outcome.live['time'][::3] - start) / 1e9, stddevs, None, planar)
        return f'<h2>The 3σ band</h2>{figure}{_note("With `--truth`, the real error is drawn inside it.")}'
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
    table = _table(['', 'ATE (m)', 'ATE, unaligned (m)', 'RPE (m)', 'NEES per axis'], rows)
    return f'<h2>Live error against its 3σ band</h2>{figure}{table}{_note(note)}'


def _by_axis(factors: list[float]) -> str:
    names = AXES if len(factors) == len(AXES) else [AXES[axis] for axis in PLANAR_AXES]
    return _unbroken(f'{name} ×{factor:,g}' for name, factor in zip(names, factors, strict=False))


def _sources(outcome: Outcome) -> str:
    rows = []
    for name, source in outcome.summary['sources'].items():
        configured = outcome.config.sources.get(name)
        rows.append([
            f'{_unbroken([name])}<br><span class="note">{_unbroken([configured.topic if configured else name])}</span>',
            _unbroken([f'{source["used"]:,} of {source["received"]:,}']),
            _unbroken(f'{reason}: {count:,}' for reason, count in source['dropped'].items()) or 'none',
            escape(source['covariance']),
            _by_axis(source['noise_factor']) if source['used'] else '',
        ])  # fmt: skip
    table = _table(['Source and topic', 'Used', 'Dropped', 'Covariance', 'Variance used over claimed'], rows)
    note = _note('`observations.csv` has the verdict of each fix, closure and sighting.')
    return f'<h2>Sources</h2>{table}{note}{_calibration(outcome)}'


def _calibration(outcome: Outcome) -> str:
    rows = [
        [_unbroken([name]), escape(source['calibration'].capitalize() or 'No steady error stands out') + '.']
        for name, source in outcome.summary['sources'].items()
        if source['biases']
    ]
    note = _note('The fused pose allows for these. `summary.json` has the figures and their standard deviations.')
    return f'<h2>Calibration</h2>{_table(["Source", "What was found"], rows)}{note}' if rows else ''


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
    return f'<h2>Consistency over time</h2>{_note(note)}{drawn}' if drawn else ''


def write_report(outcome: Outcome, title: str, path: Path) -> None:
    periods = [one for one in outcome.health if one.epoch == outcome.health[-1].epoch]
    seconds = (outcome.live['time'] - outcome.live['time'][0]) / SECOND
    time = TimeAxis(np.array([periods[0].start / SECOND, *seconds, (periods[-1].start + periods[-1].length) / SECOND]))
    maps = len({one.epoch for one in outcome.health})
    with replacing(path) as out:
        out.write(
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; style-src \'unsafe-inline\'">'
            f'<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>Replay of {escape(title)}</h1>'
            f'{_verdict(outcome)}{_health(time, periods, maps)}{_map(outcome)}{_errors(outcome, time)}'
            f'{_sources(outcome)}{_consistency(outcome, time)}</body></html>\n'
        )
