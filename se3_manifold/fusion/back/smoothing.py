"""The pose at any past stamp, with hindsight: the Gaussian bridge between the knots on either side."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.aliases import neighbours
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.records import Alias, Edge
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, apply, sandwich, transpose
from se3_manifold.geometry.poses import SE3

_VARIANCE_FLOOR = 1e-12  # m² and rad². It lets the noise of a span be inverted when the robot stood.


class _Span(NamedTuple):
    """Two neighbouring knots, which are one past the newest, and how many of the wanted stamps lie between them."""

    first: Alias
    last: Alias
    stamps: int


class Smoother:
    """Holds the marginals of the whole graph, so it is valid only until the next step."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory, gauge: Gauge) -> None:
        self._graph, self._trajectory, self._gauge = graph, trajectory, gauge
        self._marginals, keys = graph.marginals(), graph.vertices()
        self._poses = dict(zip(keys, graph.poses(keys), strict=True))

    def at(self, source: str, stamps: Array) -> tuple[Array, Array]:
        """Poses (n, 7) and ROS covariances (n, 36) at increasing stamps that this odometry covers."""
        graph, history, axes = self._graph, self._trajectory.histories[source], self._graph.ros_axes

        # For each span: its two knots, and the odometry between them.
        spans = self._spans(stamps)
        starts = np.array([span.first.knot.stamp for span in spans]).clip(history.first, history.last)
        ends = np.array([span.last.knot.stamp for span in spans]).clip(history.first, history.last)
        track, scales = history.track_over(int(starts[0]), int(max(ends[-1], stamps[-1]))), graph.noise[source].scales
        whole_motion, whole_noise = track.sweep(starts, ends, scales)
        whole_motion = graph.corrected(source, whole_motion, starts, ends)
        first, first_covariance = self._gaussians([span.first for span in spans])
        last, last_covariance = self._gaussians([span.last for span in spans])
        has_edge, cross_covariance, slack = self._edges(spans)
        mismatch = SE3._of(last).minus(SE3._of(first) @ SE3._of(whole_motion))[:, axes]

        # For each stamp: the odometry from its span's first knot, and how far the mismatch at the last one moves it.
        of = np.repeat(np.arange(len(spans)), [span.stamps for span in spans])
        motion, noise = track.sweep(starts[of], stamps, scales)
        motion = graph.corrected(source, motion, starts[of], stamps)
        elapsed = ((stamps - starts[of]) / np.maximum(ends - starts, 1)[of]).clip(0, 1)[:, None, None]
        back = SE3._of(motion).inverse()
        from_first, from_last = self._adjoint(back), self._adjoint(back @ SE3._of(whole_motion[of]))
        noise = noise + elapsed * sandwich(from_last, slack[of])
        gain = transpose(np.linalg.solve(sandwich(from_last, (whole_noise + slack)[of]), noise))
        gain = gain * (ends > starts)[of, None, None]
        by_first, by_last = (graph.eye - gain) @ from_first, gain @ from_last
        step = np.zeros((len(stamps), 6))
        step[:, axes] = apply(by_last, mismatch[of])
        poses = SE3._of(first[of]) @ SE3._of(motion) @ SE3.exp(step)

        # Its covariance is that of the two knots, plus the bridge's own.
        coupled = by_first @ cross_covariance[of] @ transpose(by_last)
        of_knots = sandwich(by_first, first_covariance[of]) + sandwich(by_last, last_covariance[of])
        of_knots = of_knots + coupled + transpose(coupled)
        if not has_edge.all():  # Across thinned knots the correlation is unknown, so the worst is assumed.
            worst = (1 - elapsed) * sandwich(from_first, first_covariance[of])
            worst = worst + elapsed * sandwich(from_last, last_covariance[of])
            of_knots = np.where(has_edge[of, None, None], of_knots, worst)
        to_ros = SE3.from_parts(poses.rotation, np.zeros(3)).adjoint()[:, :, axes]
        covariance = sandwich(to_ros, of_knots + (graph.eye - gain) @ noise) + np.diag(self._gauge.extra_variance())
        return poses._values, covariance.reshape(-1, 36)

    def _spans(self, stamps: Array) -> list[_Span]:
        spans, done = [], 0
        while done < len(stamps):
            first, *later = neighbours(self._graph, int(stamps[done]))
            end = int(np.searchsorted(stamps, later[0].knot.stamp)) if later else len(stamps)
            spans.append(_Span(first, later[0] if later else first, end - done))
            done = end
        return spans

    def _gaussians(self, aliases: list[Alias]) -> tuple[Array, Array]:
        """Their knots' poses and covariances."""
        poses, covariances = [], []
        for alias in aliases:
            pose, covariance = self._poses[alias.host], self._marginals.of_vertex(alias.host)
            if alias.is_thinned:
                carry = pose_ops.adjoint(pose_ops.inverse(alias.offset), self._graph.dof)
                pose, covariance = pose_ops.compose(pose, alias.offset), carry @ covariance @ carry.T + alias.covariance
            poses.append(pose)
            covariances.append(covariance)
        return np.array(poses), np.array(covariances)

    def _edges(self, spans: list[_Span]) -> tuple[Array, Array, Array]:
        """For each span: whether an edge joins its knots, their cross-covariance if so, and that edge's slack."""
        graph, edges = self._graph, [self._edge(span) for span in spans]
        cross = np.array([self._marginals.between_ends(edge) if edge else 0 * graph.eye for edge in edges])
        slack = np.array(
            [np.diag(graph.by_axis(edge.slack, edge.turn_slack)) if edge else 0 * graph.eye for edge in edges]
        )
        return np.array([edge is not None for edge in edges]), cross, slack + _VARIANCE_FLOOR * graph.eye

    def _edge(self, span: _Span) -> Edge | None:
        ends = (span.first.knot, span.last.knot)
        factors = () if span.last.is_thinned else self._graph.factors_at(span.last.knot)
        return next((one for one in factors if isinstance(one, Edge) and (one.first, one.second) == ends), None)

    def _adjoint(self, poses: SE3) -> Array:
        return poses.adjoint()[:, self._graph.ros_axes][:, :, self._graph.ros_axes]
