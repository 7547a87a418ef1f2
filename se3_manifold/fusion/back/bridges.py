"""The Gaussian bridge: the pose at a time between two knots follows from both, and from the odometry between them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.aliases import neighbours
from se3_manifold.fusion.back.factor_graph import FactorGraph, Marginals
from se3_manifold.fusion.back.history import TrackHistory
from se3_manifold.fusion.keys import Key
from se3_manifold.fusion.records import Alias, Edge
from se3_manifold.geometry.arrays import Array, apply, sandwich, transpose
from se3_manifold.geometry.poses import SE3

_VARIANCE_FLOOR = 1e-12  # m² and rad². It lets the noise of a span be inverted when the robot stood.
_JOINT_KEYS = 8  # Vertices in one joint covariance. Its cost grows with their square, and few of its blocks are used.

# How the base's pose at one time depends on two vertices. It needs no odometry, so it is quick to evaluate again.
TIE = np.dtype(
    [
        ('hosts', 'O', 2),  # Of the knots before and after that time.
        ('offsets', 'f8', (2, 7)),  # Of those knots from their hosts.
        ('whole_motion', 'f8', 7),  # By the odometry, from the first knot to the last.
        ('motion', 'f8', 7),  # From the first knot to that time.
        ('pull', 'f8', (6, 6)),  # How far the mismatch at the last knot moves the pose.
    ]
)


def tied_poses(graph: FactorGraph, ties: Array) -> tuple[SE3, Array]:
    """The poses as the graph now has them, and for each the mismatch between its last knot and the odometry."""
    first, last = (
        SE3._of(graph.poses(ties['hosts'][:, end].tolist())) @ SE3._of(ties['offsets'][:, end].copy()) for end in (0, 1)
    )
    mismatch = last.minus(first @ SE3._of(ties['whole_motion'].copy()))
    return first @ SE3._of(ties['motion'].copy()) @ SE3.exp(apply(ties['pull'], mismatch)), mismatch


class _Span(NamedTuple):
    """Two neighbouring knots, which are one past the newest, and how many of the wanted times lie between them."""

    first: Alias
    last: Alias
    times: int


class Bridges:
    """Those to increasing map times that one odometry covers. It raises IndexError if the archive has lost them."""

    def __init__(
        self,
        graph: FactorGraph,
        history: TrackHistory,
        times: Array,
        knots_around: Callable[[int], list[Alias]] | None = None,
    ) -> None:
        """`knots_around` stands for `aliases.neighbours` in a graph of several robots."""
        self._graph, source = graph, history.source
        self._knots_around = knots_around or partial(neighbours, graph)

        # For each span: its two knots, and the odometry between them.
        self._spans = spans = self._find_spans(times)
        starts = np.array([span.first.knot.stamp for span in spans]).clip(history.first, history.last)
        ends = np.array([span.last.knot.stamp for span in spans]).clip(history.first, history.last)
        track, scales = history.track_over(int(starts[0]), int(max(ends[-1], times[-1]))), graph.noise[source].scales
        whole_motion, whole_noise = track.sweep(starts, ends, scales)
        whole_motion = graph.corrected(source, whole_motion, starts, ends)
        self._edges = [self._edge(span) for span in spans]
        slacks = [graph.by_axis(edge.slack, edge.turn_slack) if edge else np.zeros(graph.dof) for edge in self._edges]
        slack = (np.array(slacks) + _VARIANCE_FLOOR)[:, None] * graph.eye

        # For each time: the odometry from its span's first knot, and how far the mismatch at the last one moves it.
        self._of = of = np.repeat(np.arange(len(spans)), [span.times for span in spans])
        motion, noise = track.sweep(starts[of], times, scales)
        motion = graph.corrected(source, motion, starts[of], times)
        elapsed = ((times - starts[of]) / np.maximum(ends - starts, 1)[of]).clip(0, 1)[:, None, None]
        back = SE3._of(motion).inverse()
        from_first, from_last = self._adjoint(back), self._adjoint(back @ SE3._of(whole_motion[of]))
        noise = noise + elapsed * sandwich(from_last, slack[of])
        gain = transpose(np.linalg.solve(sandwich(from_last, (whole_noise + slack)[of]), noise))
        gain = gain * (ends > starts)[of, None, None]
        self._has_edge = np.array([edge is not None for edge in self._edges])[of, None, None]
        self._elapsed, self._from_knots = elapsed, (from_first, from_last)
        self._by_knots = (graph.eye - gain) @ from_first, gain @ from_last
        self._own_covariance = (graph.eye - gain) @ noise

        ties, axes = np.zeros(len(spans), TIE), np.array(graph.ros_axes)
        for at, span in enumerate(spans):
            ties['hosts'][at, 0], ties['hosts'][at, 1] = span.first.host, span.last.host
        ties['offsets'], ties['whole_motion'] = [(span.first.offset, span.last.offset) for span in spans], whole_motion
        self.ties = ties[of]
        self.ties['motion'], self.ties['pull'][:, axes[:, None], axes] = motion, self._by_knots[1]

    def covariances(self, marginals: Marginals) -> Array:
        """Of right perturbations: that of the two knots, plus the bridge's own."""
        first, last = (
            sandwich(carry, np.array([marginals.of_vertex(one.host) for one in aliases])[self._of])
            + np.array([one.covariance for one in aliases])[self._of]
            for aliases, carry in map(self._end, (0, 1))
        )
        cross = np.array([marginals.between_ends(edge) if edge else 0 * self._graph.eye for edge in self._edges])
        (by_first, by_last), (from_first, from_last) = self._by_knots, self._from_knots
        coupled = by_first @ cross[self._of] @ transpose(by_last)
        of_knots = sandwich(by_first, first) + sandwich(by_last, last) + coupled + transpose(coupled)
        if not self._has_edge.all():  # Across thinned knots the correlation is unknown, so the worst is assumed.
            worst = (1 - self._elapsed) * sandwich(from_first, first) + self._elapsed * sandwich(from_last, last)
            of_knots = np.where(self._has_edge, of_knots, worst)
        return of_knots + self._own_covariance

    def covariances_with(self, key: Key) -> Array:
        """Each pose's cross-covariance with this vertex, to go with `covariances`."""
        dof = self._graph.dof
        of_hosts: dict[Key, Array] = {}
        hosts = list(dict.fromkeys(self.ties['hosts'].ravel().tolist()))
        for start in range(0, len(hosts), _JOINT_KEYS):
            some = hosts[start : start + _JOINT_KEYS]
            joint = self._graph.joint_covariance([*some, key])
            of_hosts.update(zip(some, joint[:-dof, -dof:].reshape(-1, dof, dof), strict=True))
        total = np.zeros_like(self._own_covariance)
        for end, share in enumerate((1 - self._elapsed, self._elapsed)):
            aliases, carry = self._end(end)
            by_knot = np.where(self._has_edge, self._by_knots[end], share * self._from_knots[end])
            total += by_knot @ carry @ np.array([of_hosts[one.host] for one in aliases])[self._of]
        return total

    def _end(self, end: int) -> tuple[list[Alias], Array]:
        """The first or the last knot of each span, and for each time what carries its host's error to that knot."""
        aliases = [span.last if end else span.first for span in self._spans]
        return aliases, self._adjoint(SE3._of(np.array([one.offset for one in aliases])).inverse())[self._of]

    def _find_spans(self, times: Array) -> list[_Span]:
        spans, done = [], 0
        while done < len(times):
            first, *later = self._knots_around(int(times[done]))
            end = int(np.searchsorted(times, later[0].knot.stamp)) if later else len(times)
            spans.append(_Span(first, later[0] if later else first, end - done))
            done = end
        return spans

    def _edge(self, span: _Span) -> Edge | None:
        ends = (span.first.knot, span.last.knot)
        factors = () if span.last.is_thinned else self._graph.factors_at(span.last.knot)
        return next((one for one in factors if isinstance(one, Edge) and (one.first, one.second) == ends), None)

    def _adjoint(self, poses: SE3) -> Array:
        return poses.adjoint()[:, self._graph.ros_axes][:, :, self._graph.ros_axes]
