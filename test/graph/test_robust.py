import numpy as np
import pytest

from corruption import aligned_error, with_false_closures
from se3_manifold import read_graph
from se3_manifold.workbench.optimize import optimize
from support import shared


def load(name):
    return read_graph(shared(f'data/graphs/{name}.g2o.gz'))


@pytest.mark.parametrize('name', ['intel', 'M3500'])
@pytest.mark.parametrize('run', [1, 5])
def test_robust_rejects_as_many_false_closures_as_there_are_true_ones(name, run):
    data = load(name)
    solved, _, summary = optimize(with_false_closures(data, run, np.random.default_rng(0)), robust=True)
    assert aligned_error(solved.poses.translation, optimize(data)[0].poses.translation) < 0.002
    assert len(summary['rejected']) == pytest.approx(np.sum(np.abs(data.first - data.second) > 1), rel=0.02)


@pytest.mark.parametrize('name', ['intel', 'MIT', 'kitti_00', 'tinyGrid3D', 'torus3D'])
def test_robust_leaves_a_clean_graph_alone(name):
    assert load(name).to_graph().optimize(robust=True).rejected == ()
