"""`init`: works out a configuration from a bag, and names what is wrong with its data."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion import roles
from se3_manifold.fusion.config import AXES
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.readings import OTHER_CLOCK, SECOND, UNUSED_VARIANCE
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG, Role
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.bags import Bag
from se3_manifold.io.config_text import comment, config_text, section
from se3_manifold.workbench.playback import Progress
from se3_manifold.workbench.survey import Stream, survey
from se3_manifold.workbench.tf_owner import distance_from, transform_of

_TRUTH = re.compile(r'truth|(^|[/_])(gt|p3d)($|[/_])', re.IGNORECASE)
_ESTIMATOR = re.compile(r'filtered|fused|[eu]kf|odometry/(gps|global|local)|/sensors/.*/pose$', re.IGNORECASE)
_COMMAND = re.compile(r'goal|initialpose|setpoint|target|cmd|command|waypoint|clicked', re.IGNORECASE)
_MAP_FRAMES = ('map', 'world', 'earth', 'utm')
_TAG = re.compile(r'tag|aruco|marker|fiducial|\d+h\d+', re.IGNORECASE)
_OTHER_CLOCK = OTHER_CLOCK / SECOND  # Seconds.


def audit(path: str | Path, progress: Progress = lambda done, total: None) -> str:
    with Bag(path) as bag:
        streams, frames = survey(bag, progress)
        plan = _Plan(streams, frames)
        if not plan.odometries:
            raise InputError(f'{path}: nothing in it is usable as odometry. {bag.contents()}')
        return plan.text(Path(path).name, bag)


def _is_closure(stream: Stream) -> bool:
    return sum('@' in reading.frame_id for reading in stream.sample) > len(stream.sample) / 2


class _Plan:
    """Which of a bag's streams become sources, and in which roles."""

    def __init__(self, streams: list[Stream], frames: Frames) -> None:
        self._frames, self._transforms = frames, [stream for stream in streams if stream.kind == TF_MSG]
        self._left_out: dict[str, str] = {}
        topics = []
        for stream in (stream for stream in streams if stream.kind != TF_MSG):
            if _TRUTH.search(stream.topic):
                self._left_out[stream.topic] = f'it looks like ground truth. Try: replay --truth {stream.topic}'
            elif _COMMAND.search(stream.topic):
                self._left_out[stream.topic] = 'it looks like a command, not a measurement.'
            else:
                topics.append(stream)
        raw = [stream for stream in topics if not _ESTIMATOR.search(stream.topic)]
        self.odometries = self._find_odometries(raw) or self._find_odometries(topics)[:1] or self._odometry_on_tf()
        replaced = self._follow_tf(topics) if self.odometries else []
        for stream in topics:
            if stream not in raw and stream not in self.odometries + replaced:
                self._left_out[stream.topic] = (
                    "it looks like another estimator's output, which would count its inputs twice."
                )
        self._others = [stream for stream in raw if stream not in self.odometries + replaced]

    def _find_odometries(self, streams: list[Stream]) -> list[Stream]:
        """Odometry messages outside the map, and dense poses in a frame of their own."""
        dense = [one for one in streams if one.kind != NAV_SAT_FIX_MSG and len(one.sample) > 2 and not _is_closure(one)]
        stated = [one for one in dense if one.kind == ODOMETRY_MSG and one.frame_id != 'map']
        robot = {one.child_frame or 'base_link' for one in stated} or {'base_link'}
        found = stated + [
            one
            for one in dense
            if one.kind != ODOMETRY_MSG
            and one.period < 0.55
            and not self._on_map(one.frame_id)
            and not re.search('camera|optical|base', one.frame_id)
            and not any(self._frames.connected(frame, one.frame_id) for frame in robot)
        ]
        if not found and not self._odometry_on_tf():
            found = [one for one in dense if one.kind == ODOMETRY_MSG][:1]
        return sorted(
            found, key=lambda one: (one.frame_id != 'odom', not one.child_frame.startswith('base'), one.topic)
        )

    def _follow_tf(self, topics: list[Stream]) -> list[Stream]:
        """If a filter owns the first odometry's transform, its output replaces that one. Returns those left out."""
        frames, lead = self._frames, self.odometries[0]
        transform = transform_of(lead, self._transforms, frames)
        if transform is None or not distance_from(transform, lead, frames):
            return []
        others = (one for one in topics if one.kind != NAV_SAT_FIX_MSG and one is not lead)
        owners = [one for one in others if distance_from(transform, one, frames) == 0]
        owner = min(owners, key=lambda one: one.kind != ODOMETRY_MSG, default=transform)
        replaced = [one for one in (*self.odometries, *owners) if one.frame_id == lead.frame_id and one is not owner]
        for stream in replaced:
            distance = distance_from(transform, stream, frames)
            self._left_out[stream.topic] = (
                f'{owner.topic} is what {transform.topic} has for {transform.frame_id} -> {transform.child}'
                + (f', and this is {distance:.1f} m from it.' if distance else '.')
                + ' The filter behind that transform probably uses this already, so it would count twice.'
            )
        self.odometries = [owner, *(one for one in self.odometries if one is not owner and one not in replaced)]
        return replaced

    def _on_map(self, frame: str) -> bool:
        return any(self._frames.connected(name, frame) for name in _MAP_FRAMES)

    def _odometry_on_tf(self) -> list[Stream]:
        found = [
            one
            for one in self._transforms
            if 'odom' in one.frame_id and 'odom' not in one.child and len(one.sample) > 2
        ]
        return sorted(found, key=lambda one: -one.count)[:1]

    def text(self, name: str, bag: Bag) -> str:
        lead = self.odometries[0]
        self._base = self._base_frame(lead)
        odom = lead.frame_id if lead.frame_id not in ('', self._base, 'map') else 'odom'
        candidates: list[tuple[Stream, Role | None]] = [(stream, roles.ODOMETRY) for stream in self.odometries] + [
            (stream, self._role(stream, odom)) for stream in self._others
        ]
        fixed = Counter(stream.frame_id for stream, role in candidates if role is roles.POSE)
        self._map = 'map' if not fixed or 'map' in fixed else fixed.most_common(1)[0][0]
        sources: dict[str, Any] = {}
        comments: dict[str, list[str]] = {}
        for stream, role in candidates:
            if not role or (role is roles.POSE and not self._frames.connected(self._map, stream.frame_id)):
                self._left_out[stream.topic] = (
                    f'its frame {stream.frame_id!r} has no static transform to the map or to the robot.'
                )
                continue
            key = re.sub(r'\W', '_', stream.topic.strip('/') if stream.kind != TF_MSG else 'odom')
            while key in sources:
                key += '_'
            sources[key], comments[f'sources.{key}'] = self._source(stream, role, lead)
        planar = all(self._is_planar(stream) for stream in self.odometries)
        comments['two_d_mode'] = [f'The odometry {"stays in" if planar else "leaves"} the plane.']
        values = {
            'two_d_mode': planar,
            'map_frame': self._map,
            'odom_frame': odom,
            'base_frame': self._base,
            'sources': sources,
        }
        header = [f'Configuration for {name}, for `se3-manifold replay --config` and for pose_graph_node.']
        header += [f'WARNING: {text}' for text in bag.warnings]
        if abs(lead.delay) > _OTHER_CLOCK:
            header.append(
                f'WARNING: the stamps are on another clock than the recorder was, {lead.delay:.0f} s behind it. The'
                ' node then needs use_sim_time.'
            )
        if any(one.child == odom for one in self._transforms):
            header.append(
                f'WARNING: another node already publishes the transform to {odom}. Turn that off (AMCL: tf_broadcast:'
                ' false), or set publish_tf: false.'
            )
        if any(topic.kind == 'sensor_msgs/Imu' for topic in bag.topics.values()):
            header.append(
                'IMU messages are not fused here. To use them, put a filter in front and feed its odometry in.'
            )
        footer = [
            line for topic, why in sorted(self._left_out.items()) for line in comment(f'Left out {topic}: {why}', 3)
        ]
        return config_text(header, values, comments, footer + self._tag_offers(odom))

    def _base_frame(self, lead: Stream) -> str:
        child = lead.child_frame or 'base_link'
        if child.startswith('base') or '/base' in child:
            return child
        return next((name for name in ('base_link', 'base_footprint') if self._frames.connected(name, child)), child)

    def _role(self, stream: Stream, odom: str) -> Role | None:
        if stream.kind == NAV_SAT_FIX_MSG:
            return roles.GNSS
        if _is_closure(stream):
            return roles.LOOP_CLOSURE
        if self._frames.connected(self._base, stream.frame_id) or re.search('camera|optical', stream.frame_id):
            return roles.LANDMARK
        return roles.POSE if stream.frame_id not in ('', odom) else None

    def _is_planar(self, stream: Stream) -> bool:
        poses = SE3._of(stream.poses())
        if self._frames.connected(self._base, stream.child_frame or self._base):
            poses = poses @ SE3._of(self._frames.find(stream.child_frame or self._base, self._base).pose)
        motion = (poses[0].inverse() @ poses).as_ypr()
        return bool(
            np.abs(motion[:, 2]).max() < 0.02 + 2e-3 * np.ptp(motion[:, :2]) and np.abs(motion[:, 4:]).max() < 0.03
        )

    def _source(self, stream: Stream, role: Role, lead: Stream) -> tuple[dict[str, Any], list[str]]:
        values: dict[str, Any] = {'topic': stream.topic, 'role': role.name}
        if stream.kind != role.messages[0]:
            values['message'] = stream.kind
        if stream.kind == TF_MSG:
            values['child'] = re.sub(r'([*?[])', r'[\1]', stream.child)
        rate = f' at {1 / stream.period:.3g} Hz' if stream.period else ''
        notes = [f'{stream.count} messages{rate}, in {stream.frame_id!r}. {_covariance_note(stream, role)}']
        frame = stream.child_frame if role in (roles.ODOMETRY, roles.POSE) else stream.frame_id
        if frame and not self._frames.connected(self._base, frame):
            if role is roles.LOOP_CLOSURE:
                return values, [
                    *notes,
                    (
                        f'WARNING: no transform from {self._base} to {frame!r}. Give it under `sensors`, or these are'
                        ' dropped.'
                    ),
                ]
            values['frame'] = self._base
            notes.append(
                f'WARNING: no transform from {self._base} to {frame!r}, so it is taken to be at the base. Give its'
                ' mount under `sensors`.'
            )
        elif role is roles.POSE and not frame and (sensor := self._likely_frame(stream, lead)):
            values['frame'] = sensor
            notes.append(
                f"The messages name no frame, and their motion fits that of {sensor!r} better than the base's."
            )
        elif role.is_motion and not frame and stream.kind != POSE_WITH_COVARIANCE_MSG and stream is not lead:
            notes.append(
                'WARNING: the messages name no frame, so they are taken to be about the base. Set `frame` if they are'
                ' not.'
            )
        apart = stream.delay - lead.delay
        if abs(apart) > _OTHER_CLOCK and stream.sample[0].stamp and role is not roles.LOOP_CLOSURE:
            values['time_offset'] = round(apart, 3)
            notes.append(
                f'WARNING: its stamps are on another clock than those of {lead.topic}. This offset assumes equal'
                ' delays; `calibrate` refines it.'
            )
        elif apart > 0.5:
            notes.append(f'It has a delay of {apart:.2f} s. Each message acts at its own stamp, so that does no harm.')
        return values, notes + _fault_notes(stream, role, lead)

    def _likely_frame(self, stream: Stream, lead: Stream) -> str:
        """A fix does not say which frame it is of. Its motion does: compare that with each static frame's."""
        if not self._frames.connected(self._base, lead.child_frame or self._base) or len(stream.sample) < 5:
            return ''
        times = np.array([reading.stamp for reading in lead.sample])
        fixes = [one for one in stream.sample[:: len(stream.sample) // 300 + 1] if times[0] < one.stamp < times[-1]]
        if len(fixes) < 5:
            return ''
        stamps = np.array([one.stamp for one in fixes])
        after = np.searchsorted(times, stamps).clip(1, len(times) - 1)
        before, later = (SE3._of(np.array([lead.sample[k].pose() for k in side])) for side in (after - 1, after))
        share = (stamps - times[after - 1]) / np.maximum(times[after] - times[after - 1], 1)
        odometry, measured = (
            before.plus(share.clip(0, 1)[:, None] * later.minus(before)),
            SE3._of(np.array([one.pose() for one in fixes])),
        )

        def misfit(frame: str) -> float:
            sensor = odometry @ SE3._of(self._frames.find(lead.child_frame or self._base, frame).pose)
            difference = (measured[:-1].inverse() @ measured[1:]).minus(sensor[:-1].inverse() @ sensor[1:])
            return float(np.median(np.linalg.norm(difference, axis=1)))

        mounted = [frame for frame in self._frames.names() if self._frames.connected(self._base, frame)][:200]
        best = min([self._base, *mounted], key=misfit)
        return best if misfit(best) < 0.6 * misfit(self._base) else ''

    def _tag_offers(self, odom: str) -> list[str]:
        patterns = {
            (one.topic, re.sub(r'\d+$', '*', one.child))
            for one in self._transforms
            if one not in self.odometries
            and one.child not in (odom, self._base)
            and (_TAG.search(one.child) or re.search('camera|optical', one.frame_id))
        }
        lines = []
        for number, (topic, pattern) in enumerate(sorted(patterns)[:10]):
            offer = {f'tags{number or ""}': {'topic': topic, 'role': 'landmark', 'message': TF_MSG, 'child': pattern}}
            lines += comment(f'The transforms to {pattern!r} may be tags. If those never move, uncomment this:', 3)
            lines += [f'      # {line}' for line in section(offer, {}, 0)]
        return lines


def _covariance_note(stream: Stream, role: Role) -> str:
    if role.is_motion:
        return f'`covariance: auto` will choose `{stream.chooser.mode}`, because {stream.chooser.reason}.'
    variances = np.array([reading.covariance[::7] for reading in stream.sample])
    if not variances.any():
        return 'Its covariance is all zero, so the default `stddev` stands in and is corrected from the data.'
    return f'Its covariance is {"constant" if (variances == variances[0]).all() else "filled in for each message"}.'


def _fault_notes(stream: Stream, role: Role, lead: Stream) -> list[str]:
    notes = [
        f'WARNING: {count} of its messages {fault}.'
        for fault, count in stream.faults.items()
        if role.is_motion or 'reset' not in fault
    ]
    variances = np.array([np.maximum(one.covariance[::7], one.twist_covariance[::7]) for one in stream.sample])
    if marked := [
        axis for axis, share in zip(AXES, np.mean(variances >= UNUSED_VARIANCE, axis=0), strict=True) if share > 0.5
    ]:
        notes.append(f'A sentinel covariance marks {", ".join(marked)} as unused. Those axes are not believed.')
    if np.isnan(variances).any():
        notes.append('WARNING: some covariances hold NaN. `stddev` stands in for those.')
    if role.is_periodic:
        if stream.period and stream.longest_gap > max(5 * stream.period, 0.5):
            notes.append(f'WARNING: it has gaps, the longest of {stream.longest_gap:.1f} s.')
        if abs(stream.delay - lead.delay) < _OTHER_CLOCK and lead.last - stream.last > 5 * SECOND * max(
            stream.period, 1
        ):
            notes.append(
                f'WARNING: it falls silent {(lead.last - stream.last) / SECOND:.0f} s before {lead.topic} does.'
            )
    return notes
