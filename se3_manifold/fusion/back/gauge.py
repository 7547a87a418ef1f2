"""Where the map is: held at its first knot at first, and then moved rigidly onto the fixes or the anchors."""

import numpy as np

from se3_manifold.fusion.back.baseline import HELD_VARIANCE, Baseline, YoungHeading, latest_at_map
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.ground import GROUND_TILT_VARIANCE
from se3_manifold.fusion.back.rigid_fit import UPRIGHT_VARIANCE, Turn, rigid_fit
from se3_manifold.fusion.back.trajectory import Trajectory
from se3_manifold.fusion.back.upright import Upright
from se3_manifold.fusion.covariances import UNKNOWN_HEADING, UNKNOWN_POSITION, unlocalised_variance
from se3_manifold.fusion.keys import MAP, Mount
from se3_manifold.fusion.readings import IDENTITY, NO_STAMP, rotation_of
from se3_manifold.fusion.records import GaugeState, Observation, Prior, PriorKind
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_TELLING_VARIANCE = 3.0  # rad². A fix whose heading has a larger variance says no more than that it is a heading.
_PLAUSIBLE_SIGMAS = 5.0  # A fix that is further off than a wrong heading explains, by so many, is tested as usual.
_KNOWN_HEADING_VARIANCE = 0.1  # rad². Within 18 degrees, Gauss-Newton can turn the map by itself.
_LEAST_HALF_TURN = 0.15  # Radians. A turn of the map by less than twice this is also left to Gauss-Newton.
_FIXES_TO_ALIGN = 40  # The latest so many give the heading, in a time that does not grow with the map.
_LEAST_SHARE = 1e-3  # A direction is measured once it has more than this share of a fix's weight.
_ROUNDED_WEIGHT, _ROUNDED_SHARE = 1e-12, 1e-6  # Less of a fix's whitener, outright and relatively, is rounding error.
_MOSTLY_OPEN = 0.5  # An axis that lies in the open directions by more than this share is open.
_OPEN_DECIMALS = 9  # Rounding keeps a projection's error from being blown up by the unknown variance.
_UNOBSERVED_VARIANCE = UNKNOWN_POSITION / 100  # m². An axis with a hundredth of an open direction in it is useless.
# rad². Until motion reveals a compass's offset, it may be the declination, a mount that is turned, or a yaw from north.
COMPASS_OFFSET_VARIANCE = 1.0
_GRAVITY_VARIANCE = 0.012**2  # rad². An accelerometer's bias of 0.12 m/s², or a mount that is 0.7 degrees off.
_PINNED_VARIANCE = 1e-8  # m² and rad². It stands for a fixed first knot on the axes that an IMU does not measure.


class Gauge:
    """Which directions of the map the fixes have measured. The others are held by a prior on the first knot."""

    def __init__(self, graph: FactorGraph, trajectory: Trajectory) -> None:
        self._graph, self._trajectory, self._fix_sources = graph, trajectory, graph.config.fix_sources
        self.is_free = False  # A fix has been used, so the first knot is no longer fixed.
        self._heading_known = True
        self._observed = np.zeros((graph.space, graph.space))  # Spans the directions that fixes have measured.
        self._open = np.zeros((graph.space, graph.space))  # Projects onto the others.
        self._tilt_measured = False
        self._prior: Prior | None = None
        # Set while the heading is held. Fixes of one place say nothing about it, and their noise would turn the map.
        self._baseline: Baseline | None = Baseline(graph, trajectory)
        self._young_heading: YoungHeading | None = None  # Set once motion has shown it.
        self._upright = Upright(graph, trajectory)
        # What anchors have told it.
        self.awaits_anchors = graph.config.has_known_places
        self.is_anchored = False
        self.survey_variance = np.zeros(graph.space)  # What the position has of an error that the survey may share.
        self.follows_peers = False  # It is not localised by itself, and lies where the fleet has it.
        # What IMUs have told it.
        self.faces_east = False  # No fix is expected, and a compass alone gives the map's heading.
        self.compass_offsets: list[Mount] = []  # They turn with the map.
        self.is_steered = False  # The heading that is held is a compass's.
        self._is_restored = False

    @property
    def localised(self) -> bool:
        return self.is_free or not (self._fix_sources or self.awaits_anchors)

    @property
    def is_determined(self) -> bool:
        """Whether the map's position and heading have been measured."""
        return self.is_free and self._heading_known and self._baseline is None and not self._open.any()

    @property
    def holds_heading(self) -> bool:
        """Whether fixes have placed the map, and have not shown its heading yet."""
        return self.is_free and self._baseline is not None

    @property
    def may_face_east(self) -> bool:
        """People may rely on a restored map, so a compass that is new to it does not turn it."""
        return not (self._fix_sources or self.awaits_anchors or self.is_free or self._is_restored)

    @property
    def knows_up(self) -> bool:
        """Whether the graph is upright to within a ramp's slope, even before anything has placed it."""
        return self._is_levelled or self._upright.odometry is not None

    @property
    def _is_levelled(self) -> bool:
        return self._upright.levelled_at != NO_STAMP

    @property
    def _tilt_is_known(self) -> bool:
        return self._tilt_measured or self._is_levelled

    @property
    def _tilt_is_held(self) -> bool:
        """Fixes of x and y alone cannot tell a tilted map from a level one."""
        return not self._graph.planar and bool(self._open[2, 2] > _MOSTLY_OPEN) and not self._tilt_is_known

    @property
    def _tilt_variance(self) -> float:
        """What is known of the robot's tilt before any fix."""
        return GROUND_TILT_VARIANCE if self._upright.odometry else UPRIGHT_VARIANCE

    def extra_variance(self) -> Array:
        """What is added to the output, by ROS axis.

        Inside the graph the open directions are held, since a variance this large next to a tight edge
        would corrupt the other marginals.
        """
        graph = self._graph
        if not self.localised:
            return unlocalised_variance(graph.planar)
        extra = np.zeros(6)
        extra[: graph.space] += UNKNOWN_POSITION * self._open.diagonal().round(_OPEN_DECIMALS)
        extra[: graph.space] += self.survey_variance
        is_held = self.holds_heading
        # Priors that keep a robot upright would average out, but a long slope does not.
        if self.is_free and not graph.planar and not (self._tilt_measured or self._upright.has_gravity):
            extra[3:5] += self._tilt_variance * bool(is_held or self._tilt_is_held or self._upright.odometry)
        elif not (graph.planar or self.is_free or self._is_levelled) and self._trajectory.gyros:
            extra[3:5] += GROUND_TILT_VARIANCE  # The map's z is to be up, and gravity has not been measured yet.
        if self._upright.has_gravity and not self._tilt_measured:
            extra[3:5] += _GRAVITY_VARIANCE
        if is_held and self._baseline:
            extra[:2] += self._baseline.reach(graph.stamps[-1]) ** 2
            extra[5] += COMPASS_OFFSET_VARIANCE if self.is_steered else UNKNOWN_HEADING
        elif self._young_heading:
            extra += self._young_heading.variances()
        return extra

    def unobserved(self) -> tuple[str, ...]:
        extra = self.extra_variance()
        names = [name for name, variance in zip('xyz', extra, strict=False) if variance > _UNOBSERVED_VARIANCE]
        if self._tilt_is_held:
            names += ['roll', 'pitch']
        return tuple(names) if self.localised and self._heading_known else (*names, 'yaw')

    def measures_open_direction(self, observation: Observation) -> bool:
        """Whether it is the first fix to measure some direction. There is then nothing to test it against."""
        if observation.first != MAP or observation.via_alias:
            return False
        return not self.is_free or self._measures_open_position(observation) or self._fits_another_heading(observation)

    def take_fix(self, fix: Observation) -> bool:
        """Accounts for a fix that is being used. True if it moved the map."""
        is_news = not self.is_free or (not fix.via_alias and self._measures_open_position(fix))
        measures_tilt = not self._graph.planar and bool(fix.whitener[3:5].any())
        if is_news:
            rows = self._position_rows(fix)
            self._observed += np.linalg.pinv(rows, _ROUNDED_SHARE) @ rows
            self._find_open()
        self._tilt_measured |= measures_tilt and not fix.via_alias and (is_news or self._baseline is not None)
        if self._baseline and not fix.via_alias and self._release_heading(self._baseline, fix, is_news):
            has_moved = True
        else:
            has_moved = (is_news or not self._heading_known) and self.align(always=is_news)
        has_heading = self._measures_heading(fix)
        for history in self._trajectory.odometries:
            history.holds_heading = not has_heading or bool(self._trajectory.gyros)
        if has_heading:
            self._young_heading = None
        elif self._young_heading:
            self._young_heading.add(fix)
        if not measures_tilt:
            self._upright.take_fix(fix)
        return has_moved

    def place(self, motion: Array, measures_tilt: bool) -> None:
        """Moves the map onto anchors that give its position and its heading."""
        if self._baseline:
            self._baseline.release()
        self._baseline = self._young_heading = None
        self._observed = np.eye(self._graph.space)
        self._find_open()
        self._tilt_measured |= measures_tilt and not self._graph.planar
        self._move(motion)
        self.is_anchored = self._heading_known = True

    def take_gravity(self, stamp: int) -> None:
        """An IMU has held the tilt of the knot at this stamp. With NO_STAMP, no knot is held so any more."""
        was_levelled, self._upright.levelled_at = self._is_levelled, stamp
        if was_levelled != self._is_levelled:
            self._hold_first_knot()

    def face_east(self, angle: float | None) -> None:
        """Turns a map without fixes by this angle, and leaves its heading to a compass. None holds it again."""
        self.faces_east = angle is not None
        if angle is not None:
            self._carry(_turn_about(self._graph.pose(self._graph.knots[0])[:3], angle))
        self._hold_first_knot()

    def follow(self, motion: Array) -> None:
        """Moves a map that is not localised to where peers have it. The graph learns nothing from that."""
        self._carry(motion)
        if self._prior:
            self._hold_first_knot()

    def steer(self, angle: float) -> None:
        """Turns the heading that is held, to where a compass has it."""
        if self._baseline and (place := self._baseline.place) is not None:
            motion = _turn_about(place, angle)
            self._move(motion)
            self._baseline.follow(motion)

    def check_heading(self) -> None:
        """Call it when the graph has been solved. It notes when the heading has become known."""
        if self._baseline is None and not self._heading_known:
            newest = self._graph.covariance(self._graph.knots[-1])
            self._heading_known = bool(newest[-1, -1] < _KNOWN_HEADING_VARIANCE)

    def align_if_young(self) -> None:
        """After verdicts have changed, a map with few fixes may face the wrong way."""
        if self.is_free and len(latest_at_map(self._graph, _FIXES_TO_ALIGN)) < _FIXES_TO_ALIGN:
            self.align(always=False)

    def align(self, always: bool) -> bool:
        """Moves the map onto the fixes in closed form, since Gauss-Newton cannot turn it far. True if it did."""
        graph, is_held = self._graph, self.holds_heading
        if self.is_anchored or (is_held and not always):
            return False
        latest = latest_at_map(graph, _FIXES_TO_ALIGN)
        fixes = [factor for factor in latest if graph.noise.weight(factor) > 0 and not isinstance(factor, Prior)]
        stays_upright = (self._upright.odometry is not None or self._is_levelled) and not self._tilt_measured
        motion = rigid_fit(graph, fixes, 0, Turn.NONE if is_held else Turn.YAW if stays_upright else Turn.ANY)
        if not always and abs(motion[6]) > np.cos(_LEAST_HALF_TURN):
            return False
        self._move(motion)
        return True

    def state(self) -> GaugeState:
        return GaugeState(self.is_free, self._heading_known, self._observed.copy(), self._tilt_measured)

    def restore(self, state: GaugeState) -> None:
        graph = self._graph
        self.is_free, self._heading_known, self._observed, self._tilt_measured = state
        factors = graph.factors_at(graph.knots[0])
        priors = (one for one in factors if isinstance(one, Prior) and one.kind is PriorKind.GAUGE)
        self._prior, self._is_restored = next((one for one in priors if not one.source), None), True
        graph.set_fixed(graph.knots[0], self._prior is None)
        tilts = (one for one in graph.factors_at(MAP) if isinstance(one, Prior) and one.kind is PriorKind.LEVEL)
        self._upright.levelled_at = max((one.knots[0].stamp for one in tilts if one.second_mount), default=NO_STAMP)
        if self._prior and self.is_free:
            self._find_open()
            self._baseline = self._baseline if self._holds_yaw(self._prior) else None
            if self._baseline:
                self._baseline.resume()
        elif self._prior:
            self.faces_east = not self._holds_yaw(self._prior)

    def _move(self, motion: Array) -> None:
        self._carry(motion)
        self.is_free, self._heading_known, self.faces_east = True, False, False
        self._hold_first_knot()

    def _carry(self, motion: Array) -> None:
        graph = self._graph
        graph.move([*graph.knots, *graph.landmarks(), *graph.places()], motion)
        if self.compass_offsets:
            graph.move(self.compass_offsets, rotation_of(pose_ops.flatten(motion)))

    def _release_heading(self, baseline: Baseline, fix: Observation, is_news: bool) -> bool:
        """If this fix shows the heading, stops holding that and turns the map. True if it did."""
        has_heading = self._measures_heading(fix)
        leg = None if has_heading else baseline.leg_to(fix)
        if not has_heading and leg is None:
            baseline.add(fix)
            return False
        baseline.release()
        self._baseline = None
        if leg and not is_news:
            # `align` cannot find this turn where precise fixes have already drawn the knots against the held heading.
            self._move(_turn_about(fix.measured[:3], leg.turn))
            self._young_heading = YoungHeading(self._trajectory, leg, fix.stamp)
        else:
            self.align(always=True)
        return True

    def _holds_yaw(self, prior: Prior) -> bool:
        vertical = pose_ops.to_fixed_axes(prior.measured, self._graph.dof)[-1]
        return bool(vertical @ prior.information @ vertical > 1 / _TELLING_VARIANCE)

    def _measures_open_position(self, fix: Observation) -> bool:
        if not self._open.any():
            return False
        rows = self._position_rows(fix)
        return bool(np.abs(rows @ self._open).max() > _LEAST_SHARE * np.abs(rows).max() + _ROUNDED_WEIGHT)

    def _measures_heading(self, fix: Observation) -> bool:
        vertical = pose_ops.to_fixed_axes(fix.measured, self._graph.dof)[-1]
        return bool(np.square(fix.whitener @ vertical).sum() > 1 / _TELLING_VARIANCE)

    def _fits_another_heading(self, fix: Observation) -> bool:
        """Whether it is the first to show the heading that has been held, and lies where some heading would put it."""
        if self._baseline is None:
            return False
        leg = self._baseline.leg_to(fix)
        if leg is None and not self._measures_heading(fix):
            return False
        length = float(np.linalg.norm(leg.driven)) if leg else 0.0
        claimed, estimated = self._graph.ends(fix)
        offset = (claimed - estimated)[: self._graph.space]
        distance, swing = float(np.linalg.norm(offset)), 2 * max(length, self._baseline.reach(fix.stamp))
        if distance <= swing:
            return True
        assert fix.innovation is not None
        errors, weights = fix.innovation[:, : self._graph.space]
        return bool(np.sqrt(errors**2 @ weights) * (1 - swing / distance) < _PLAUSIBLE_SIGMAS)

    def _position_rows(self, fix: Observation) -> Array:
        """Its whitener's columns for the position, along the map's axes."""
        return (fix.whitener @ pose_ops.to_fixed_axes(fix.measured, self._graph.dof).T)[:, : self._graph.space]

    def _find_open(self) -> None:
        values, vectors = np.linalg.eigh(self._observed)
        self._open = vectors[:, values < _LEAST_SHARE] @ vectors[:, values < _LEAST_SHARE].T

    def _hold_first_knot(self) -> None:
        """In the directions that nothing else measures."""
        graph, first = self._graph, self._graph.knots[0]
        if self._prior:
            graph.remove(self._prior)
        pose = graph.pose(first)
        axes = pose_ops.to_fixed_axes(pose, graph.dof)
        information = self._open_information() if self.is_free else self._pinned_information()
        self._prior = Prior(second=first, measured=pose, information=axes.T @ information @ axes, kind=PriorKind.GAUGE)
        graph.add(self._prior)
        graph.set_fixed(first, False)

    def _open_information(self) -> Array:
        """Along the map's axes, for a map with fixes."""
        space = self._graph.space
        of_tilt = UPRIGHT_VARIANCE if self._tilt_is_known else self._tilt_variance
        if self._tilt_is_held or (self._baseline and not self._tilt_is_known):
            of_tilt = HELD_VARIANCE
        information = np.diag(self._graph.by_axis(0.0, 1 / of_tilt))
        information[:space, :space] = self._open
        information[-1, -1] = 1 / (HELD_VARIANCE if self._baseline else UNKNOWN_HEADING)
        return information

    def _pinned_information(self) -> Array:
        """The same for a map without fixes, in which an IMU may level the first knot or turn it."""
        variances = self._graph.by_axis(_PINNED_VARIANCE, UPRIGHT_VARIANCE if self._is_levelled else _PINNED_VARIANCE)
        variances[-1] = UNKNOWN_HEADING if self.faces_east else _PINNED_VARIANCE
        return np.diag(1 / variances)


def _turn_about(place: Array, angle: float) -> Array:
    """The motion that turns the map about the vertical through this position."""
    pivot = np.append(place, IDENTITY[3:])
    turned = pose_ops.compose(pivot, pose_ops.exp(np.array([0.0, 0.0, angle])))
    return pose_ops.compose(turned, pose_ops.inverse(pivot))
