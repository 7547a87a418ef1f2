"""CPU time of compiling all kernels, beside that of an earlier commit: python benchmarks/compiling.py [COMMIT]

Each is built from nothing in a temporary folder, Cython included. The default commit is the last in which the
solver's dense kernels were copied into each caller.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EARLIER = '4948b00'


def copy_checkout(folder):
    shutil.copy(ROOT / 'setup.py', folder)
    shutil.copytree(ROOT / 'se3_manifold', f'{folder}/se3_manifold', ignore=shutil.ignore_patterns('*.so', '*.cpp'))


def copy_commit(commit, folder):
    archive = subprocess.run(['git', 'archive', commit], cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    subprocess.run(['tar', '-x', '-C', folder], input=archive, check=True)


def seconds_to_build(folder):
    def spent():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    started, environment = spent(), {**os.environ, 'CCACHE_DISABLE': '1'}
    subprocess.run([sys.executable, 'setup.py', '--quiet', 'build_ext'], cwd=folder, env=environment, check=True)
    return spent() - started


if __name__ == '__main__':
    commit = sys.argv[1] if len(sys.argv) > 1 else EARLIER
    with tempfile.TemporaryDirectory() as now, tempfile.TemporaryDirectory() as then:
        copy_checkout(now)
        copy_commit(commit, then)
        ours, theirs = seconds_to_build(now), seconds_to_build(then)
    print(f'this checkout {ours:.1f} s, {commit} {theirs:.1f} s, ratio {ours / theirs:.2f}')
