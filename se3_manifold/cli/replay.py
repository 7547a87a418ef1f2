"""The command `replay`, for one robot and for a fleet."""

import os
import sys
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from se3_manifold.cli.outputs import Named, check_apart, check_outputs
from se3_manifold.cli.printing import print_json, progress_bar, warn
from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig, is_robot_name
from se3_manifold.fusion.status import INFO, OK
from se3_manifold.io.bag_files import files_of
from se3_manifold.io.parameters import read_config
from se3_manifold.io.stamps import read_stamps
from se3_manifold.io.trajectories import kitti_time_files
from se3_manifold.workbench.replay import Outcome, Request, replay

# What `replay` writes. With --no-report, it deletes the last.
_REPLAY_FILES = (
    *('live.csv', 'live.tum', 'smoothed.csv', 'smoothed.tum', 'health.csv', 'observations.csv'),
    *('graph.g2o', 'landmarks.yaml', 'summary.json', 'report.html'),
)
_AT_FILES = ('at.csv', 'at.tum')
_MEMBER_FILES = ('fleet.csv', 'fleet.tum')  # What each robot of a fleet gets too.
_FLEET_FILES = ('summary.json', 'report.html')
_ROBOT = '{robot}'  # In the value of one of the next flags, it stands for each robot's namespace.
_FLAGS_BY_ROBOT = ('truth', 'at', 'save_map')


def run(arguments: Namespace) -> int:
    if arguments.max_ate and not arguments.truth:
        raise InputError('--max-ate needs --truth.')
    if arguments.frame and arguments.at is None:
        raise InputError('--frame needs --at.')
    summary = _run_alone(arguments) if arguments.robots is None else _run_fleet(arguments)
    failures = list(_failed_checks(arguments, summary))
    for failure in failures:
        print(f'se3-manifold: {failure}', file=sys.stderr)
    return 1 if failures else 0


def _run_alone(arguments: Namespace) -> dict[str, Any]:
    out = Path(arguments.out)
    [(config, namespace, truth, at, frame, save_map)] = _checked_requests([arguments], _REPLAY_FILES, [])
    with progress_bar('messages') as progress:
        outcome = replay(arguments.bag, config, out, namespace, truth, progress, at, frame, save_map)
    summary = outcome.summary
    _write_report(arguments, outcome, Path(arguments.bag).name)
    warn(text for level, text in outcome.findings if level != INFO)
    if arguments.json:
        print_json(summary)
    else:
        print(*_lines(arguments, summary), f'verdict: {summary["verdict"]}', sep='\n')
        print(f'{summary["poses"]} poses in {summary["seconds"]:.1f} s. See {_where_to_look(arguments)}')
    return summary


def _run_fleet(arguments: Namespace) -> dict[str, Any]:
    from se3_manifold.workbench.fleet_replay import replay_fleet
    from se3_manifold.workbench.fleet_report import write_fleet_report

    started, out, title = time.perf_counter(), Path(arguments.out), Path(arguments.bag).name
    robots = {name: _arguments_of(name, arguments) for name in _robot_names(arguments)}
    shared: list[Named] = [(f"replay's {name}", out / name) for name in _FLEET_FILES]
    requests = _checked_requests(list(robots.values()), _REPLAY_FILES + _MEMBER_FILES, shared)
    for request in requests:
        if request.config.fleet.base_station:
            raise InputError(f'--robots: {request.namespace} is a base station, which has no sources. Leave it out.')
    with progress_bar('messages') as progress:
        fleet = replay_fleet(arguments.bag, requests, out, progress)
    for name, member in fleet.members.items():
        _write_report(robots[name], member.outcome, f'{name} in {title}')
    if arguments.no_report:
        (out / 'report.html').unlink(missing_ok=True)
    else:
        write_fleet_report(fleet, title, out / 'report.html')
    if fleet.problems:
        raise InputError(' '.join(fleet.problems))
    warn(text for level, text in fleet.findings if level != INFO)
    if arguments.json:
        print_json(fleet.summary)
    else:
        print(*_fleet_lines(robots, fleet.summary), f'verdict: {fleet.summary["verdict"]}', sep='\n')
        print(f'The fleet took {time.perf_counter() - started:.1f} s. See {_where_to_look(arguments)}')
    return fleet.summary


# What is asked.


def _robot_names(arguments: Namespace) -> list[str]:
    names = [name.strip().strip('/') for name in arguments.robots.split(',')]
    if arguments.namespace:
        raise InputError("--robots gives each robot's namespace, so leave --namespace out.")
    for name in names:
        if not is_robot_name(name):
            raise InputError(f'--robots: {name[:100]!r} is no namespace of a robot. List them as in r1,r2,r3.')
        if names.count(name) > 1:
            raise InputError(f'--robots: {name} is listed twice.')
    truth, save_map = arguments.truth, arguments.save_map
    if len(names) > 1 and truth and _ROBOT not in truth and (truth.startswith('/') or os.path.isfile(truth)):
        raise InputError(
            f'--truth: each robot needs its own. Give a topic inside the namespaces, such as ground_truth, or a path'
            f' with {_ROBOT} for the name.'
        )
    if len(names) > 1 and save_map and _ROBOT not in save_map:
        raise InputError(f'--save-map: each robot needs its own file. Put {_ROBOT} in the path, as in {_ROBOT}.db.')
    return names


def _arguments_of(robot: str, arguments: Namespace) -> Namespace:
    """Those with which this robot would be replayed alone."""
    given = vars(arguments)
    own = {flag: given[flag].replace(_ROBOT, robot) for flag in _FLAGS_BY_ROBOT if given[flag]}
    return Namespace(**{**given, **own, 'namespace': robot, 'out': Path(arguments.out) / robot})


def _checked_requests(robots: list[Namespace], files: Iterable[str], other_outputs: list[Named]) -> list[Request]:
    """Raises InputError if an output would replace an input, or another output."""
    configs = [
        read_config(FusionConfig, one.config, one.namespace, [one.landmarks] if one.landmarks else []) for one in robots
    ]
    names = [*files, *(() if robots[0].at is None else _AT_FILES)]
    outputs = [*((f"replay's {name}", Path(one.out) / name) for one in robots for name in names), *other_outputs]
    inputs = list(dict.fromkeys(named for pair in zip(robots, configs, strict=True) for named in _inputs(*pair)))
    check_outputs(outputs, inputs)
    maps: list[Named] = [('--save-map', one.save_map) for one in robots]
    for index, saved in enumerate(maps):
        check_apart(saved, outputs + inputs + maps[:index])  # It may replace a state file, which it keeps.
    return [
        Request(
            config, one.namespace, one.truth, None if one.at is None else read_stamps(one.at), one.frame, one.save_map
        )
        for one, config in zip(robots, configs, strict=True)
    ]


def _inputs(arguments: Namespace, config: FusionConfig) -> Iterator[Named]:
    yield from (('--landmarks', arguments.landmarks), ('map_file', os.path.expanduser(config.map_file)))
    yield from (('--config', arguments.config), ('--truth', arguments.truth), ('--at', arguments.at))
    yield from (('the bag', path) for path in files_of(Path(arguments.bag)))
    if arguments.truth:
        yield from (('the times of --truth', path) for path in kitti_time_files(Path(arguments.truth)))


# What is told.


def _write_report(arguments: Namespace, outcome: Outcome, title: str) -> None:
    path = Path(arguments.out) / 'report.html'
    if arguments.no_report:
        path.unlink(missing_ok=True)  # It would describe another run.
    else:
        from se3_manifold.workbench.report import write_report

        write_report(outcome, title, path)


def _where_to_look(arguments: Namespace) -> Path:
    return Path(arguments.out) / ('' if arguments.no_report else 'report.html')


def _lines(arguments: Namespace, summary: dict[str, Any]) -> Iterator[str]:
    for name, source in summary['sources'].items():
        dropped = ', '.join(f'{count} {reason}' for reason, count in source['dropped'].items())
        yield f'{name}: used {source["used"]} of {source["received"]} messages' + (
            f' (dropped {dropped})' if dropped else ''
        )
    if truth := summary.get('truth'):
        yield 'ATE: ' + ', '.join(f'{name} {truth[name]["ate"]:.3f} m' for name in ('odometry', 'live', 'smoothed'))
    if arguments.save_map:
        former = f' The former one is {summary["former_map"]}.' if 'former_map' in summary else ''
        yield f'Saved the map as {arguments.save_map}.{former}'


def _fleet_lines(robots: Mapping[str, Namespace], summary: dict[str, Any]) -> Iterator[str]:
    for name, own in summary['robots'].items():
        yield f'{name}, merged with {", ".join(own["fleet"]["merged_with"]) or "no other robot"}:'
        yield from (f'  {line}' for line in _lines(robots[name], own))
    if truth := summary.get('truth'):
        yield f'ATE of the fleet: {truth["ate"]:.3f} m'


def _failed_checks(arguments: Namespace, summary: dict[str, Any]) -> Iterator[str]:
    if arguments.strict and summary['verdict'] != OK:
        yield f'the verdict is {summary["verdict"]}, and --strict asks for ok.'
    if arguments.max_ate:
        robots = summary['robots'].values() if 'robots' in summary else [summary]
        errors = [own['truth'][name]['ate'] for own in robots for name in ('live', 'smoothed')]
        if (ate := max(*errors, summary.get('truth', {}).get('ate', 0.0))) > arguments.max_ate:
            yield f'the ATE of {ate:.4g} m exceeds --max-ate {arguments.max_ate:g}.'
