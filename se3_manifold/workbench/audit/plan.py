"""Gives each of a bag's streams a role, or a reason for which it is left out."""

from dataclasses import dataclass, field

import numpy as np

from se3_manifold.fusion import roles
from se3_manifold.fusion.config import INITIAL_POSE_SOURCE
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, TF_MSG, Role
from se3_manifold.workbench.audit.drift import SLOWEST_ODOMETRY, is_absolute, is_named_like_a_map, scatters
from se3_manifold.workbench.audit.evidence import FAIR, STRONG, WEAK, Clue
from se3_manifold.workbench.audit.lead import ESTIMATOR_NAME, Lead, is_command
from se3_manifold.workbench.audit.likeness import best_mount, follows, has_same_shape, is_copy
from se3_manifold.workbench.audit.mounts import Mounts
from se3_manifold.workbench.audit.namespaces import TRUTH_NAME
from se3_manifold.workbench.audit.robot import Robot
from se3_manifold.workbench.audit.sightings import judge_sighting, mount_if_camera
from se3_manifold.workbench.audit.tf_owner import distance_from
from se3_manifold.workbench.audit.twists import is_measured, is_own_velocity, is_twist_of
from se3_manifold.workbench.clock_search import Clock
from se3_manifold.workbench.survey import Stream
from se3_manifold.workbench.trace import Trace

_GOAL_PERIOD = 5.0  # Seconds. Goals come no faster than this, and a localiser's fixes seldom come slower.
_NOISE_SIGMAS = 2  # A step between two fixes may be wrong by so many of the standard deviations that they claim.
_COMMAND = 'it has no covariance, and is named like a command. The data cannot tell that from a measurement.'


class LeftOut(Exception):
    """A stream is no source. The text says why."""


@dataclass
class Source:
    """A stream that is used."""

    stream: Stream
    role: Role
    frame: str = ''  # On the robot: what the messages are about, or are seen from.
    clock: Clock = field(default_factory=Clock)
    notes: list[str] = field(default_factory=list)
    other_role: Role | None = None  # What it could have been instead.

    @property
    def trace(self) -> Trace:
        """On the leading odometry's clock."""
        return self.stream.trace.delayed(self.clock.offset)


def why_no_sensor(stream: Stream) -> str:
    """For the two kinds of topic that only a name can tell."""
    if TRUTH_NAME.search(stream.topic):
        return f'it is named like ground truth, which no data tell from a sensor. Try: replay --truth {stream.topic}'
    if stream.topic.rpartition('/')[2] == INITIAL_POSE_SOURCE:
        return 'the node always listens to it.'
    return ''


class Plan:
    """The sources, the lead first, and the streams that are left out."""

    def __init__(self, lead: Lead, topics: list[Stream], mounts: Mounts) -> None:
        self.lead, self.mounts, self.robot = lead, mounts, Robot(lead, topics, mounts)
        self.sources = [Source(lead.stream, roles.ODOMETRY, self.robot.lead_frame, notes=lead.notes)]
        self.left_out: dict[Stream, str] = {}
        self._lead_is_filter = bool(ESTIMATOR_NAME.search(lead.stream.topic))
        others = [one for one in topics if one is not lead.stream]
        if lead.transform and not lead.owns_transform and lead.transform.pose_moves:
            others.append(lead.transform)
        for stream in sorted(others, key=_order):
            try:
                self.sources.append(self._source_of(stream))
            except LeftOut as why:
                self.left_out[stream] = str(why)

    def with_role(self, role: Role) -> list[Source]:
        return [one for one in self.sources if one.role is role]

    def _source_of(self, stream: Stream) -> Source:
        if stream.kind == NAV_SAT_FIX_MSG:
            return self._gnss(stream)
        if stream.is_twist:
            return self._twist(stream)
        if stream.is_closure:
            return self._on_any_mount(Source(stream, roles.LOOP_CLOSURE, stream.frame_id))
        if self.mounts.joints_between(self.robot.base, stream.frame_id):
            return self._on_any_mount(self._landmark(stream))
        if self.robot.carries(stream.frame_id) or self._is_from_unmounted_camera(stream):
            return self._landmark(stream)
        return self._poses(stream)

    def _on_any_mount(self, source: Source) -> Source:
        """For a fix, closure or sighting, whose mount the node looks up at each stamp."""
        joints = self.mounts.joints_between(self.robot.base, source.frame)
        if unheard := [one for one in joints if one.topic != self.mounts.tf_topic]:
            raise LeftOut(f'its frame {source.frame!r} moves by {unheard[0].name}, and the node follows only /tf.')
        if joints:
            source.notes.append(f'Its frame moves on the robot, by {joints[0].name}. The node follows that.')
        else:
            self._placed(source.frame)
        return source

    def _is_of_world(self, frame: str) -> bool:
        """Whether poses of the robot are given in it. A frame that nothing else mentions has only its name."""
        if not frame or self.robot.carries(frame):
            return False
        worlds = [one.stream.frame_id for one in self.sources if not one.stream.is_twist and not one.stream.datum]
        return is_named_like_a_map(frame) or any(self.mounts.frames.connected(frame, one) for one in worlds)

    def _placed(self, frame: str) -> str:
        if frame:
            if joints := self.mounts.joints_between(self.robot.base, frame):
                raise LeftOut(
                    f'its frame {frame!r} moves on the robot, by {joints[0].name}. An odometry needs a fixed mount. If'
                    ' it is absolute, add it with `role: pose`.'
                )
            self.mounts.assume(self.robot.base, frame)
        return frame

    def _gnss(self, stream: Stream) -> Source:
        frame, notes = stream.frame_id, []
        if self._is_of_world(frame):
            notes.append(f'WARNING: {frame!r} is no frame on the robot. Set `frame` to that of the antenna.')
            frame = self.robot.base
        source = self._on_any_mount(Source(stream, roles.GNSS, frame, notes=notes))
        source.clock = self.robot.clock_of(stream, frame)
        for other in self.with_role(roles.GNSS):
            _refuse_copy(source, other)
        return source

    def _twist(self, stream: Stream) -> Source:
        frame, clock = stream.frame_id, self.robot.clock_of(stream, stream.frame_id)
        sensor = self.robot.trace(frame).delayed(-clock.offset)
        decision = is_measured(stream, sensor)
        if not decision.is_yes:
            raise LeftOut(f'it is taken for a command, because {decision.reason}.')
        for other in self.with_role(roles.ODOMETRY):
            if is_twist_of(stream, other.stream):
                raise LeftOut(f'it repeats the twist of {other.stream.name}, which would count twice.')
        if self._lead_is_filter:
            raise LeftOut(f'the filter behind {self.lead.stream.name} probably uses it, so it would count twice.')
        is_of_world = self._is_of_world(frame)
        if is_of_world or is_own_velocity(stream, sensor) is False:
            cure = (
                '' if is_of_world or self.robot.carries(frame) else ' If that is turned, send its mount on /tf_static.'
            )
            raise LeftOut(f"it is not the robot's velocity along the axes of a frame {frame!r} on the robot.{cure}")
        note = f'It is taken for a measurement and not a command, because {decision.reason}. It is integrated.'
        return Source(stream, roles.ODOMETRY, self._placed(frame), clock, [note])

    def _is_from_unmounted_camera(self, stream: Stream) -> bool:
        is_of_robot = bool(stream.child_frame) and self.robot.carries(stream.child_frame)
        return not is_of_robot and mount_if_camera(stream, self.robot, self.mounts)

    def _landmark(self, stream: Stream) -> Source:
        is_still, clock = judge_sighting(stream, self.robot, self.mounts)
        if is_still is False:
            raise LeftOut(
                f'it is seen from {stream.frame_id!r} on the robot, but does not stand still as a landmark does.'
            )
        if is_still is None and is_command(stream):
            raise LeftOut(_COMMAND)
        note = (
            'It stands still in the world while the robot moves, so it is a landmark.'
            if is_still
            else 'It is seen from the robot, and taken for a landmark. The bag does not show whether it stands still.'
        )
        return Source(stream, roles.LANDMARK, stream.frame_id, clock, [note])

    # Poses of the robot: another odometry, or fixes.

    def _poses(self, stream: Stream) -> Source:
        self._refuse_rival_of_transform(stream)
        if is_command(stream):
            raise LeftOut(_COMMAND)
        if not stream.trace.extent and follows(stream.trace, self.robot.trace()) is False:
            raise LeftOut('its pose never changes while the robot moves, so it is a placeholder.')
        source = self._with_frame_and_clock(stream)
        odometry, fixes = self.robot.trace(source.frame), self._sure_fixes()
        decision = is_absolute(
            stream,
            odometry.delayed(-source.clock.offset),
            fixes and fixes.delayed(-source.clock.offset),
            self._structure(stream),
        )
        source.role, source.other_role = (roles.POSE, roles.ODOMETRY)[:: 1 if decision.is_yes else -1]
        source.notes.insert(0, f'It {"is absolute" if decision.is_yes else "drifts"}, because {decision.reason}.')
        self._check_motion(source, odometry)
        self._refuse_double_count(source)
        if source.role.ties_to_map:
            self._refuse_second_map(stream)
        self._placed(source.frame)
        return source

    def _refuse_rival_of_transform(self, stream: Stream) -> None:
        transform = self.lead.transform
        if not transform or stream is transform:
            return
        distance = distance_from(transform, stream, self.mounts.frames)
        if (
            self.lead.owns_transform
            and distance is not None
            and (not distance or stream.frame_id == transform.frame_id)
        ):
            self._lead_is_filter |= bool(distance)
            raise LeftOut(
                f'{self.lead.stream.topic} is what {transform.topic} has for {transform.frame_id} ->'
                f' {transform.child_frame}, and this is {f"{distance:.1f} m from it" if distance else "the same"}.'
                ' The node behind that transform probably uses this already, so it would count twice.'
            )

    def _with_frame_and_clock(self, stream: Stream) -> Source:
        robot, frame = self.robot, stream.child_frame
        source = Source(stream, roles.POSE, frame, robot.clock_of(stream, frame))
        if not frame:
            best = best_mount(source.trace, robot.trace(), self.mounts.around(robot.base), robot.base)
            if best != robot.base:
                source.frame, source.clock = best, robot.clock_of(stream, best)
                source.notes.append(f'The messages name no frame. Their motion fits {best!r} better than the base.')
            else:
                source.notes.append(
                    'The messages name no frame, so they are taken to be of the base. If not, set `frame`.'
                )
        return source

    def _sure_fixes(self) -> Trace | None:
        sure = [one for one in self.sources if one.role.ties_to_map and (one.stream.datum or scatters(one.stream))]
        return sure[0].trace if sure else None

    def _structure(self, stream: Stream) -> Clue | None:
        frames, lead_frame = self.mounts.frames, self.lead.stream.frame_id
        if stream.frame_id == lead_frame:
            return Clue(-WEAK, "it is in the odometry's own frame")
        for one in self.mounts.moving:
            if frames.connected(one.frame_id, stream.frame_id) and frames.connected(one.child, lead_frame):
                return Clue(FAIR, f'{one.name} corrects the odometry into its frame')
        return None

    def _check_motion(self, source: Source, odometry: Trace) -> None:
        stream = source.stream
        variances = stream.variances[:, :2].sum(axis=1)
        has_covariance = bool(variances.any())
        is_sparse = stream.period > _GOAL_PERIOD or len(stream.trace) < 2
        if is_sparse and not has_covariance and not has_same_shape(source.trace, odometry):
            raise LeftOut("it has no covariance, and its few poses do not lie along the robot's path. Are they goals?")
        is_sure_fix = has_covariance and source.role.ties_to_map
        noise = _NOISE_SIGMAS * float(np.sqrt(np.nan_to_num(np.median(variances)).clip(0))) if is_sure_fix else 0.0
        if not source.clock.is_unknown and follows(source.trace, odometry, noise) is False:
            fault = f'it does not cover the distances that {self.lead.stream.name} does.'
            if not is_sure_fix:
                raise LeftOut(f'{fault} It may be of another body, or have another scale, as a single camera has.')
            source.notes.append(f'WARNING: {fault}')

    def _refuse_double_count(self, source: Source) -> None:
        for other in self.sources:
            if not other.role.is_relative and other.role.is_motion == source.role.is_motion:
                _refuse_copy(source, other)
        stream = source.stream
        if ESTIMATOR_NAME.search(stream.topic) and stream.period <= SLOWEST_ODOMETRY and not scatters(stream):
            raise LeftOut(
                "it is smooth, and named like another estimator's output, which would count its inputs twice. The data"
                ' cannot tell that from a sensor.'
            )

    def _refuse_second_map(self, stream: Stream) -> None:
        if not stream.frame_id:
            raise LeftOut('it looks absolute, but does not name its frame.')
        for other in self.with_role(roles.POSE)[:1]:
            if not self.mounts.frames.connected(other.stream.frame_id, stream.frame_id):
                raise LeftOut(
                    f'it looks absolute, but its frame {stream.frame_id!r} has no static transform to'
                    f' {other.stream.frame_id!r}, the frame of {other.stream.name}.'
                )


def _refuse_copy(source: Source, other: Source) -> None:
    if is_copy(source.trace, other.trace):
        raise LeftOut(f'it has even the noise of {other.stream.name}, so the same measurements would count twice.')


def _order(stream: Stream) -> tuple[int, bool, bool, float]:
    """Each stream is compared with those before it, so the surest fixes come first, and bare twists last."""
    if stream.kind == NAV_SAT_FIX_MSG or stream.is_twist or stream.is_closure:
        return (2 if stream.is_twist else 0), bool(ESTIMATOR_NAME.search(stream.topic)), False, 0.0
    sureness = min(is_absolute(stream).weight, STRONG)
    return 1, stream.kind == TF_MSG, bool(ESTIMATOR_NAME.search(stream.topic)), -sureness
