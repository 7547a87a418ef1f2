"""One function for each command. Each imports what it needs, so that `optimize` runs without the extra."""

import atexit
import gc
import json
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from se3_manifold.cli.outputs import Named, check_apart, check_outputs
from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.status import INFO, OK
from se3_manifold.io.bag_files import files_of
from se3_manifold.io.parameters import read_config
from se3_manifold.io.stamps import read_stamps
from se3_manifold.io.text import replacing, same_file
from se3_manifold.io.trajectories import kitti_time_files

# What `replay` writes. With --no-report, it deletes the last.
_REPLAY_FILES = (
    *('live.csv', 'live.tum', 'smoothed.csv', 'smoothed.tum', 'health.csv', 'observations.csv'),
    *('graph.g2o', 'landmarks.yaml', 'summary.json', 'report.html'),
)
_AT_FILES = ('at.csv', 'at.tum')
_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # A few megabytes. Python's default is 700.


@contextmanager
def _progress(unit: str) -> Iterator[Callable[[int, int], object]]:
    if not sys.stderr.isatty() or find_spec('tqdm') is None:
        yield lambda done, total: None
        return
    from tqdm import tqdm

    with tqdm(unit=f' {unit}', leave=False, delay=0.3) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def _warn(lines: Iterable[str]) -> None:
    for line in lines:
        print(f'warning: {line}', file=sys.stderr)


def _print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


def init(arguments: Namespace) -> None:
    from se3_manifold.workbench.audit import audit

    with _progress('messages') as progress:
        text = audit(arguments.bag, progress)
    print(text, end='')


def _replay_inputs(arguments: Namespace, config: FusionConfig) -> Iterator[Named]:
    yield from (('--landmarks', arguments.landmarks), ('map_file', os.path.expanduser(config.map_file)))
    yield from (('--config', arguments.config), ('--truth', arguments.truth), ('--at', arguments.at))
    yield from (('the bag', path) for path in files_of(Path(arguments.bag)))
    if arguments.truth:
        yield from (('the times of --truth', path) for path in kitti_time_files(Path(arguments.truth)))


def _spare_the_collector() -> None:
    """Nearly all objects last until the end. Searching them for cycles would take a tenth of a short replay."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def replay(arguments: Namespace) -> int:
    _spare_the_collector()
    from se3_manifold.workbench import replay as module

    if arguments.max_ate and not arguments.truth:
        raise InputError('--max-ate needs --truth.')
    if arguments.frame and arguments.at is None:
        raise InputError('--frame needs --at.')
    also = [arguments.landmarks] if arguments.landmarks else []
    config, out = read_config(FusionConfig, arguments.config, arguments.namespace, also), Path(arguments.out)
    names = _REPLAY_FILES if arguments.at is None else _REPLAY_FILES + _AT_FILES
    outputs: list[Named] = [(f"replay's {name}", out / name) for name in names]
    inputs = list(_replay_inputs(arguments, config))
    check_outputs(outputs, inputs)
    check_apart(('--save-map', arguments.save_map), outputs + inputs)  # It may replace a state file, which it keeps.
    at = None if arguments.at is None else read_stamps(arguments.at)
    with _progress('messages') as progress:
        outcome = module.replay(
            arguments.bag,
            config,
            out,
            arguments.namespace,
            arguments.truth,
            progress,
            at,
            arguments.frame,
            arguments.save_map,
        )
    summary = outcome.summary
    if arguments.no_report:
        (out / 'report.html').unlink(missing_ok=True)  # It would describe another run.
    else:
        from se3_manifold.workbench.report import write_report

        write_report(outcome, Path(arguments.bag).name, out / 'report.html')
    _warn(text for level, text in outcome.findings if level != INFO)
    if arguments.json:
        _print_json(summary)
    else:
        for name, source in summary['sources'].items():
            dropped = ', '.join(f'{count} {reason}' for reason, count in source['dropped'].items())
            print(
                f'{name}: used {source["used"]} of {source["received"]} messages'
                + (f' (dropped {dropped})' if dropped else '')
            )
        if truth := summary.get('truth'):
            print(
                'ATE: ' + ', '.join(f'{name} {truth[name]["ate"]:.3f} m' for name in ('odometry', 'live', 'smoothed'))
            )
        if arguments.save_map:
            former = f' The former one is {summary["former_map"]}.' if 'former_map' in summary else ''
            print(f'Saved the map as {arguments.save_map}.{former}')
        print(f'verdict: {summary["verdict"]}')
        print(
            f'{summary["poses"]} poses in {summary["seconds"]:.1f} s. See'
            f' {out if arguments.no_report else out / "report.html"}'
        )
    failures = list(_failed_checks(arguments, summary))
    for failure in failures:
        print(f'se3-manifold: {failure}', file=sys.stderr)
    return 1 if failures else 0


def _failed_checks(arguments: Namespace, summary: dict[str, Any]) -> Iterator[str]:
    if arguments.strict and summary['verdict'] != OK:
        yield f'the verdict is {summary["verdict"]}, and --strict asks for ok.'
    if arguments.max_ate:
        ate = max(summary['truth'][name]['ate'] for name in ('live', 'smoothed'))
        if ate > arguments.max_ate:
            yield f'the ATE of {ate:.4g} m exceeds --max-ate {arguments.max_ate:g}.'


def calibrate(arguments: Namespace) -> None:
    from se3_manifold.workbench import calibration

    config = read_config(FusionConfig, arguments.config, arguments.namespace)
    with _progress('passes') as progress:
        result = calibration.calibrate(arguments.bag, config, arguments.namespace, progress)
    if arguments.json:
        _print_json(result.summary)
    else:
        print(result.text, end='')


def _lossy(output: str, what: str) -> InputError:
    return InputError(f'{output}: -o would replace the graph, and lose {what}. Write it somewhere else.')


def optimize(arguments: Namespace) -> None:
    from se3_manifold.io.export import read_state_graph
    from se3_manifold.io.graph_reader import read_graph_and_skipped
    from se3_manifold.io.state import is_state_file
    from se3_manifold.workbench import optimize as module

    # A graph file may be solved in place, as long as the result holds all that it did.
    in_place = os.path.isfile(arguments.graph) and same_file(arguments.output, arguments.graph)
    check_outputs(
        [('-o', arguments.output), ('--covariances', arguments.covariances), ('--plot', arguments.plot)],
        [] if in_place else [('the graph', arguments.graph)],
    )
    if is_state_file(arguments.graph):
        data, skipped = read_state_graph(arguments.graph), ''
    else:
        data, skipped = read_graph_and_skipped(arguments.graph)
    if in_place and skipped:
        raise _lossy(arguments.output, f'its lines of types that are not modelled ({skipped})')
    with _progress('steps') as progress:
        solved, graph, summary = module.optimize(data, arguments.incremental, arguments.robust, progress)
    if in_place and summary['rejected']:
        raise _lossy(arguments.output, f'the {len(summary["rejected"])} edges that --robust rejects')
    solved.write(arguments.output)
    if arguments.covariances:
        covariances = graph.covariance().reshape(len(graph), -1)
        with replacing(arguments.covariances) as out:
            out.write(','.join(['id', *(f'cov_{k}' for k in range(covariances.shape[1]))]) + '\n')
            out.writelines(
                f'{name},{",".join(map(repr, row.tolist()))}\n' for name, row in zip(data.ids, covariances, strict=True)
            )
    if arguments.plot:
        from se3_manifold.workbench.plots import save_graph_plot

        save_graph_plot(data, solved, summary['rejected'], arguments.plot)
    _warn(summary['warnings'])
    if arguments.json:
        _print_json(summary)
        return
    print(
        f'{summary["poses"]} poses, {summary["edges"]} edges: chi2 {summary["chi2_initial"]:.6g} ->'
        f' {summary["chi2_final"]:.6g} in {summary["iterations"]} iterations and {summary["seconds"]:.3f} s'
    )
    if arguments.robust:
        print(f'rejected {len(summary["rejected"])} edges', *(f'{i}-{j}' for i, j in summary['rejected']))


def simulate(arguments: Namespace) -> None:
    from se3_manifold.workbench.scenes import write_scene

    print(f'Wrote {arguments.out}, with {write_scene(arguments.scene, Path(arguments.out), arguments.seed)}.')


def play(arguments: Namespace) -> None:
    from se3_manifold.io.bags import Bag

    with Bag(arguments.bag) as bag, _progress('messages') as progress:
        from se3_manifold.ros import player

        _warn(player.play(bag, arguments.rate, progress) + bag.warnings)
