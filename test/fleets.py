"""Graphs of several robots with false closures, for the tests and for benchmarks/robust.py."""

import gzip
import json
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate
from operator import matmul

import numpy as np

from corruption import rms_after_alignment
from se3_manifold import SE3
from se3_manifold.io.graph_file import GraphFile
from se3_manifold.workbench.optimize import optimize

SETS = ['kth_r3_00', 'ntu_r3_02', 'tuhh_r3_01']
INDEX_BITS = 56  # Of a key in the fleet's files. The bits above them hold the robot's letter.
_TRANSLATION_FIRST = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])


@dataclass(frozen=True)
class Fleet:
    """A graph, with the truth about it."""

    data: GraphFile
    robot: np.ndarray  # Of each pose.
    positions: np.ndarray  # Of each pose, by the reference.
    is_closure: np.ndarray  # Of each edge.
    is_false: np.ndarray

    def with_edges(self, edges):
        fields = {name: getattr(self.data, name)[edges] for name in ('first', 'second', 'measured', 'information')}
        data = replace(self.data, **fields)
        return replace(self, data=data, is_closure=self.is_closure[edges], is_false=self.is_false[edges])

    def with_false(self, first, second, measured, information):
        data, more = self.data, np.ones(len(first), bool)
        data = replace(
            data,
            first=np.append(data.first, first),
            second=np.append(data.second, second),
            measured=data.measured._of(np.vstack([data.measured._values, measured._values])),
            information=np.concatenate([data.information, information]),
        )
        return Fleet(data, self.robot, self.positions, np.append(self.is_closure, more), np.append(self.is_false, more))

    def changed(self, **fields):
        return replace(self, data=replace(self.data, **fields))

    def error(self, solved):
        """The RMS distance from the reference, in metres, after one rigid alignment."""
        return rms_after_alignment(solved.poses.translation, self.positions)

    def best_error(self):
        """That of a batch solve of the true closures alone."""
        return self.error(optimize(self.with_edges(~self.is_false).data)[0])

    def kept_shares(self, solved):
        """Of the true closures, and of the false ones. Edges are told apart by their measured positions."""
        kept = {(i, j, *np.round(position, 6)) for i, j, position in _edges(solved)}
        is_kept = np.array([(i, j, *np.round(position, 6)) in kept for i, j, position in _edges(self.data)])
        return is_kept[self.is_closure & ~self.is_false].mean(), is_kept[self.is_false].mean()


def _edges(data):
    return zip(data.first, data.second, data.measured.translation, strict=True)


@cache
def fleet_file(path):
    with gzip.open(path) as stream:
        return json.load(stream)


@cache
def real_fleet(folder, name):
    """One of COSMO-Bench's sets, in which each robot starts at the identity."""
    content, edges, is_closure, is_false = fleet_file(folder / f'{name}_wifi.jrl.gz'), [], [], []
    for letter, entries in content['measurements'].items():
        doubtful, false = content['potential_outlier_factors'][letter], content['outlier_factors'][letter]
        for row, entry in enumerate(entries):
            for place, one in enumerate(entry['measurements']):
                if one['type'] == 'BetweenFactorPose3':
                    edges.append(one)
                    is_closure.append(one['key2'] != one['key1'] + 1 or [row, place] in doubtful)
                    is_false.append([row, place] in false)
    ids, ends = np.unique(np.array([[one['key1'], one['key2']] for one in edges], np.uint64), return_inverse=True)
    (first, second), robot = ends.reshape(-1, 2).T, np.unique(ids >> np.uint64(INDEX_BITS), return_inverse=True)[1]
    measured = SE3.from_quat_wxyz([one['measurement']['translation'] + one['measurement']['rotation'] for one in edges])
    information = np.linalg.inv([np.reshape(one['covariance'], (6, 6))[_TRANSLATION_FIRST] for one in edges])
    is_closure = np.array(is_closure)
    tracks = [measured[~is_closure & (robot[first] == one)] for one in np.unique(robot)]
    guess = SE3.stack([pose for steps in tracks for pose in accumulate(steps, matmul, initial=SE3.identity())])
    reference = {one['key']: one['translation'] for own in content['groundtruth'].values() for one in own}
    data = GraphFile(ids, guess, np.zeros(0, int), first, second, measured, information)
    return Fleet(data, robot, np.array([reference[key] for key in ids.tolist()]), is_closure, np.array(is_false))


def field_fleet(group, robots=3, seed=0, poses=80):
    """Each robot drives twice round one hilly loop, from a start of its own. A tenth of the closures are false."""
    rng, count = np.random.default_rng(seed), robots * poses
    robot, step = np.divmod(np.arange(count), poses)
    angle = 4 * np.pi * step / poses + rng.uniform(0, 2 * np.pi, robots)[robot]
    flat = np.column_stack([20 * np.cos(angle), 14 * np.sin(angle), angle + np.pi / 2])
    hilly = flat @ np.eye(6)[[0, 1, 3]] + np.outer(np.sin(2 * angle), [0, 0, 2, 0, 0.1, 0])
    truth = SE3.from_ypr(hilly) if group is SE3 else group.from_xy_yaw(flat)
    distances = np.linalg.norm(truth.translation[:, None] - truth.translation, axis=-1)
    near = np.argwhere(np.triu(distances < 2, 3))
    near = near[rng.random(len(near)) < 0.25]
    steps = np.flatnonzero(step < poses - 1)
    first, second = np.append(steps, near[:, 0]), np.append(steps + 1, near[:, 1])
    is_closure, shape = np.arange(len(first)) >= len(steps), np.where(np.arange(group.dof) < group.space_dim, 1, 0.1)
    stddevs = np.outer(np.where(is_closure, 0.05, 0.03), shape)
    measured = (truth[first].inverse() @ truth[second]).plus(rng.normal(0, stddevs))
    information = np.eye(group.dof) / stddevs[:, None] ** 2
    ids = ((ord('a') + robot).astype(np.uint64) << np.uint64(INDEX_BITS)) + step.astype(np.uint64)
    data = GraphFile(
        ids, truth[robot * poses].inverse() @ truth, np.zeros(0, int), first, second, measured, information
    )
    fleet = Fleet(data, robot, truth.translation, is_closure, np.zeros_like(is_closure))
    far = rng.permutation(np.argwhere(np.triu(distances > 8)))[: len(near) // 10]
    claims = group.exp(rng.normal(0, 0.3, (len(far), group.dof)))
    return fleet.with_false(*far.T, claims, information[np.full(len(far), -1)])
