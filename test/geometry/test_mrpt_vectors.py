"""Every case of MRPT's test vectors. Each operation gives its outputs in the order of their names in the file."""

import json

import numpy as np

from se3_manifold import SE2, SE3, SO3, UncertainPose
from se3_manifold.geometry import composition, forms, lie, manifold, matrices, planar, points
from support import shared

YPR, QUAT, XY = UncertainPose.from_ypr, UncertainPose.from_quat_wxyz, UncertainPose.from_xy_yaw
M, P = SE3.from_matrix, SE2.from_xy_yaw


def gaussians(prefix, read, write):
    def out(pose):
        return dict(zip(('out', 'cov_out'), write(pose), strict=True))

    return {
        f'{prefix}_gaussian_compose': lambda a, cov_a, b, cov_b: out(read(a, cov_a) @ read(b, cov_b)),
        f'{prefix}_gaussian_inverse': lambda a, cov_a: out(read(a, cov_a).inverse()),
        f'{prefix}_gaussian_inverse_compose': lambda a, cov_a, b, cov_b: out(read(b, cov_b).between(read(a, cov_a))),
        f'{prefix}_gaussian_compose_fixed_right': lambda a, cov_a, b: out(read(a, cov_a) @ SE3.from_ypr(b)),
        f'{prefix}_gaussian_compose_fixed_left': lambda a, b, cov_b: out(SE3.from_ypr(a) @ read(b, cov_b)),
    }


def named(names, *values):
    return dict(zip(names.split(), values, strict=True))


def with_jacobians(module, name, outputs):
    value, jacobians = getattr(module, name), getattr(module, f'{name}_jacobians')
    return lambda a, b=None, p=None: named(
        outputs, value(a, p if b is None else b), *jacobians(a, p if b is None else b)
    )


OPERATIONS = {
    **gaussians('ypr', YPR, UncertainPose.as_ypr),
    **gaussians('quat', QUAT, UncertainPose.as_quat_wxyz),
    **gaussians('se2', XY, UncertainPose.as_xy_yaw),
    **{
        name: lambda a, name=name: {'out': getattr(forms, name.removesuffix('_gimbal'))(a)}
        for name in [
            'ypr_to_quat',
            'quat_to_ypr',
            'quat_to_ypr_gimbal',
            'ypr_to_matrix',
            'quat_to_matrix',
            'matrix_to_ypr',
            'matrix_to_ypr_gimbal',
            'matrix_to_quat',
        ]
    },
    **{
        name: with_jacobians(points, name, 'out jac_pose jac_point')
        for name in [
            'ypr_compose_point',
            'ypr_inverse_compose_point',
            'quat_compose_point',
            'quat_inverse_compose_point',
        ]
    },
    **{
        name: lambda a, b, name=name: {'out': getattr(composition, name)(a, b)}
        for name in [
            'ypr_compose',
            'ypr_inverse_compose',
            'quat_compose',
            'quat_inverse_compose',
        ]
    },
    **{
        name: lambda R: {'out': SO3.from_matrix(R).log()}
        for name in ['so3_log', 'so3_log_near_zero', 'so3_log_near_pi']
    },
    'ypr_compose_jacobians': with_jacobians(composition, 'ypr_compose', 'out jac_a jac_b'),
    'quat_compose_jacobians': with_jacobians(composition, 'quat_compose', 'out jac_a jac_b'),
    'ypr_inverse': lambda a: {'out': composition.ypr_inverse(a)},
    'quat_inverse': lambda a: {'out': composition.quat_inverse(a)},
    'quat_inverse_jacobian': lambda a: named(
        'out jac', composition.quat_inverse(a), composition.quat_inverse_jacobian(a)
    ),
    'ypr_to_quat_jacobian': lambda a: named(
        'out jac', forms.ypr_to_quat(a)[:, 3:], forms.ypr_to_quat_jacobian(a)[:, 3:, 3:]
    ),
    'quat_to_ypr_jacobian': lambda q: named(
        'out jac',
        forms.quat_to_ypr(full := np.pad(q, ((0, 0), (3, 0))))[:, 3:],
        forms.quat_to_ypr_jacobian(full)[:, 3:, 3:],
    ),
    'quat_normalize': lambda q: named('out jac', forms.normalize_quat(q), forms.normalize_quat_jacobian(q)),
    'ypr_gaussian_to_quat': lambda a, cov_a: named('out cov_out', *YPR(a, cov_a).as_quat_wxyz()),
    'quat_gaussian_to_ypr': lambda a, cov_a: named('out cov_out', *QUAT(a, cov_a).as_ypr()),
    'ypr_compose_point_small_rotation_jacobian': lambda a, p: {
        'jac_pose': points.ypr_compose_point_small_rotation_jacobian(p)
    },
    'se2_compose': lambda a, b: named('out jac_a jac_b', (P(a) @ P(b)).as_xy_yaw(), *planar.compose_jacobians(a, b)),
    'se2_inverse': lambda a: {'out': P(a).inverse().as_xy_yaw()},
    'se2_inverse_compose': lambda a, b: {'out': (P(b).inverse() @ P(a)).as_xy_yaw()},
    'matrix_compose': lambda a, b: {'out': (M(a) @ M(b)).as_matrix()},
    'matrix_inverse': lambda a: {'out': M(a).inverse().as_matrix()},
    'se3_vec12': lambda a: {'out': matrices.vec12(a)},
    'matrix_compose_jacobians': lambda a, b: named('jac_a jac_b', *matrices.compose_jacobians(a, b)),
    'so3_exp': lambda omega: {'out': SO3.exp(omega).as_matrix()},
    'so3_exp_quat': lambda omega: {'out': SO3.exp(omega).as_quat_wxyz()},
    'so3_log_quat': lambda q: {'out': SO3.from_quat_wxyz(q).log()},
    'so3_exp_jacobian_at_zero': lambda omega: {'jac': manifold.so3_exp_jacobian_at_zero()[None]},
    'so3_log_jacobian': lambda R: {'jac': manifold.so3_log_jacobian(R)},
    'se3_exp': lambda xi: {'out': SE3.exp(xi).as_matrix()},
    'se3_log': lambda a: {'out': M(a).log()},
    'se3_pseudo_exp': lambda xi: {'out': lie.pseudo_exp(xi)},
    'se3_pseudo_log': lambda a: {'out': lie.pseudo_log(a)},
    'se3_exp_jacobian_at_zero': lambda xi: {'jac': manifold.se3_exp_jacobian_at_zero()[None]},
    'se3_pseudo_log_jacobian': lambda a: {'jac': manifold.pseudo_log_jacobian(a)},
    'se3_jacobian_exp_times_D': lambda D: {'jac': manifold.left_increment_jacobian(D)},
    'se3_jacobian_D_times_exp': lambda D: {'jac': manifold.right_increment_jacobian(D)},
    'se3_jacobian_A_exp_D': lambda A, D: {'jac': manifold.chain_jacobian(A, D)},
    'se3_compose_point_left_jacobian': lambda D, p: named('out jac', M(D) @ p, manifold.left_point_jacobian(D, p)),
    'se3_inverse_compose_point_right_jacobian': lambda D, p: named(
        'out jac', M(D).inverse() @ p, manifold.point_from_chain_jacobian(D, np.eye(4), p)
    ),
    'se3_graph_edge': lambda D, P1, P2: named('out jac_1 jac_2', *manifold.graph_edge(M(D), M(P1), M(P2))),
    'se2_exp': lambda xi: {'out': SE2.exp(xi).as_xy_yaw()},
    'se2_log': lambda a: {'out': P(a).log()},
    'se2_pseudo_exp': lambda xi: {'out': P(xi).as_xy_yaw()},
    'se2_pseudo_log': lambda a: {'out': P(a).as_xy_yaw()},
    'se2_jacobian_D_times_exp': lambda D: {'jac': planar.right_increment_jacobian(D)},
    'se2_graph_edge': lambda D, P1, P2: named('out jac_1 jac_2', *manifold.graph_edge(P(D), P(P1), P(P2))),
}


def test_all_830_cases_as_batches():
    checked = 0
    for name, operation in json.loads(shared('report/mrpt_vectors.json').read_text())['operations'].items():
        columns = {key: np.array([case[key] for case in operation['cases']]) for key in operation['cases'][0]}
        expected = {key: columns.pop(key) for key in list(columns) if key.startswith(('out', 'jac', 'cov_out'))}
        results = OPERATIONS[name](**columns)
        assert results.keys() == expected.keys(), name
        for key, value in expected.items():
            np.testing.assert_allclose(results[key], value, rtol=0, atol=1e-9, err_msg=f'{name} {key}')
        checked += len(operation['cases'])
    assert checked == 830
