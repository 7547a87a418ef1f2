"""The `se3-manifold` program. Exit status: 0 done, 1 a check that was asked for failed, 2 bad input."""

import argparse
import logging
import math
import os
import sys

from se3_manifold import __version__
from se3_manifold.errors import InputError
from se3_manifold.workbench.scenes import DEFAULT_SCENE, SCENES

_WORKBENCH = ('rosbags', 'matplotlib', 'tqdm', 'lz4', 'backports')


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f'expected a positive number, not {text!r}')


def _seed(text: str) -> int:
    if not (text.isascii() and text.isdigit()):
        raise argparse.ArgumentTypeError(f'expected a whole number from 0 up, not {text!r}')
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog='se3-manifold', description='Pose-graph fusion for ROS 2: the workbench.')
    parser.add_argument('--version', action='version', version=__version__)
    commands = parser.add_subparsers(dest='command', required=True, metavar='COMMAND')

    def command(name: str, text: str, reads_bag: bool = True) -> argparse.ArgumentParser:
        # No abbreviations: a later flag could make one ambiguous.
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if reads_bag:
            sub.add_argument('bag', metavar='BAG', help='a ROS 1 bag, a ROS 2 bag folder, or one .db3 or .mcap file')
        return sub

    command('init', 'audit a bag, and print a configuration for it')
    replay = command('replay', "run the node's engine over a bag, as fast as it can")
    calibrate = command('calibrate', 'estimate noise, mounts and clock offsets, and print the corrected configuration')
    for sub in (replay, calibrate):
        sub.add_argument('--config', metavar='F', required=sub is calibrate, help='a ROS parameter file')
        sub.add_argument('--namespace', metavar='NS', default='', help="the node's namespace in the bag")
    replay.add_argument('--out', metavar='DIR', required=True, help='the folder for the results')
    replay.add_argument('--robots', metavar='A,B,C', help='run a fleet: an engine for each of these namespaces')
    replay.add_argument('--truth', metavar='FILE_OR_TOPIC', help='a TUM, KITTI or EuRoC file, or a pose topic')
    replay.add_argument(
        '--max-ate', metavar='METRES', type=_positive, help='exit with 1 if the live or smoothed ATE is larger'
    )
    replay.add_argument('--at', metavar='STAMPS', help='write the smoothed poses at the stamps in this file')
    replay.add_argument('--frame', metavar='F', default='', help='the frame for --at, in place of the base')
    replay.add_argument('--save-map', metavar='FILE', help='write the map as a state file, for map_file or state_file')
    replay.add_argument('--landmarks', metavar='FILE', help='a landmarks.yaml to localise by')
    replay.add_argument('--strict', action='store_true', help='exit with 1 unless the verdict is ok')
    replay.add_argument('--no-report', action='store_true', help='leave report.html out')
    optimize = command('optimize', 'solve a g2o, TORO or state file', reads_bag=False)
    optimize.add_argument('graph', metavar='GRAPH')
    optimize.add_argument('-o', '--output', metavar='OUT.g2o', required=True)
    optimize.add_argument(
        '--incremental', action='store_true', help='add one pose at a time, with no batch solve at the end'
    )
    optimize.add_argument('--robust', action='store_true', help='find false loop closures, and leave them out')
    optimize.add_argument('--plot', metavar='FILE', help='draw the graph before and after (.png, .svg or .pdf)')
    optimize.add_argument('--covariances', metavar='FILE', help="write every pose's marginal covariance, as CSV")
    for sub in (replay, calibrate, optimize):
        sub.add_argument('--json', action='store_true', help='print one JSON object, and nothing else')
    simulate = command('simulate', 'write the bag of a simulated robot, with ground truth', reads_bag=False)
    simulate.add_argument('out', metavar='OUT_BAG')
    scenes = '; '.join(f'{name}: {text}' for name, text in SCENES.items())
    simulate.add_argument('--scene', metavar='NAME', choices=SCENES, default=DEFAULT_SCENE, help=scenes)
    simulate.add_argument('--seed', metavar='N', type=_seed, default=0)
    play = command('play', 'publish a bag on real topics, with /clock')
    play.add_argument('--rate', metavar='R', type=_positive, default=1.0)
    return parser


def _cure(missing: ModuleNotFoundError) -> str:
    if (missing.name or '').partition('.')[0] not in _WORKBENCH:
        return 'Source a ROS 2 installation, or run `make env`.'
    if sys.prefix != sys.base_prefix:
        return 'Install the extra: pip install ".[workbench]" in a clone.'
    # The system's Python, which colcon uses, refuses pip on Ubuntu 24.04 (PEP 668).
    return (
        'Install the extra in an environment of its own. In a clone, run'
        ' `python3 -m venv ~/se3_venv && ~/se3_venv/bin/pip install ".[workbench]"`,'
        ' and then use ~/se3_venv/bin/se3-manifold.'
    )


def main(argv: list[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    log, to_stderr = logging.getLogger('se3_manifold'), logging.StreamHandler()
    to_stderr.setFormatter(logging.Formatter('warning: %(message)s'))
    log.addHandler(to_stderr)
    try:
        from se3_manifold.cli import commands

        return getattr(commands, arguments.command)(arguments) or 0
    except InputError as error:
        problem = str(error)
    except ModuleNotFoundError as error:
        problem = f'{error}. {_cure(error)}'
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        problem = f'{error.filename or arguments.command}: {error.strerror}.'
    except MemoryError:
        problem = 'there is not enough memory for this input.'
    except KeyboardInterrupt:
        return 130
    finally:
        log.removeHandler(to_stderr)
    print(f'se3-manifold: {problem}', file=sys.stderr)
    return 2
