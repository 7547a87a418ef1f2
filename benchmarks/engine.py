"""The engine under load, beside an earlier release: python benchmarks/engine.py CHECKOUT [turns] [tags] [sources]

CHECKOUT is a folder with that release, in which `python setup.py build_ext --inplace` has been run. Both run at the
same time, each on a core of its own. loads.py describes the messages.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from common import run_parts

HERE = Path(__file__).resolve().parent


def measured(load, seconds, checkouts):
    """For each checkout, what `loads.measure` gives."""
    command = [sys.executable, HERE / 'loads.py', load, str(seconds)]
    paths = [{'PYTHONPATH': f'{checkout}{os.pathsep}{checkout}/test'} for checkout in checkouts]
    running = [subprocess.Popen(command, env=os.environ | path, stdout=subprocess.PIPE) for path in paths]
    return [json.loads(process.communicate()[0]) for process in running]


def compare(load, seconds):
    both = measured(load, seconds, [HERE.parent, Path(sys.argv[1]).resolve()])
    ours, theirs = (1000 * max(minute['worst'] for minute in minutes) for minutes in both)
    print(f'{load}, longest turn: {ours:.0f} ms against {theirs:.0f} ms, ratio {ours / theirs:.3f}')
    ours, theirs = (100 * sum(minute['cpu'] for minute in minutes) / seconds for minutes in both)
    print(f'{load}, share of a core: {ours:.1f}% against {theirs:.1f}%, ratio {ours / theirs:.3f}')
    print(f'{load}, memory at the end:', ' against '.join(f'{minutes[-1]["megabytes"]:.0f} MB' for minutes in both))


def turns():
    compare('gnss', 3600)
    compare('persistent_gnss', 3600)


def tags():
    compare('tags', 60)


def sources():
    for load in ('forty_sources', 'forty_fixes'):
        both = measured(load, 600, [HERE.parent, Path(sys.argv[1]).resolve()])
        for whose, minutes in zip(('ours', 'theirs'), both, strict=True):
            print(f'{load}, {whose}, MB after each minute:', *(f'{minute["megabytes"]:.0f}' for minute in minutes))


if __name__ == '__main__':
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    run_parts([turns, tags, sources], sys.argv[2:])
