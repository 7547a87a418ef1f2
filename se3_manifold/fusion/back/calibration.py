"""One odometry's or gyro's biases in the graph: a vector for each minute, on which that minute's edges depend.

The vectors form a random walk. `self_calibration.py` decides which biases are estimated at all.
"""

import bisect
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from se3_manifold.fusion.back.linear_states import LinearStates, Vector
from se3_manifold.fusion.biases import GYRO_BIASES, ODOMETRY_BIASES, WANDER, Bias, corrected, moved_by
from se3_manifold.fusion.exchange import Calibration
from se3_manifold.fusion.kernel import bias_slopes
from se3_manifold.fusion.readings import NEVER, PLANAR_AXES, SECOND
from se3_manifold.fusion.records import Archive, BiasSpan, Edge, Noise
from se3_manifold.geometry.arrays import Array, symmetric
from se3_manifold.geometry.poses import SE3

_SPAN = 60 * SECOND  # Biases hardly change in this time. `WANDER` is given for it.
_SIZE = len(ODOMETRY_BIASES)
# While the robot is off, an odometry's bias may change by this share of its prior, or by this share of itself, as
# when the user corrects the wheels' radius. A gyro's offsets start afresh.
_OFF_SHARE_OF_PRIOR, _OFF_SHARE_OF_BIAS = 0.05, 0.25
_LEAST_INFORMATION = 1e-4  # As a share of the prior's. It lets a pull in any direction be written as a measurement.
_FEWEST_FOR_JITTER = 5  # Edges. They give three second differences, of which the median ignores one.
_FULL_JITTER = 0.2  # The median of a chi-square is 0.45, and that of a few dozen may be half of it.


@dataclass(eq=False)
class _Node:
    """A span in the solver."""

    span: BiasSpan
    vector: Vector
    ties: list[int] = field(default_factory=list)  # To the previous span, or for the first, the prior.
    measurements: list[int] = field(default_factory=list)  # What thinning has left.
    edges: int = 0


class BiasChain:
    """The biases that `noise.bias_stddevs` marks. The vectors also hold the others, on which nothing depends."""

    def __init__(self, source: str, noise: Noise, states: LinearStates, archive: Archive, planar: bool) -> None:
        self.source, self._noise, self._states, self._archive, self._planar = source, noise, states, archive, planar
        self._is_gyro = bool(noise.bias_stddevs[Bias.OFFSET_Z])
        self._biases = np.array(GYRO_BIASES if self._is_gyro else ODOMETRY_BIASES)
        self._nodes: list[_Node] = []
        self._starts: list[int] = []
        self._node_of: dict[Edge, _Node] = {}
        self._jitter_shares = np.zeros(3 if planar else 6)
        self.switched_off_at = NEVER  # The first edge that reaches beyond this stamp starts a new span.

    @property
    def newest(self) -> Vector:
        return self._nodes[-1].vector

    def restore(self, spans: Sequence[BiasSpan]) -> None:
        for span in spans:
            self._append(span)

    def attach(self, edges: Sequence[Edge], denoised: bool = False) -> None:
        """Makes the edges depend on their spans' biases, or brings that up to date. Give new ones oldest first.

        What a bias does to an edge follows from the motion. If the measured motion holds the edge's noise, shrinking
        it would pass for a better fit. So with `denoised`, that share of the residual is taken out of it first.
        """
        handles, motions = [edge.handle for edge in edges], np.array([edge.measured for edge in edges])
        if denoised:
            is_sound = np.array([[not edge.slack] for edge in edges])
            motions = moved_by(motions, self._states.errors(handles) * is_sound * self._jitter_shares)
        vectors = [(self._node_of.get(edge) or self._enter(edge)).vector for edge in edges]
        self._states.couple(handles, vectors, -self._slopes(motions, edges))

    def measure_jitter(self, edges: Sequence[Edge], is_compared: Array) -> None:
        """Takes its latest edges in time order, and finds the share of their noise that shows in what they measure.

        A noisy encoder's does, as jitter of the velocity. That of a slipping wheel or a commanded velocity does not.
        On the axes that `is_compared` with another source's, all of it counts, or the two would shrink to agree.
        """
        self._jitter_shares = is_compared.astype(float)
        if len(edges) < _FEWEST_FOR_JITTER:
            return
        seconds = np.array([[edge.duration / SECOND] for edge in edges])
        axes = PLANAR_AXES if self._planar else slice(6)
        velocities = SE3._of(np.array([edge.measured for edge in edges])).log()[:, axes] / seconds
        variances = np.einsum('p,npii->ni', self._noise.scales, [edge.covariance_parts for edge in edges]) / seconds**2
        expected = variances[:-2] + 4 * variances[1:-1] + variances[2:]
        ratios = np.diff(velocities, 2, axis=0) ** 2 / np.maximum(expected, np.finfo(float).eps)
        self._jitter_shares = np.clip(np.median(ratios, axis=0) / _FULL_JITTER, self._jitter_shares, 1.0)

    def forget(self, edge: Edge) -> None:
        """It has left the solver."""
        self._node_of.pop(edge).edges -= 1

    def dissolve(self) -> None:
        """Takes the biases out of the graph."""
        self._states.uncouple([edge.handle for edge in self._node_of])
        for node in reversed(self._nodes):
            self._remove(node)

    def renew_prior(self) -> None:
        """Call it after changing `bias_stddevs`."""
        self._tie(0)

    def estimate(self, covariance: Array | None = None, with_pose: Array | None = None) -> Calibration:
        """Of the newest span. The caller may have that vector's covariance already."""
        covariance = self._states.covariance(self.newest) if covariance is None else covariance
        spread = self._spread
        return Calibration(
            spread @ self._states.means([self.newest])[0, :_SIZE],
            spread @ covariance[:_SIZE, :_SIZE] @ spread.T,
            None if with_pose is None else with_pose[:, :_SIZE] @ spread.T,
        )

    def corrected(self, motions: Array, starts: Array, ends: Array) -> Array:
        """Motions that were measured between these stamps, with the biases of that time taken out."""
        indices, inverse = np.unique(np.searchsorted(self._starts, starts, 'right').clip(1) - 1, return_inverse=True)
        means = self._states.means([self._nodes[index].vector for index in indices])[:, :_SIZE] @ self._spread.T
        return corrected(motions, (ends - starts) / SECOND, means[inverse], self._planar)

    # Thinning.

    def settled(self, edge: Edge) -> tuple[Array, Array]:
        """The edge's motion with the biases taken out for good, and the covariance that their error adds.

        That error is the same in each edge, so its standard deviations add up, until an observation cuts the run.
        """
        motion = edge.measured[None]
        if not (slope := self._slopes(motion, [edge])[0]).any():
            return edge.measured, np.zeros((len(slope), len(slope)))
        mean, covariance = self._gaussian(self._node_of[edge])
        covariance = slope @ covariance @ slope.T
        stddev, before = float(np.sqrt(covariance.trace())), self._noise.thinned_drift
        self._noise.thinned_drift += stddev
        return moved_by(motion, (slope @ mean)[None])[0], covariance * (1 + 2 * before / stddev)

    @contextmanager
    def keeping_what_is_known(self, edges: Sequence[Edge]) -> Iterator[None]:
        """The caller removes these edges. What the graph then no longer knows of the biases, it gets as a prior."""
        node, informs = self._node_of[edges[-1]], self._slopes(np.array([one.measured for one in edges]), edges).any()
        if informs:
            self.attach(edges, denoised=True)
            mean, covariance = self._gaussian(node)
        yield
        if informs:
            mean_left, covariance_left = self._gaussian(node)
            known, left = np.linalg.inv(covariance), np.linalg.inv(covariance_left)
            self._add_to_prior(node, known - left, known @ mean - left @ mean_left, mean)
        at = self._nodes.index(node, max(bisect.bisect(self._starts, node.span.start) - 1, 0))
        for index in (at, at - 1):
            if 0 <= index < len(self._nodes) - 1 and not self._nodes[index].edges:
                self._merge_into_next(index)

    # The chain.

    @property
    def _spread(self) -> Array:
        """Takes a vector to the order of `Bias`, without the biases that are not estimated."""
        return np.diag(self._noise.bias_stddevs > 0)[:, self._biases].astype(float)

    @property
    def _prior_stddevs(self) -> Array:
        stddevs = self._noise.bias_stddevs[self._biases]
        return np.where(stddevs > 0, stddevs, WANDER[self._biases])

    def _slopes(self, motions: Array, edges: Sequence[Edge]) -> Array:
        return bias_slopes(motions, np.array([edge.duration / SECOND for edge in edges]), self._planar) @ self._spread

    def _gaussian(self, node: _Node) -> tuple[Array, Array]:
        covariance = self._states.covariance(node.vector)[:_SIZE, :_SIZE]
        return self._states.means([node.vector])[0, :_SIZE], covariance

    def _enter(self, edge: Edge) -> _Node:
        start, was_off = edge.first.stamp, edge.second.stamp > self.switched_off_at
        elapsed = start - self._starts[-1] if self._nodes else _SPAN
        if elapsed >= _SPAN or (was_off and elapsed > 0):
            walk = WANDER[self._biases] ** 2 * elapsed / _SPAN
            if was_off and self._nodes:
                walk, self.switched_off_at = walk + self._change_while_off() ** 2, NEVER
            self._append(BiasSpan(start, walk, np.zeros((_SIZE, _SIZE)), np.zeros(_SIZE)))
            self._archive.put_bias_span(self.source, start, self._nodes[-1].span)
        node = self._node_of[edge] = self._nodes[max(bisect.bisect(self._starts, start) - 1, 0)]
        node.edges += 1
        return node

    def _change_while_off(self) -> Array:
        stddevs, mean = self._prior_stddevs, self._states.means([self.newest])[0, :_SIZE]
        of_odometry = np.maximum(_OFF_SHARE_OF_PRIOR * stddevs, _OFF_SHARE_OF_BIAS * np.abs(mean))
        return np.where(self._biases >= Bias.OFFSET_X, stddevs, of_odometry)

    def _append(self, span: BiasSpan) -> None:
        self._nodes.append(_Node(span, self._states.add(_SIZE)))
        self._starts.append(span.start)
        self._tie(len(self._nodes) - 1)
        self._measure(self._nodes[-1])

    def _tie(self, index: int) -> None:
        node, earlier = self._nodes[index], self._nodes[index - 1].vector if index else None
        variances = node.span.walk if earlier else node.span.walk + self._prior_stddevs**2
        self._states.remove_factors(node.ties)
        node.ties = self._states.tie(earlier, node.vector, np.ones(_SIZE), variances)

    def _measure(self, node: _Node) -> None:
        self._states.remove_factors(node.measurements)
        node.measurements = []
        if node.span.information.any():
            rows = np.linalg.cholesky(node.span.information).T
            node.measurements = self._states.measure(node.vector, rows, np.linalg.solve(rows.T, node.span.pull))

    def _add_to_prior(self, node: _Node, information: Array, pull: Array, mean: Array) -> None:
        """The sum may be indefinite by a little. Mending that leaves its slope at `mean` as it is."""
        span, units = node.span, np.outer(self._prior_stddevs, self._prior_stddevs)
        total = span.information + information
        values, vectors = np.linalg.eigh(symmetric(total) * units)
        span.information = vectors * values.clip(_LEAST_INFORMATION) @ vectors.T / units
        span.pull = span.pull + pull + (span.information - total) @ mean
        self._measure(node)
        self._archive.put_bias_span(self.source, span.start, span)

    def _merge_into_next(self, index: int) -> None:
        """What was known of a span without edges is known of the next one too, but for the walk between them."""
        gone, after = self._nodes.pop(index), self._nodes[index]
        del self._starts[index]
        mean = self._states.means([after.vector])[0, :_SIZE]
        passed_on = np.linalg.inv(np.eye(_SIZE) + gone.span.information * after.span.walk)
        after.span.walk = after.span.walk + gone.span.walk
        self._tie(index)
        self._add_to_prior(after, passed_on @ gone.span.information, passed_on @ gone.span.pull, mean)
        self._remove(gone)

    def _remove(self, node: _Node) -> None:
        self._states.remove_factors(node.ties + node.measurements)
        self._states.remove(node.vector)
        self._archive.put_bias_span(self.source, node.span.start, None)
