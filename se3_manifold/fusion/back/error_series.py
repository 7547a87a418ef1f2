"""One source's latest observations and the odometry between them, as a series whose likelihood is quick to compute.

It is linearised at the estimate, but unlike the residuals it does not depend on the noise that gave the estimate. So
models that are far from the present one can be compared on it. The pose's error is a left perturbation, which odometry
only adds to. Each source of fixes, and each landmark, is a run of its own.
"""

import bisect
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.persistence import claimed_variances
from se3_manifold.fusion.back.turns import Work
from se3_manifold.fusion.biases import ODOMETRY_BIASES
from se3_manifold.fusion.kernel import bias_slopes, score_series
from se3_manifold.fusion.keys import Key
from se3_manifold.fusion.readings import SECOND, extent_of
from se3_manifold.fusion.records import Edge, Observation
from se3_manifold.geometry.arrays import Array, apply, sandwich, transpose
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3

_MOST_KNOTS = 4000  # The observations of the latest so many are taken, to bound the time.
_LONGEST_UNMEASURED = SECOND  # A run ends where the odometry has no edges for longer, as where it was thinned.
_START_FACTOR, _START_TURN = 1e4, 0.1  # A run's first pose is open: so many times the claimed variance, and rad².
_MEDIAN_SQUARE = 0.455  # Of a standard Gaussian.


class ErrorSeries(NamedTuple):
    """The arguments of the compiled filter. native/likelihood.hpp gives their layout."""

    steps: Array
    start: Array

    def scores(self, model: Array) -> Array:
        """Each step's log likelihood."""
        return score_series(self.steps, self.start, model)


class Evidence(NamedTuple):
    """A row for each observation, by run and then by time. Errors and slopes are about the run's first place."""

    odometry: str
    variances_per_metre: Array  # What it claims for its worst shift and turn, for each metre driven or radian turned.
    start: Array  # The variances of a run's first state.
    runs: Array  # Their numbers.
    seconds: Array
    metres: Array  # How far a landmark has moved in the view, from any start. It is zero for fixes.
    sums: list[Array]  # Of the odometry since the run began: its drift, its slopes by the biases, and its noise.
    errors: Array  # Along the axes of the observation's first frame, without any state.
    by_pose: Array
    claims: Array  # Variances along those axes.
    messages: Array

    @property
    def misfit(self) -> float:
        """The variance of the errors by their median, in units of the claims."""
        return float(np.median(self.errors[self.claims > 0] ** 2 / self.claims[self.claims > 0])) / _MEDIAN_SQUARE

    def series(self, interval: float, most_steps: int) -> ErrorSeries:
        """The latest so many means, each over at most `interval` seconds of one run."""
        slots = (self.seconds - self.seconds.max()) // interval
        starts = np.flatnonzero(np.diff(self.runs, prepend=-1).astype(bool) | np.diff(slots, prepend=0).astype(bool))
        counts = np.diff(starts, append=len(slots))
        latest = np.sort(np.argsort(slots[starts], kind='stable')[-most_steps:])

        def means(values: Array) -> Array:
            return (np.add.reduceat(values.reshape(len(slots), -1), starts) / counts[:, None])[latest]

        is_first, claims = np.diff(self.runs[starts[latest]], prepend=-1) != 0, means(self.claims)
        intervals, *steps = (
            np.diff(means(each), axis=0, prepend=0) for each in (self.seconds, self.metres, *self.sums)
        )
        white = means(self.claims / self.messages[:, None]) / counts[latest, None]
        columns = [is_first[:, None], intervals, *steps, means(self.errors), means(self.by_pose), claims, white]
        return ErrorSeries(np.hstack(columns), self.start)


def evidence_of(graph: FactorGraph, observations: list[Observation], with_slack: bool) -> Work[Evidence | None]:
    """None if there is no odometry between them. Without `with_slack`, rulings against that are ignored."""
    claimed_variances(observations)  # They are kept for later.
    yield
    newest, streams = max(one.stamp for one in observations), defaultdict(list)
    oldest = graph.stamps[max(bisect.bisect(graph.stamps, newest) - _MOST_KNOTS, 0)]
    for one in observations:
        if one.in_graph and one.stamp >= oldest - SECOND:
            streams[one.source, one.witness].append(one)
    chosen = [one for stream in streams.values() for one in sorted(stream, key=lambda one: one.stamp)]
    stamps = np.array([max(one.knots).stamp for one in chosen])
    if not chosen or not (edges := _edges_between(graph, int(stamps.min()), int(stamps.max()))):
        return None
    firsts = _sensors(graph, [(one.first, one.first_mount) for one in chosen])
    seconds = _sensors(graph, [(one.second, one.second_mount) for one in chosen])
    starts = _sensors(graph, [(edge.first, edge.first_mount) for edge in edges])
    ends = _sensors(graph, [(edge.second, edge.second_mount) for edge in edges])
    places = seconds.translation - seconds.translation[0]
    yield  # All poses have been read, from one estimate.

    counts = np.searchsorted([edge.second.stamp for edge in edges], stamps, 'right')
    *sums, measured_for = (
        np.cumsum(np.concatenate([0 * each[:1], each]), axis=0)[counts]
        for each in _of_edges(graph, edges, starts, ends, seconds.translation[0], with_slack)
    )
    yield
    is_first = np.concatenate([np.arange(len(stream)) == 0 for stream in streams.values()])
    is_first |= np.diff(stamps - measured_for, prepend=stamps[0]) > _LONGEST_UNMEASURED
    runs = np.cumsum(is_first) - 1
    run_starts = np.flatnonzero(is_first)[runs]
    to_start = _shift_adjoint(graph, -places[run_starts])
    drift, by_biases, noise = (each - each[run_starts] for each in sums)

    axes, estimated = graph.ros_axes, firsts.inverse() @ seconds
    measured = SE3._of(np.array([one.measured for one in chosen]))
    turns = (measured.rotation @ estimated.rotation.inverse()).log()
    to_first = transpose(SE3.from_parts(firsts.rotation, np.zeros(3)).adjoint()[:, axes][:, :, axes])
    claims = claimed_variances(chosen)
    views = estimated.translation * chosen[0].is_sighting
    of_pose = graph.by_axis(_START_FACTOR * claims.max(), _START_TURN)
    of_biases = graph.noise[edges[0].source].bias_stddevs[ODOMETRY_BIASES] ** 2
    return Evidence(
        edges[0].source,
        _variances_per_metre(graph, edges),
        np.concatenate([of_pose, np.ones(graph.dof), of_biases]),
        runs,
        (stamps - stamps[0]) / SECOND,
        np.cumsum(np.linalg.norm(np.diff(views, axis=0, prepend=views[:1]), axis=1)),
        [apply(to_start, drift), to_start @ by_biases, sandwich(to_start[:, None], noise)],
        np.hstack([measured.translation - estimated.translation, turns])[:, axes],
        to_first @ _shift_adjoint(graph, places[run_starts] - places) * (-1 if chosen[0].is_sighting else 1),
        claims,
        np.array([one.messages for one in chosen]),
    )


def _edges_between(graph: FactorGraph, start: int, end: int) -> list[Edge]:
    """Those of the odometry that covers most of this time, oldest first."""
    knots = graph.knots[bisect.bisect(graph.stamps, start) : bisect.bisect(graph.stamps, end)]
    sources = graph.config.odometries
    factors = (one for knot in knots for one in graph.factors_at(knot) if one.second == knot)
    edges, durations = [one for one in factors if isinstance(one, Edge) and one.source in sources], Counter[str]()
    for edge in edges:
        durations[edge.source] += edge.duration
    best = max(sorted(durations), key=durations.__getitem__, default='')
    return [edge for edge in edges if edge.source == best]


def _of_edges(
    graph: FactorGraph, edges: list[Edge], starts: SE3, ends: SE3, origin: Array, with_slack: bool
) -> list[Array]:
    """Each one's drift, slopes by the biases and three parts of noise, as left perturbations, and its duration."""
    axes, space, durations = graph.ros_axes, graph.space, np.array([edge.duration for edge in edges])
    motions = starts.inverse() @ ends
    carry = SE3.from_parts(ends.rotation, ends.translation - origin).adjoint()[:, axes][:, :, axes]
    drift = SE3._of(np.array([edge.measured for edge in edges])).minus(motions)[:, axes]
    slopes = bias_slopes(np.ascontiguousarray(motions._values), durations / SECOND, graph.planar)[:, :, ODOMETRY_BIASES]
    parts = np.add.reduceat(np.array([edge.covariance_parts for edge in edges]), [0, 3, 6], axis=1)
    slack = np.repeat([(edge.slack, edge.turn_slack) for edge in edges], [space, graph.dof - space], axis=1)
    parts[:, 2] += slack[:, None] * graph.eye * with_slack
    return [apply(carry, drift), carry @ slopes, sandwich(carry[:, None], parts), durations]


def _variances_per_metre(graph: FactorGraph, edges: list[Edge]) -> Array:
    variances = np.sum([edge.covariance_parts[:6] for edge in edges], axis=(0, 1)).diagonal()
    travel = sum(sum(extent_of(edge.measured)) for edge in edges)
    return np.array([variances[: graph.space].max(), variances[graph.space :].max()]) / max(travel, 1.0)


def _sensors(graph: FactorGraph, ends: list[tuple[Key, Key | None]]) -> SE3:
    """The poses in the map of these vertices, each with its mount."""
    mounts = {mount: graph.pose(mount) for mount in {mount for _, mount in ends}}
    return SE3._of(graph.poses([key for key, _ in ends])) @ SE3._of(np.array([mounts[mount] for _, mount in ends]))


def _shift_adjoint(graph: FactorGraph, shifts: Array) -> Array:
    return SE3.from_parts(SO3.identity(), shifts).adjoint()[:, graph.ros_axes][:, :, graph.ros_axes]
