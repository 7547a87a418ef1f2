"""report.html in a real browser, and its figures against evo's."""

import os
import re
import shutil
import subprocess

import pytest

from se3_manifold.workbench.simulation import Scenario
from support import CLOSURES, ODOM, parameter_file, shared

HOSTILE = '<img src=x onerror="close()"><b>&amp;$x^$'


def browse(page, profile):
    browser = next(filter(None, map(shutil.which, ['chromium', 'chromium-browser', 'google-chrome'])), None)
    if not browser:
        pytest.skip('Chromium is not installed')
    flags = ['--headless', '--disable-gpu', '--disable-quic', '--no-first-run', '--disable-background-networking']
    flags += ['--disable-component-update', '--disable-sync', f'--user-data-dir={profile}']
    flags += ['--no-sandbox'] if os.geteuid() == 0 else []
    command = [browser, *flags, '--dump-dom', page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=90, check=True).stdout


def test_it_opens_offline_with_the_verdict_first_and_names_stay_text(cli, tmp_path):
    bag = tmp_path / '<i>run'
    Scenario(seconds=60, rate=10, false_share=0.3).write(bag)
    sources = {'odom': ODOM, HOSTILE: {**CLOSURES, 'topic': 'loop_closure'}, 'lost': {**CLOSURES, 'topic': HOSTILE}}
    config = parameter_file(tmp_path / 'c.yaml', sources=sources)
    summary = cli('replay', bag, '--config', config, '--out', tmp_path, '--truth', '/ground_truth', '--json')
    page = browse(tmp_path / 'report.html', tmp_path / 'profile')

    assert not re.search(r'<(img|b|i|script|link)\b|href="[^#]', page)
    assert page.count('&lt;img src=x onerror="close()"&gt;&lt;b&gt;&amp;amp;$x^$') >= 3
    assert page.count('<svg') == 5
    order = ['class="verdict', '<h2>Health', '<h2>Map', '<h2>Live error', 'outlier: ', '<h2>Consistency']
    assert sorted(order, key=page.index) == order
    assert f'{summary["truth"]["live"]["ate"]:.3f} m live' in page


def test_a_covariance_that_lies_is_the_verdict(cli, tmp_path):
    config = parameter_file(tmp_path / 'c.yaml', sources={'odom': ODOM})
    for claim, verdict in ((1, 'No problem was found'), (0.01, 'times what the covariance says')):
        Scenario(seconds=20, rate=10, claim=claim).write(tmp_path / f'{claim}')
        cli('replay', tmp_path / f'{claim}', '--config', config, '--out', tmp_path, '--truth', '/ground_truth')
        assert verdict in (tmp_path / 'report.html').read_text()


@pytest.mark.parametrize('name', ['loops_2d', 'gnss'])
def test_ate_and_rpe_agree_with_evo(cli, tmp_path, name):
    files = pytest.importorskip('evo.tools.file_interface')
    from evo.core import metrics, sync

    run = shared(f'data/runs/{name}')
    options = ('--config', run / 'config.yaml', '--truth', run / 'truth.tum', '--no-report', '--json')
    ours = cli('replay', run / 'bag', '--out', tmp_path, *options)['truth']
    for kind in ('live', 'smoothed'):
        truth, estimate = map(files.read_tum_trajectory_file, (run / 'truth.tum', tmp_path / f'{kind}.tum'))
        truth.reduce_to_time_range(ours['start'] - 0.01)
        truth, estimate = sync.associate_trajectories(truth, estimate)
        for key, metric in (('ate_unaligned', metrics.APE), ('rpe', metrics.RPE), ('ate', metrics.APE)):
            if key == 'ate':
                estimate.align(truth)
            theirs = metric(metrics.PoseRelation.translation_part)
            theirs.process_data((truth, estimate))
            assert ours[kind][key] == pytest.approx(theirs.get_statistic(metrics.StatisticsType.rmse), rel=1e-6), key
