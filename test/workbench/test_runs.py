"""`replay` on recordings that share no code with this package, against GTSAM's and g2o's solutions."""

import numpy as np
import pytest

from real_data import amcl, husky
from se3_manifold import read_graph
from support import Track, against, shared
from wandering import replay_unedited


def replayed(cli, name, out, *more):
    run = shared(f'data/runs/{name}')
    return run, cli(
        'replay', run / 'bag', '--config', run / 'config.yaml', '--out', out, '--no-report', '--json', *more
    )


@pytest.mark.parametrize('name', ['loops_3d', 'loops_2d', 'mounted_camera', 'two_odometries', 'tags', 'gnss'])
def test_live_and_smoothed_are_the_best_possible_estimate_and_init_does_nearly_as_well(cli, tmp_path, name):
    truth = ('--truth', shared(f'data/runs/{name}/truth.tum'))
    run, summary = replayed(cli, name, tmp_path, *truth)
    for kind in ('live', 'smoothed'):
        ours, best = Track.read(tmp_path / f'{kind}.csv'), Track.read(run / f'best_{kind}.csv')
        assert np.isin(best.stamps, ours.stamps).sum() >= 25  # While the wheels are silent, the stamps are another's.
        sigmas, lowest, highest = against(ours, best)
        print(f'{name} {kind}: {sigmas:.3f} sigma, covariance x{lowest:.3f} to x{highest:.3f}')
        assert sigmas < 0.35
        assert 1 / 1.4 < lowest < highest < 1.4
        assert np.diff(ours.stamps).max() <= 0.5e9
    for source in summary['sources'].values():
        assert source['used'] + sum(source['dropped'].values()) == source['received']
    stamp, level, _ = (tmp_path / 'health.csv').read_text().splitlines()[-1].split(',', 2)
    assert (summary['verdict'], level) == ('ok', 'ok')
    assert float(stamp) - ours.stamps[0] / 1e9 < 20

    if name != 'tags':  # `init` offers tags only as comments.
        found = replay_unedited(cli, run / 'bag', tmp_path, ('--no-report', *truth))
        for kind in ('live', 'smoothed'):
            ratio = found['truth'][kind]['ate'] / summary['truth'][kind]['ate']
            print(f'{name} {kind}: {ratio:.2f} times the error')
            assert ratio < 1.5


@pytest.mark.parametrize('name', ['intel', 'parking-garage'])
def test_real_graphs_as_messages_end_at_the_optimum_of_g2o(cli, tmp_path, name):
    run, _ = replayed(cli, name, tmp_path)
    optimum = np.loadtxt(run / 'optimum.tum')[:, 1:4]
    data = read_graph(shared(f'data/graphs/{name}.g2o.gz'))
    steps = data.measured[np.flatnonzero(data.second - data.first == 1)]
    chained = [data.poses[0]]
    for step in range(len(optimum) - 1):
        chained.append(chained[-1] @ steps[step])
    odometry = np.array([pose.translation for pose in chained])

    def distance(points):
        return np.sqrt(np.mean(np.sum((points - optimum[:, : points.shape[1]]) ** 2, axis=1)))

    left = distance(Track.read(tmp_path / 'smoothed.csv').poses[:, :3]) / distance(odometry)
    print(f'{name}: {left:.4%} of the distance is left')
    assert left < 0.02


@pytest.mark.parametrize('planar', [True, False])
def test_it_follows_amcl_despite_zero_and_singular_covariances(planar):
    distances, run = amcl(shared('data/bags/evo_nav2_turtlebot.mcap'), planar)
    assert np.sqrt(np.mean(distances**2)) < 0.25
    assert run.counts('amcl')['used'] >= 0.9 * 135


@pytest.mark.parametrize('planar', [True, False])
def test_the_husky_follows_its_gps_and_predicts_withheld_fixes(planar):
    distance, inside, run = husky(
        shared('data/bags/robot_localization_test1.bag'), planar, lambda seconds: seconds > 60 and seconds % 60 < 20
    )
    assert distance < 2  # The fixes' own error is about that, and is not followed.
    assert inside >= 0.9
    assert 'wheels: auto found that its variance is' in run.notices()
    assert 'its error persists for about' in run.notices()
    assert run.counts('gps')['correlation_time'] > 5
