"""What several benchmarks need."""

from pathlib import Path


def _status(pid, key):
    lines = Path(f'/proc/{pid}/status').read_text().splitlines()
    return next(int(line.split()[1]) / 1024 for line in lines if line.startswith(key))


def peak_megabytes(pid='self'):
    return _status(pid, 'VmHWM')


def resident_megabytes(pid='self'):
    return _status(pid, 'VmRSS')
