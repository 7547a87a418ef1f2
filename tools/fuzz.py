"""Fuzzes the text readers, and the solver behind them, with atheris. It takes libFuzzer's flags."""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=['se3_manifold']):
    from se3_manifold import GraphWarning, InputError
    from se3_manifold.fusion.config import FusionConfig
    from se3_manifold.io.graph_reader import read_graph
    from se3_manifold.io.parameters import read_config
    from se3_manifold.io.stamps import read_stamps
    from se3_manifold.io.trajectories import read_trajectory
    from se3_manifold.workbench.optimize import optimize

SPATIAL = '1 0 0 0 0 0 1 0 0 0 0 1 0 0 0 1 0 0 1 0 1'
SEEDS = [
    'VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 1 0 0\nFIX 0\nEDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_PRIOR_SE2_XY 1 1 0 1 0 1\n',
    'EDGE2 0 1 1 0 0 1 0 1 1 0 0\nEDGE2 1 2 1 0 1 1 0 1 1 0 0\nODOMETRY 2 0 1 0 2 1 0 0 1 0 1\nEQUIV 0 2\n',
    f'PARAMS_SE3OFFSET 0 1 0 0 0 0 0 1\nEDGE_SE3:QUAT 0 1 1 0 0 0 0 0 1 {SPATIAL}\n'
    f'EDGE_SE3_PRIOR 1 0 1 2 3 0 0 0 1 {SPATIAL}\n',
    f'VERTEX3 0 0 0 0 0 0 0\nVERTEX3 2 1 0 0 0 1 0\nEDGE3 0 2 1 0 0 0 1 0 {SPATIAL}\nEDGE3 2 0 1 0 0 0 0 0\n',
    '\ufeffvertex_se2\t+0 1,5 \u22122e-3 .5 # As saved.\r\nVERTEX_XY 7 1 2\r'
    'VERTEX2 18446744073709551615 0.1234567890123456789 0 0',
    'time x y z qx qy qz qw\n1.5 1 2 3 0 0 0 1\n2;1,5;2;3;0;0;0;1\n',
    '1 0 0 1 0 1 0 2 0 0 1 3\n',
    '/**:\n  ros__parameters:\n    max_poses: 0x40\n    sources: {a: {role: odometry, stddev: [1, 1, 1, 1, 1, 1]}}\n',
]


def read_every_way(path, data):
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        graph = read_graph(path)
        for incremental, robust in ((False, False), (True, False), (False, True)):
            optimize(graph, incremental, robust)[1].covariance()
    with contextlib.suppress(InputError):
        read_trajectory(path)
    with contextlib.suppress(InputError):
        read_stamps(path)
    with contextlib.suppress(InputError):
        read_config(FusionConfig, path)


if __name__ == '__main__':
    warnings.simplefilter('ignore', GraphWarning)
    with tempfile.TemporaryDirectory() as folder:
        (corpus := Path(folder) / 'corpus').mkdir()
        for number, text in enumerate(SEEDS):
            (corpus / str(number)).write_text(text)
        atheris.Setup(
            [*sys.argv, '-max_len=1000', f'-artifact_prefix={tempfile.gettempdir()}/', str(corpus)],
            lambda data: read_every_way(corpus.parent / 'in', data),
        )
        atheris.Fuzz()
