"""`replay --robots`: an engine for each robot of a bag, which exchange what their nodes would."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FleetConfig
from se3_manifold.fusion.fleet_status import FleetView
from se3_manifold.fusion.status import ERROR, WARNING
from se3_manifold.geometry.arrays import Array
from se3_manifold.io.bags import Bag
from se3_manifold.io.text import replacing
from se3_manifold.io.trajectories import CSV_HEADER, write_rows
from se3_manifold.workbench import playback
from se3_manifold.workbench.evaluation import aligned_error
from se3_manifold.workbench.findings import Finding
from se3_manifold.workbench.network import Network
from se3_manifold.workbench.replay import Outcome, Request, Run, judge, write_summary

_ANY_TOPIC = '/fleet'  # It only switches the fleet on. Nothing is read from it.
_MOST_PLOTTED = 2000  # Positions of one robot.


class Member(NamedTuple):
    """One robot's results. Positions are in the fleet's frame."""

    outcome: Outcome
    track: Array  # A selection of its positions.
    beside_truth: Array  # With `--truth`, rows of a position and the true one.
    view: FleetView  # Its own union.


@dataclass
class FleetOutcome:
    """What the fleet's report shows. Robots go by their namespaces."""

    summary: dict[str, Any]
    members: dict[str, Member]
    groups: list[list[str]]  # Of robots that are merged, and so share a frame. The largest comes first.
    findings: list[Finding]  # The gravest first.
    problems: list[str]  # Bad input that concerns one robot, and came to light too late to spare the others.


def replay_fleet(
    path: str | Path, requests: Sequence[Request], out: str | Path, progress: playback.Progress | None = None
) -> FleetOutcome:
    """Each request's namespace must be fit for a robot's name, and is its folder in `out`."""
    out, members, failures = Path(out), {}, []
    with Bag(path) as bag, ExitStack() as all_stacks:
        for request in requests:
            playback.check_sources(bag, request.config, request.namespace, is_in_fleet=True)
        stacks = {one.namespace: all_stacks.enter_context(ExitStack()) for one in requests}
        runs = {one.namespace: Run(stacks[one.namespace], bag, one, out / one.namespace) for one in _enlisted(requests)}
        network = _play(bag, runs, progress)
        for name in runs:
            try:
                with stacks[name]:  # A robot that fails leaves its files as they were.
                    members[name] = _conclude(name, runs, network)
            except InputError as error:
                failures.append(f'{name}: {error}')
    groups, found = _groups(members), [Finding(ERROR, text) for text in failures]
    for name, (outcome, *_) in members.items():
        write_summary(outcome.summary, out / name)
        found += [Finding(level, f'{name}: {text}') for level, text in outcome.findings]
    summary = _summary(members, groups)
    found = judge(summary, [*_of_groups(groups), *found])
    write_summary(summary, out)
    problems = [f'{name}: {one.outcome.problem}' for name, one in members.items() if one.outcome.problem]
    return FleetOutcome(summary, members, groups, found, failures + problems)


def _enlisted(requests: Sequence[Request]) -> Iterator[Request]:
    """A robot is named after its namespace, unless it has a `fleet.name` of its own, by which closures then name it."""
    names = [request.config.fleet.name or request.namespace for request in requests]
    if max(Counter(names).values()) > 1:
        names = [request.namespace for request in requests]
    for request, name in zip(requests, names, strict=True):
        yield request._replace(config=replace(request.config, fleet=FleetConfig(_ANY_TOPIC, name)))


def _play(bag: Bag, runs: Mapping[str, Run], progress: playback.Progress | None) -> Network:
    network = Network({name: run.engine for name, run in runs.items()})
    listeners: dict[str, list[str]] = {}
    for name, run in runs.items():
        for topic in run.topics:
            listeners.setdefault(topic, []).append(name)
    for message in playback.messages(bag, listeners, progress):
        network.advance_to(message.time)
        for name in listeners[message.topic]:
            network.join(name)
            runs[name].take(message)
    for run in runs.values():
        run.feed.finish()
    network.finish()
    return network


def _conclude(name: str, runs: Mapping[str, Run], network: Network) -> Member:
    run, news = runs[name], network.news[name]
    outcome = run.conclude()
    rows, positions = _write_fleet_rows(run)
    merged = news.map.robots if news.map else {}
    fleet_names = {namespace: one.engine.config.fleet.name for namespace, one in runs.items()}
    peers = [other for other in runs if other != name and fleet_names[other] in merged]
    outcome.summary['fleet'] = {
        'merged_with': peers,
        'rows': len(rows),
        'closures_to_peers': dict(sorted(run.ledger.verdicts_on_peers().items())),
        'bytes_sent': news.traffic.bytes_sent,
    }
    found = *_of_member(outcome.summary, len(runs)), *_of_strangers(run.ledger.named_peers(), fleet_names.values())
    outcome.findings = judge(outcome.summary, [*found, *outcome.findings])
    beside_truth = np.zeros((0, 6))
    if run.matched:
        _, ours, theirs = np.intersect1d(rows, run.matched[0], return_indices=True)
        beside_truth = np.hstack([positions[ours], run.matched[1].translation[theirs]])
    track = positions[:: len(positions) // _MOST_PLOTTED + 1].copy()
    return Member(outcome, track, beside_truth, run.engine.fleet_queries.view())


def _write_fleet_rows(run: Run) -> tuple[Array, Array]:
    """Returns which rows of smoothed.csv have one in fleet.csv, and the positions there."""
    start, coverage, positions = run.recorder.map_start, [], []
    with replacing(run.out / 'fleet.csv') as csv, replacing(run.out / 'fleet.tum') as tum:
        csv.write(CSV_HEADER)
        for block in run.recorder.smoothed.blocks(start):
            is_covered, poses, covariances = run.engine.fleet_queries.smoothed(block['time'])
            write_rows(tum, csv, block['stamp'][is_covered], poses, covariances)
            coverage.append(is_covered)
            positions.append(poses[:, :3].copy())
    return start + np.flatnonzero(np.concatenate(coverage)), np.concatenate(positions)


def _groups(members: Mapping[str, Member]) -> list[list[str]]:
    groups, left = [], list(members)
    while left:
        peers = members[left[0]].outcome.summary['fleet']['merged_with']
        groups.append([left[0], *(name for name in left if name in peers)])
        left = [name for name in left if name not in groups[-1]]
    return sorted(groups, key=len, reverse=True)


def _summary(members: Mapping[str, Member], groups: list[list[str]]) -> dict[str, Any]:
    summary: dict[str, Any] = {'robots': {name: one.outcome.summary for name, one in members.items()}, 'groups': groups}
    if len(groups) == 1 and len(pairs := np.vstack([member.beside_truth for member in members.values()])):
        summary['truth'] = {'compared': len(pairs), 'ate': aligned_error(pairs[:, :3], pairs[:, 3:])}
    return summary


def _of_member(summary: dict[str, Any], robots: int) -> Iterator[Finding]:
    fleet = summary['fleet']
    if robots > 1 and not fleet['merged_with']:
        yield Finding(
            WARNING,
            'It is not merged with any other robot, so its `fleet.csv` is in a frame of its own. A merge takes three'
            ' closures or sightings that agree, or fixes on both sides.',
        )
    if missing := summary['rows'] - fleet['rows']:
        yield Finding(
            WARNING,
            f'`fleet.csv` lacks {missing} of the {summary["rows"]} rows, which are on an earlier map or outside the'
            ' track that it has shared.',
        )


def _of_strangers(named: Counter[str], robots: Collection[str]) -> Iterator[Finding]:
    if strangers := Counter({name: count for name, count in named.items() if name not in robots}):
        yield Finding(
            WARNING,
            f'{strangers.total()} of its closures name a robot that is not in --robots, most often'
            f' {strangers.most_common(1)[0][0]}.',
        )


def _of_groups(groups: list[list[str]]) -> Iterator[Finding]:
    """A robot that is alone has a finding of its own."""
    if len(named := [', '.join(group) for group in groups if len(group) > 1]) > 1:
        yield Finding(WARNING, f'These groups are not merged with each other, so each has a frame: {"; ".join(named)}.')
