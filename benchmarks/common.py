"""Import this first: it limits NumPy to one thread, and makes the tests' helpers importable."""

import os
import sys
from pathlib import Path

os.environ['OPENBLAS_NUM_THREADS'] = os.environ['OMP_NUM_THREADS'] = '1'
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / 'test'))


def _status(pid, key):
    lines = Path(f'/proc/{pid}/status').read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(key))


def peak_megabytes(pid='self'):
    return _status(pid, 'VmHWM')


def resident_megabytes(pid='self'):
    return _status(pid, 'VmRSS')


def run_parts(parts, names):
    """Those that are named, or all."""
    if unknown := set(names) - {part.__name__ for part in parts}:
        sys.exit(f'There is no part {unknown.pop()}. The parts are {", ".join(part.__name__ for part in parts)}.')
    sys.stdout.reconfigure(line_buffering=True)
    for part in parts:
        if part.__name__ in names or not names:
            print(f'\n{part.__name__}')
            part()
