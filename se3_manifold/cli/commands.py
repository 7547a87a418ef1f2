"""One function for each command. Each imports what it needs, so that `optimize` runs without the extra."""

import atexit
import gc
import os
from argparse import Namespace
from pathlib import Path

from se3_manifold.cli.outputs import check_outputs
from se3_manifold.cli.printing import print_json, progress_bar, warn
from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.io.parameters import read_config
from se3_manifold.io.text import replacing, same_file

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # A few megabytes. Python's default is 700.


def init(arguments: Namespace) -> None:
    from se3_manifold.workbench.audit import audit

    with progress_bar('messages') as progress:
        text = audit(arguments.bag, progress)
    print(text, end='')


def _spare_the_collector() -> None:
    """Nearly all objects last until the end. Searching them for cycles would take a tenth of a short replay."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)


def replay(arguments: Namespace) -> int:
    _spare_the_collector()
    from se3_manifold.cli.replay import run

    return run(arguments)


def calibrate(arguments: Namespace) -> None:
    from se3_manifold.workbench import calibration

    config = read_config(FusionConfig, arguments.config, arguments.namespace)
    with progress_bar('passes') as progress:
        result = calibration.calibrate(arguments.bag, config, arguments.namespace, progress)
    if arguments.json:
        print_json(result.summary)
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
    with progress_bar('steps') as progress:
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
    warn(summary['warnings'])
    if arguments.json:
        print_json(summary)
        return
    print(
        f'{summary["poses"]} poses, {summary["edges"]} edges: chi2 {summary["chi2_initial"]:.6g} ->'
        f' {summary["chi2_final"]:.6g} in {summary["iterations"]} iterations and {summary["seconds"]:.3f} s'
    )
    if arguments.robust:
        print(f'rejected {len(summary["rejected"])} edges', *(f'{i}-{j}' for i, j in summary['rejected']))


def simulate(arguments: Namespace) -> None:
    from se3_manifold.workbench.scenes import write_scene

    contents, *advice = write_scene(arguments.scene, Path(arguments.out), arguments.seed).split('\n')
    print(f'Wrote {arguments.out}, with {contents}.', *advice, sep='\n')


def play(arguments: Namespace) -> None:
    from se3_manifold.io.bags import Bag

    with Bag(arguments.bag) as bag, progress_bar('messages') as progress:
        from se3_manifold.ros import player

        warn(player.play(bag, arguments.rate, progress) + bag.warnings)
