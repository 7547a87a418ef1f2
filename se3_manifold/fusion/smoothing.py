"""The pose at any past stamp, with hindsight: the Gaussian bridge between the knots on either side."""

import numpy as np

from se3_manifold.fusion.backend import Backend
from se3_manifold.fusion.readings import PLANAR_AXES
from se3_manifold.fusion.records import Alias, Edge
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, apply, sandwich, transpose
from se3_manifold.geometry.poses import SE3


class Smoother:
    def __init__(self, backend: Backend) -> None:
        self._model, self._timeline, self._gauge = backend.model, backend.timeline, backend.gauge
        solver = self._model.solver
        self._covariances, _, self._between_ends = solver.all_covariances(True)
        self._poses = dict(
            zip(self._model.vertices, solver.poses([v.variable for v in self._model.vertices.values()]), strict=True)
        )
        self._axes = PLANAR_AXES if self._model.dof == 3 else list(range(6))

    def at(self, source: str, stamps: Array) -> tuple[Array, Array]:
        """Poses and ROS covariances (n, 36) at increasing stamps that this odometry covers."""
        model, history, dof = self._model, self._timeline.histories[source], self._model.dof
        pairs, counts, done = [], [], 0
        while done < len(stamps):
            pair = self._timeline.neighbours(int(stamps[done]))
            later = pair[-1].stamp > stamps[done] and len(pair) == 2
            counts.append(int(np.searchsorted(stamps, pair[1].stamp)) - done if later else len(stamps) - done)
            pairs.append((pair[0], pair[1] if later else pair[0]))
            done += counts[-1]
        history.covers(0, 0)
        starts, ends = (
            np.array([pair[side].stamp for pair in pairs]).clip(history.first, history.last) for side in (0, 1)
        )
        track, scales = history.window(int(starts[0]), int(max(ends[-1], stamps[-1]))), model.noise[source].scales
        whole_motion, whole_noise = track.sweep(starts, ends, scales)
        first, cov_first = map(np.array, zip(*(self._gaussian(pair[0]) for pair in pairs), strict=True))
        last, cov_last = map(np.array, zip(*(self._gaussian(pair[1]) for pair in pairs), strict=True))
        edges = [self._edge(*pair) for pair in pairs]
        known = np.array([edge is not None for edge in edges])[:, None, None]
        cross = np.array([self._between_ends[edge.handle] if edge else 0 * model.eye for edge in edges])
        slack = np.array(
            [
                np.diag(np.repeat([e.slack, e.turn_slack] if e else [0, 0], [model.space, dof - model.space]))
                for e in edges
            ]
        )
        slack = slack + 1e-12 * model.eye
        mismatch = SE3._of(last).minus(SE3._of(first) @ SE3._of(whole_motion))[:, self._axes]

        of = np.repeat(np.arange(len(pairs)), counts)
        motion, noise = track.sweep(starts[of], stamps, scales)
        share = ((stamps - starts[of]) / np.maximum(ends - starts, 1)[of]).clip(0, 1)[:, None, None]
        back = SE3._of(motion).inverse()
        from_first, from_last = self._adjoint(back), self._adjoint(back @ SE3._of(whole_motion[of]))
        noise = noise + share * sandwich(from_last, slack[of])
        gain = (
            transpose(np.linalg.solve(sandwich(from_last, (whole_noise + slack)[of]), noise))
            * (ends > starts)[of, None, None]
        )
        by_first, by_last = (model.eye - gain) @ from_first, gain @ from_last
        coupled = by_first @ cross[of] @ transpose(by_last)
        joint = sandwich(by_first, cov_first[of]) + sandwich(by_last, cov_last[of]) + coupled + transpose(coupled)
        if not known.all():  # Across thinned knots the correlation is unknown, so the worst is assumed.
            worst = (1 - share) * sandwich(from_first, cov_first[of]) + share * sandwich(from_last, cov_last[of])
            joint = np.where(known[of], joint, worst)
        step = np.zeros((len(stamps), 6))
        step[:, self._axes] = apply(by_last, mismatch[of])
        poses = SE3._of(first[of]) @ SE3._of(motion) @ SE3.exp(step)
        turn = SE3.from_parts(poses.rotation, np.zeros(3)).adjoint()[:, :, self._axes]
        covariance = sandwich(turn, joint + (model.eye - gain) @ noise) + np.diag(self._gauge.extra_variance())
        return poses._values, covariance.reshape(-1, 36)

    def _adjoint(self, poses: SE3) -> Array:
        return poses.adjoint()[:, self._axes][:, :, self._axes]

    def _gaussian(self, knot: Alias) -> tuple[Array, Array]:
        pose, covariance = self._poses[knot.host], self._covariances[self._model.vertices[knot.host].variable]
        if knot.host == knot.stamp:
            return pose, covariance
        carry = pose_ops.adjoint(pose_ops.inverse(knot.offset), self._model.dof)
        return pose_ops.compose(pose, knot.offset), carry @ covariance @ carry.T + knot.covariance

    def _edge(self, first: Alias, last: Alias) -> Edge | None:
        factors = self._model.vertices[last.stamp].factors.values() if last.host == last.stamp else ()
        return next(
            (f for f in factors if isinstance(f, Edge) and (f.first, f.second) == (first.stamp, last.stamp)), None
        )
