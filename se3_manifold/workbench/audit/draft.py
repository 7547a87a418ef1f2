"""Turns a plan into the values and the comments of a configuration file."""

import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from se3_manifold.errors import InputError
from se3_manifold.fusion import roles
from se3_manifold.fusion.config import AXES, INITIAL_POSE_SOURCE
from se3_manifold.fusion.readings import OTHER_CLOCK, SECOND
from se3_manifold.fusion.roles import TF_MSG
from se3_manifold.io.bags import Bag
from se3_manifold.io.config_text import comment, config_text, section
from se3_manifold.workbench.audit.datum import datum_of
from se3_manifold.workbench.audit.imus import ImuOffer, offers_of, try_out
from se3_manifold.workbench.audit.lead import choose_lead
from se3_manifold.workbench.audit.mounts import Mounts
from se3_manifold.workbench.audit.namespaces import Layout
from se3_manifold.workbench.audit.notes import measured_axes, notes_on
from se3_manifold.workbench.audit.plan import Plan, Source, why_no_sensor
from se3_manifold.workbench.audit.refusal import refusal
from se3_manifold.workbench.audit.sightings import literal, tag_offers
from se3_manifold.workbench.audit.upright import is_planar, is_upright, upright_ancestor
from se3_manifold.workbench.survey import Survey
from se3_manifold.workbench.trace import Trace

_SOURCE_DEPTH = 3  # Of a source's name in the file.


@dataclass
class Draft:
    """A configuration file. Each comment is filed under the dotted name of the value that it explains."""

    title: str
    header: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)
    comments: dict[str, list[str]] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)  # By topic.
    offers: dict[str, tuple[str, dict[str, Any]]] = field(default_factory=dict)  # Sources as comments, with a note.

    def text(self) -> str:
        """`sources` is written last, so that an offer below it becomes one of them when it is uncommented."""
        footer = []
        for topic, why in sorted(self.left_out.items()):
            footer += comment(f'Left out {topic}: {why}', _SOURCE_DEPTH)
        for name, (note, source) in self.offers.items():
            footer += comment(note, _SOURCE_DEPTH)
            footer += [f'{"  " * _SOURCE_DEPTH}# {line}' for line in section({name: source}, {}, 0)]
        values = dict(sorted(self.values.items(), key=lambda item: item[0] == 'sources'))
        return config_text([self.title, *self.header], values, self.comments, footer)


def draft_of(bag: Bag, found: Survey, layout: Layout) -> Draft:
    mounts, topics = Mounts(found), [one for one in found.streams if one.kind != TF_MSG]
    no_sensors = {one.topic: why for one in topics if (why := why_no_sensor(one))}
    topics = [one for one in topics if one.topic not in no_sensors]
    if not (lead := choose_lead(topics, mounts)):
        raise InputError(refusal(bag, found))
    plan = Plan(lead, topics, mounts)
    imus = offers_of([one for one in found.imus if one.topic not in layout.of_other_robots], plan)
    draft = _Drafter(plan, layout).draft(bag, imus)
    draft.left_out |= found.unusable | no_sensors
    return draft


class _Drafter:
    """Fills in one draft."""

    def __init__(self, plan: Plan, layout: Layout) -> None:
        self._plan, self._layout, self._robot, self._mounts = plan, layout, plan.robot, plan.mounts
        self._draft = Draft('')

    def draft(self, bag: Bag, imus: list[ImuOffer]) -> Draft:
        draft, plan, base = self._draft, self._plan, self._robot.base
        draft.title = f'Configuration for {bag.path.name}, for `se3-manifold replay --config` and for pose_graph_node.'
        self._add_mode()
        self._add_world_frames()
        self._set('base_frame', base, self._robot.base_note)
        self._add_datum()
        frames = [*(one.frame for one in plan.sources), *(one.stream.frame_id for one in imus if not one.why_not)]
        sensors = self._mounts.sensors(base, [frame for frame in frames if frame])
        # A dot in a key would start a section, so such a frame cannot be given under `sensors`.
        unwritable = {name for name in sensors if '.' in name}
        for name in sorted(sensors.keys() - unwritable):
            sensor, note = sensors[name]
            draft.values.setdefault('sensors', {})[name] = {key: one for key, one in asdict(sensor).items() if one}
            draft.comments[f'sensors.{name}'] = [note]
        draft.values['sources'] = {}
        for source in plan.sources:
            self._add_source(source, is_placed=not unwritable & {*self._mounts.chain(source.frame)})
        for imu in imus:
            self._add_imu(imu, bag, is_placed=not unwritable & {*self._mounts.chain(imu.stream.frame_id)})
        self._add_offers(set(sensors))
        draft.left_out = {stream.name: why for stream, why in plan.left_out.items()}
        draft.header = [*self._layout.advice(bag), *(f'WARNING: {text}' for text in bag.warnings), *self._header()]
        return draft

    def _set(self, key: str, value: Any, note: str = '') -> None:
        self._draft.values[key] = value
        self._draft.comments[key] = [note] if note else []

    def _add_mode(self) -> None:
        plan, frames, base = self._plan, self._mounts.frames, self._robot.base

        def of_base(source: Source) -> Trace:
            return source.stream.trace.of_frame(frames.find(source.frame or base, base).pose)

        leaving = [one for one in plan.with_role(roles.ODOMETRY) if not is_planar(of_base(one))]
        note = f'The odometry {"leaves" if leaving else "stays in"} the plane.'
        tilted = [
            one
            for one in plan.with_role(roles.POSE)
            if one.stream.trace.has_rotation and not is_upright(of_base(one), one.stream.frame_id, self._mounts)
        ]
        if tilted and not leaving:
            note += f' But the base is not upright in the poses of {tilted[0].stream.name}. Is their `frame` right?'
        self._set('two_d_mode', not leaving and not tilted, note)

    def _add_world_frames(self) -> None:
        plan, mounts, base = self._plan, self._mounts, self._robot.base
        on_tf = plan.lead.transform if plan.lead.owns_transform else None
        reported = '' if plan.lead.stream.is_twist else (on_tf or plan.lead.stream).frame_id
        odom = reported if on_tf or not reported else upright_ancestor(reported, mounts)
        fixes = [upright_ancestor(one.stream.frame_id, mounts) for one in plan.with_role(roles.POSE)]
        above = [
            one.frame_id
            for one in mounts.moving
            if on_tf and one.child == odom and not self._robot.carries(one.frame_id)
        ]
        taken = ('', base, odom if on_tf and not fixes else '')
        map_frame = next(name for name in (*fixes, *above, 'map', 'world', 'earth') if name not in taken)
        note = f"The odometry's own frame {reported!r} is not upright, and this one is." if odom != reported else ''
        if odom in ('', base, map_frame):
            odom, note = next(name for name in ('odom', 'odom_local', 'odom_') if name not in (base, map_frame)), ''
        self._set('map_frame', map_frame)
        self._set('odom_frame', odom, note)

    def _add_datum(self) -> None:
        """GNSS and pose fixes each define a map, and the datum makes the two one."""
        receivers, fixes = self._plan.with_role(roles.GNSS), self._plan.with_role(roles.POSE)
        if not receivers or not fixes:
            return
        gnss, fix, frames, base = receivers[0], fixes[0], self._mounts.frames, self._robot.base
        in_map = fix.trace.seen_from(frames.find(self._draft.values['map_frame'], fix.stream.frame_id).pose)
        if in_map.has_rotation and self._robot.carries(gnss.frame or base):
            in_map = in_map.of_frame(frames.find(fix.frame or base, gnss.frame or base).pose)
        if gnss.stream.datum and (datum := datum_of(in_map, gnss.trace, gnss.stream.datum)):
            self._set('datum', asdict(datum), f'It is fitted so that {gnss.stream.name} agrees with {fix.stream.name}.')
        else:
            gnss.notes.append(
                f'WARNING: the bag does not show where on the Earth the map of {fix.stream.name} lies. Give `datum`, or'
                ' the two will contradict each other.'
            )

    def _add_source(self, source: Source, is_placed: bool) -> None:
        stream, role, draft, lead = source.stream, source.role, self._draft, self._robot.lead
        topic = self._layout.relative(stream.topic)
        name = self._new_name(topic.strip('/') if stream.kind != TF_MSG else 'odom' if role.is_motion else 'pose')
        values: dict[str, Any] = {'topic': topic, 'role': role.name}
        draft.values['sources'][name] = values
        robot = self._robot.trace().delayed(-source.clock.offset)
        lateness = stream.delay - source.clock.offset - lead.delay
        notes = draft.comments[f'sources.{name}'] = [*notes_on(stream, role, robot, lateness), *source.notes]
        if stream.kind != role.messages[0]:
            values['message'] = stream.kind
        if stream.kind == TF_MSG:
            values['child'] = literal(stream.child)
        if not is_placed:
            values['frame'] = self._robot.base
            notes.append(
                f'WARNING: {source.frame!r} is taken to be at the base. Send it on /tf_static, and delete `frame`.'
            )
        elif not role.is_relative and source.frame not in ('', stream.body_frame or self._robot.base):
            values['frame'] = source.frame
        elif role is roles.LOOP_CLOSURE and self._mounts.is_on_tf(self._robot.base, source.frame):
            values['frame'] = stream.child_frame or source.frame
            draft.comments[f'sources.{name}.frame'] = ['With this, its mount is followed on /tf from the start.']
        if (axes := measured_axes(stream, role, robot)).use != AXES:
            values['use'], draft.comments[f'sources.{name}.use'] = ' '.join(axes.use), [axes.note]
        if source.clock.offset:
            values['time_offset'] = round(source.clock.offset, 3)
            draft.comments[f'sources.{name}.time_offset'] = [
                f'{source.clock.in_words(lead.name)} `calibrate` refines it.'
            ]
        elif not source.clock.is_sure:
            draft.comments[f'sources.{name}.topic'] = [source.clock.in_words(lead.name)]
        notes += self._other_role(source)

    def _add_imu(self, imu: ImuOffer, bag: Bag, is_placed: bool) -> None:
        """One with faults is a source all the same, since the engine believes only what is sound of it."""
        draft, topic = self._draft, self._layout.relative(imu.stream.topic)
        imu.values = {'topic': topic, **imu.values, **({} if is_placed else {'frame': self._robot.base})}
        name = self._new_name(topic.strip('/'))
        if imu.why_not:
            draft.offers[name] = f'{imu.stream.topic} is an IMU. {imu.why_not} To use it, uncomment this:', imu.values
        else:
            try_out(imu, bag, self._layout.namespace, draft.values)
            draft.values['sources'][name], draft.comments[f'sources.{name}'] = imu.values, imu.notes

    def _other_role(self, source: Source) -> Iterator[str]:
        role, stream = source.other_role, source.stream
        if role and role.is_motion:
            yield f'If it does drift, set `role: {role}` and `message: {stream.kind}`.'
        elif role and not stream.is_integrated and stream.frame_id not in ('', self._draft.values['odom_frame']):
            yield f'If it is absolute, set `role: {role}`, `message: {stream.kind}` and `map_frame: {stream.frame_id}`.'

    def _new_name(self, wanted: str) -> str:
        name = re.sub(r'\W', '_', wanted)
        while name in self._draft.values['sources'] or name in self._draft.offers or name == INITIAL_POSE_SOURCE:
            name += '_'
        return name

    def _add_offers(self, written: set[str]) -> None:
        mounts, used = self._mounts, {one.stream.child for one in self._plan.sources}
        unused = [one for one in mounts.moving if one.child not in used]
        for number, offer in enumerate(tag_offers(unused, self._robot, mounts)):
            source = {'topic': self._layout.relative(offer.topic), 'role': roles.LANDMARK.name}
            source |= {'message': TF_MSG, 'child': offer.pattern}
            timing = {'time_offset': round(offer.clock.offset, 3)} if offer.clock.offset else {}
            notes = [offer.note, offer.clock.in_words(self._robot.lead.name)]
            for name, (sensor, _) in mounts.sensors(self._robot.base, [offer.camera]).items():
                if name not in written:
                    notes.append(
                        f'They need the mount of {name!r} under `sensors`, which seems to be `parent: {sensor.parent}`,'
                        f' `xyz: {list(sensor.xyz)}` and `rpy: {list(sensor.rpy)}`.'
                    )
            note = ' '.join([*filter(None, notes), 'If they never move, uncomment this:'])
            self._draft.offers[self._new_name(f'tags{number or ""}')] = note, {**source, **timing}

    def _header(self) -> Iterator[str]:
        lead, mounts, odom = self._plan.lead, self._mounts, self._draft.values['odom_frame']
        if abs(lead.stream.delay) > OTHER_CLOCK / SECOND:
            yield (
                f'WARNING: the stamps are on another clock than the recorder was, {lead.stream.delay:.0f} s behind it.'
                ' The node then needs use_sim_time.'
            )
        if mounts.frames.parent(odom) or any(one.child == odom for one in mounts.moving):
            yield (
                f'WARNING: another node already publishes the transform to {odom}. Turn that off (AMCL: tf_broadcast:'
                ' false), or set publish_tf: false.'
            )
        if lead.transform and not lead.owns_transform:
            fault = 'is absolute' if lead.transform.pose_moves else 'never moves'
            yield f'WARNING: {lead.transform.name} {fault}. Turn that off, and set publish_odom_tf: true.'
