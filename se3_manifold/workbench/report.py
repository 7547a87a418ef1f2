"""report.html: one file that opens offline, with the verdict first."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.io.text import replacing
from se3_manifold.workbench import plots
from se3_manifold.workbench.replay import Outcome

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: anywhere;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; } h3 { font-size: 1rem; margin-bottom: 0; }
svg { width: 100%; height: auto; } .note { color: #555; font-size: .9rem; }
.verdict { padding: .8rem 1rem; border-left: 5px solid #1baf7a; background: #eefaf5; }
.verdict.doubt { border-color: #eb8a34; background: #fdf4ea; }
table { border-collapse: collapse; width: 100%; font-size: .92rem; }
th { overflow-wrap: normal; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top; }
"""


def _table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def row(cells: Iterable[Any], tag: str) -> str:
        return '<tr>' + ''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells) + '</tr>'

    return f'<table>{row(header, "th")}{"".join(row(cells, "td") for cells in rows)}</table>'


def _doubts(outcome: Outcome) -> list[str]:
    doubts = []
    for name, source in outcome.summary['sources'].items():
        if source['used'] < 0.9 * source['received']:
            reason = max(source['dropped'], key=source['dropped'].get)
            doubts.append(
                f'Only {source["used"]} of the {source["received"]} messages of {name} were used; the commonest reason'
                f' was "{reason}".'
            )
        if (source['consistency'] or 0) > 3:
            doubts.append(
                f'{name} disagrees with the rest by more than the covariances allow. Try covariance: auto, or'
                ' calibrate.'
            )
    if outcome.summary['unobserved']:
        doubts.append(f'Nothing measured {", ".join(outcome.summary["unobserved"])} well enough to know it.')
    if outcome.comparison and (nees := outcome.comparison.figures['live']['nees'] or 0) > 3:
        doubts.append(f'The real error is about {nees**0.5:.1f} times what the covariance says.')
    return doubts


def _verdict(outcome: Outcome, doubtful: bool) -> str:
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
    headline = 'The run needs a look.' if doubtful else 'No problem was found.'
    return f'<p class="verdict{" doubt" * doubtful}"><strong>{headline}</strong> {escape(text)}</p>'


def _map(outcome: Outcome) -> str:
    live, smoothed = outcome.live, outcome.smoothed
    if live['localised'].any():
        live, smoothed = live[live['localised']], smoothed[live['localised']]
    tracks = {'odometry': outcome.odometry_in_map(), 'live': live['pose'][:, :3], 'smoothed': smoothed['pose'][:, :3]}
    if outcome.comparison:
        tracks['truth'] = outcome.comparison.truth[:: len(outcome.comparison.truth) // 3000 + 1]
    figure = plots.map_figure(
        tracks, live['covariance'].reshape(-1, 6, 6)[:, :3, :3], outcome.view.kept, outcome.view.rejected
    )
    note = (
        'Odometry is drawn from the smoothed start. Green and red lines are the latest closures, fixes and sightings.'
    )
    return f'<h2>Map</h2>{plots.svg(figure)}<p class="note">{note}</p>'


def _errors(outcome: Outcome) -> str:
    start, comparison, planar = outcome.live['time'][0], outcome.comparison, outcome.config.two_d_mode
    if comparison is None:
        stddevs = np.sqrt(outcome.live['covariance'][::3, ::7].clip(0))
        figure = plots.error_figure((outcome.live['time'][::3] - start) / 1e9, stddevs, None, planar)
        return (
            f'<h2>The 3σ band</h2>{plots.svg(figure)}<p class="note">With --truth, the real error is drawn inside'
            ' it.</p>'
        )
    every = slice(None, None, len(comparison.times) // 1500 + 1)
    figure = plots.error_figure(
        (comparison.times[every] - start) / 1e9, comparison.stddevs[every], comparison.errors[every], planar
    )
    rows = []
    for name in ('odometry', 'live', 'smoothed'):
        figures = comparison.figures[name]
        nees = figures.get('nees')
        rows.append(
            [
                name,
                *(f'{figures[key]:.4f}' for key in ('ate', 'ate_unaligned', 'rpe')),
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
    return f'<h2>Live error against its 3σ band</h2>{plots.svg(figure)}{table}<p class="note">{escape(note)}</p>'


def _sources(outcome: Outcome) -> str:
    rows, start = [], outcome.live['time'][0]
    parts: list[str] = []
    for name, source in outcome.summary['sources'].items():
        configured = outcome.config.sources.get(name)
        rows.append([
            name,
            configured.topic if configured else name,
            f'{source["used"]:,} of {source["received"]:,}',
            ', '.join(f'{reason}: {count:,}' for reason, count in source['dropped'].items()) or 'none',
            source['covariance'],
            ' '.join(f'{factor:g}' for factor in source['noise_factor']) if source['received'] else '',
        ])  # fmt: skip
        tests = [test[1:] for test in outcome.tests if test[0] == name and test[1] >= start and test[2] > 0]
        if tests and len(parts) < 12:
            stamps, ratios, used = map(np.array, zip(*tests[:: len(tests) // 1000 + 1], strict=True))
            figure = plots.consistency_figure((stamps - start) / 1e9, ratios, used, outcome.summary['duration'])
            parts.append(f'<h3>{escape(name)}</h3>{plots.svg(figure)}')
    table = _table(['Source', 'Topic', 'Used', 'Dropped', 'Covariance', 'Variance used / claimed'], rows)
    note = (
        '<p class="note">How far each message was from what the others predicted. Odometry is judged by the others, and'
        ' by another odometry.</p>'
    )
    return f'<h2>Sources</h2>{table}' + (f'<h2>Consistency over time</h2>{note}{"".join(parts)}' if parts else '')


def write_report(outcome: Outcome, title: str, path: Path) -> None:
    doubts = _doubts(outcome) + [text for level, text in outcome.findings if level != 'info']
    findings = doubts + [text for level, text in outcome.findings if level == 'info']
    with replacing(path) as out:
        out.write(
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; style-src \'unsafe-inline\'">'
            f'<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>Replay of {escape(title)}</h1>'
            f'{_verdict(outcome, bool(doubts))}<ul>{"".join(f"<li>{escape(text)}</li>" for text in findings)}</ul>'
            f'{_map(outcome)}{_errors(outcome)}{_sources(outcome)}</body></html>\n'
        )
