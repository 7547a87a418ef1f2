"""The fleet's report.html: the verdict, a row for each robot with a link to its own report, and the shared map."""

from collections.abc import Mapping
from html import escape
from itertools import cycle
from pathlib import Path
from urllib.parse import quote

from se3_manifold.fusion.status import INFO
from se3_manifold.workbench import figures, page
from se3_manifold.workbench.fleet_replay import FleetOutcome
from se3_manifold.workbench.map_style import ROBOT_COLOURS

_MOST_FINDINGS = 10  # More would push the map out of sight.


def _verdict(outcome: FleetOutcome) -> str:
    robots, groups = len(outcome.members), len(outcome.groups)
    text = f'The {robots} robots end on {"one map" if groups == 1 else f"{groups} maps"}.' if robots > 1 else ''
    if truth := outcome.summary.get('truth'):
        text += f' With hindsight the error is {truth["ate"]:.3f} m, after one rigid alignment of the whole fleet.'
    faults = [one for one in outcome.findings if one.level != INFO]  # Each robot's own report has the rest.
    unlisted = len(faults) - _MOST_FINDINGS
    rest = page.note(f"The robots' own reports have {unlisted:,} more findings.") if unlisted > 0 else ''
    return page.verdict(outcome.summary['verdict'], text, faults[:_MOST_FINDINGS]) + rest


def _robots(outcome: FleetOutcome, colours: Mapping[str, str]) -> str:
    rows = []
    for name, summary in outcome.summary['robots'].items():
        fleet, peers = summary['fleet'], summary['fleet']['merged_with']
        link = f'<a href="{quote(name)}/report.html">{escape(name)}</a>'
        verdicts = sorted(fleet['closures_to_peers'].items(), key=lambda item: -item[1])
        rows.append([
            f'<span class="whole"><span style="color: {colours[name]}">●</span> {link}</span>',
            page.level(summary['verdict']),
            f'{summary["duration"]:,.0f}',
            'all others' if len(peers) == len(colours) - 1 > 2 else page.unbroken(peers) or 'none',
            page.unbroken(f'{verdict}: {count:,}' for verdict, count in verdicts) or 'none',
            f'{fleet["bytes_sent"] / 1000:,.0f}',
        ])  # fmt: skip
    table = page.table(['Robot', 'Verdict', 'Ran for (s)', 'Merged with', 'Closures to peers', 'Sent (kB)'], rows)
    return f'<h2>Robots</h2>{table}{page.note("Each name leads to the report of that robot.")}'


def _maps(outcome: FleetOutcome, colours: Mapping[str, str]) -> str:
    """Robots that are not merged have no place on each other's map, so each group gets its own."""
    drawn = ''
    for number, robots in enumerate(outcome.groups):
        tracks = {name: track for name in robots if len(track := outcome.members[name].track)}
        if tracks:
            title = f'<h3>{escape(", ".join(robots))}</h3>' if len(outcome.groups) > 1 else ''
            drawn += title + figures.fleet_figure(tracks, colours, outcome.members[robots[0]].view, number)
    note = (
        'The tracks are those of `fleet.csv`, and each is named at its start. A closure joins its two poses, and a'
        " sighting runs to its landmark. Of a long run only the latest are drawn, and each robot's `observations.csv`"
        ' has all.'
    )
    return f'<h2>Map</h2>{drawn}{page.note(note)}'


def write_fleet_report(outcome: FleetOutcome, title: str, path: Path) -> None:
    colours = dict(zip(outcome.members, cycle(ROBOT_COLOURS)))
    page.write(path, title, _verdict(outcome) + _robots(outcome, colours) + _maps(outcome, colours))
