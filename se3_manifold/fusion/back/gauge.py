"""Where the map is: held at its first knot until a fix arrives, and then moved rigidly onto the fixes."""

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.rigid_fit import UPRIGHT_VARIANCE, rigid_fit
from se3_manifold.fusion.covariances import UNKNOWN_HEADING, UNKNOWN_POSITION, unlocalised_variance
from se3_manifold.fusion.keys import MAP
from se3_manifold.fusion.records import GaugeState, Observation, Prior, PriorKind
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_HELD_TILT_VARIANCE = 1e-4  # rad². While nothing measures the map's tilt, it is held to half a degree.
_KNOWN_HEADING_VARIANCE = 0.1  # rad². Within 18 degrees, Gauss-Newton can turn the map by itself.
_LEAST_HALF_TURN = 0.15  # Radians. A turn of the map by less than twice this is also left to Gauss-Newton.
_FIXES_TO_ALIGN = 40  # The latest so many give the heading, in a time that does not grow with the map.
_LEAST_SHARE = 1e-3  # A direction is measured once it has more than this share of a fix's weight.
_ROUNDED_WEIGHT, _ROUNDED_SHARE = 1e-12, 1e-6  # Less of a fix's whitener, outright and relatively, is rounding error.
_MOSTLY_OPEN = 0.5  # An axis that lies in the open directions by more than this share is open.
_OPEN_DECIMALS = 9  # Rounding keeps a projection's error from being blown up by the unknown variance.
_UNOBSERVED_VARIANCE = UNKNOWN_POSITION / 100  # m². An axis with a hundredth of an open direction in it is useless.


class Gauge:
    """Which directions of the map the fixes have measured. The others are held by a prior on the first knot."""

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._fix_sources = graph, graph.config.fix_sources
        self.is_free = False  # A fix has been used, so the first knot is no longer fixed.
        self._heading_known = True
        self._observed = np.zeros((graph.space, graph.space))  # Spans the directions that fixes have measured.
        self._open = np.zeros((graph.space, graph.space))  # Projects onto the others.
        self._tilt_measured = False
        self._prior: Prior | None = None

    @property
    def localised(self) -> bool:
        return self.is_free or not self._fix_sources

    @property
    def _tilt_is_held(self) -> bool:
        """Fixes of x and y alone cannot tell a tilted map from a level one."""
        return not self._graph.planar and bool(self._open[2, 2] > _MOSTLY_OPEN) and not self._tilt_measured

    def extra_variance(self) -> Array:
        """What is added to the output, by ROS axis.

        Inside the graph the open directions are held, since a variance this large next to a tight edge
        would corrupt the other marginals.
        """
        graph, noise = self._graph, self._graph.noise
        if not self.localised:
            return unlocalised_variance(graph.planar)
        hidden = [
            noise[name].hidden_variance
            for name in self._fix_sources
            if name not in noise.learning or noise[name].evidence
        ]
        extra = np.zeros(6) + (np.min(hidden, axis=0) if hidden else 0.0)
        extra[: graph.space] += UNKNOWN_POSITION * self._open.diagonal().round(_OPEN_DECIMALS)
        extra[3:5] += UPRIGHT_VARIANCE * self._tilt_is_held
        return extra

    def unobserved(self) -> tuple[str, ...]:
        extra = self.extra_variance()
        names = [name for name, variance in zip('xyz', extra, strict=False) if variance > _UNOBSERVED_VARIANCE]
        if self._tilt_is_held:
            names += ['roll', 'pitch']
        return tuple(names) if self.localised and self._heading_known else (*names, 'yaw')

    def measures_open_direction(self, observation: Observation) -> bool:
        """Whether it is the first fix to measure some direction. There is then nothing to test it against."""
        if observation.first != MAP or observation.via_alias or (self.is_free and not self._open.any()):
            return False
        if not self.is_free:
            return True
        rows = self._position_rows(observation)
        return bool(np.abs(rows @ self._open).max() > _LEAST_SHARE * np.abs(rows).max() + _ROUNDED_WEIGHT)

    def take_fix(self, fix: Observation) -> bool:
        """Accounts for a fix that is being used. True if it moved the map."""
        if self.is_free and not self.measures_open_direction(fix):
            return not self._heading_known and self.align(always=False)
        self._tilt_measured |= not self._graph.planar and bool(fix.whitener[3:5].any())
        rows = self._position_rows(fix)
        self._observed += np.linalg.pinv(rows, _ROUNDED_SHARE) @ rows
        self._find_open()
        return self.align(always=True)

    def take_covariance(self, newest_knot: Array) -> None:
        self._heading_known = self._heading_known or bool(newest_knot[-1, -1] < _KNOWN_HEADING_VARIANCE)

    def align_if_young(self) -> None:
        """After verdicts have changed, a map with few fixes may face the wrong way."""
        if self.is_free and len(self._graph.factors_at(MAP)) < _FIXES_TO_ALIGN:
            self.align(always=False)

    def align(self, always: bool) -> bool:
        """Moves the map onto the fixes in closed form, since Gauss-Newton cannot turn it far. True if it did."""
        graph = self._graph
        latest = graph.newest_factors_at(MAP, _FIXES_TO_ALIGN)
        fixes = [factor for factor in latest if graph.noise.weight(factor) > 0 and not isinstance(factor, Prior)]
        motion = rigid_fit(graph, fixes, 0)
        if not always and abs(motion[6]) > np.cos(_LEAST_HALF_TURN):
            return False
        graph.move([*graph.knots, *graph.landmarks()], motion)
        graph.set_fixed(graph.knots[0], False)
        self.is_free, self._heading_known = True, False
        self._hold_open_directions()
        return True

    def state(self) -> GaugeState:
        return GaugeState(self.is_free, self._heading_known, self._observed.copy(), self._tilt_measured)

    def restore(self, state: GaugeState) -> None:
        graph = self._graph
        self.is_free, self._heading_known, self._observed, self._tilt_measured = state
        graph.set_fixed(graph.knots[0], not self.is_free)
        if self.is_free:
            self._find_open()
            factors = graph.factors_at(graph.knots[0])
            self._prior = next(one for one in factors if isinstance(one, Prior) and one.kind is PriorKind.GAUGE)

    def _position_rows(self, fix: Observation) -> Array:
        """Its whitener's columns for the position, along the map's axes."""
        return (fix.whitener @ pose_ops.to_fixed_axes(fix.measured, self._graph.dof).T)[:, : self._graph.space]

    def _find_open(self) -> None:
        values, vectors = np.linalg.eigh(self._observed)
        self._open = vectors[:, values < _LEAST_SHARE] @ vectors[:, values < _LEAST_SHARE].T

    def _hold_open_directions(self) -> None:
        graph, space = self._graph, self._graph.space
        if self._prior:
            graph.remove(self._prior)
        pose = graph.pose(graph.knots[0])
        information = np.diag(graph.by_axis(0.0, 1 / (_HELD_TILT_VARIANCE if self._tilt_is_held else UPRIGHT_VARIANCE)))
        information[:space, :space], information[-1, -1] = self._open, 1 / UNKNOWN_HEADING
        axes = pose_ops.to_fixed_axes(pose, graph.dof)
        self._prior = Prior(
            second=graph.knots[0], measured=pose, information=axes.T @ information @ axes, kind=PriorKind.GAUGE
        )
        graph.add(self._prior)
