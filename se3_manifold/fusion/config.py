"""The configuration. The node's parameters, their checks and their table in the docs all come from here."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, replace
from typing import Any, TypeVar

from se3_manifold.errors import InputError
from se3_manifold.fusion import roles
from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.fusion.roles import ODOMETRY_MSG, POSE_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG, Role

AXES = ('x', 'y', 'z', 'roll', 'pitch', 'yaw')
INITIAL_POSE_SOURCE = 'initialpose'  # The source, and the topic, that every node has.
DEFAULT_CLOSURE_SOURCE = 'loop_closure'  # It is there without being asked for, so its absence is no fault.
ROS_PARAMETERS = ('use_sim_time', 'qos_overrides', 'start_type_description_service')
_TIME_JUMP_CHOICES = ('auto', 'reset', 'continue')
_TOPIC = re.compile(r'(/|~/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*', re.ASCII)
# A robot's name becomes part of a topic's, so each of its parts must be a ROS token.
_ROBOT_NAME = re.compile(r'(?!.*__)[A-Za-z_]\w*(/[A-Za-z_]\w*)*', re.ASCII)
_LONGEST_ROBOT_NAME = 64  # Characters. ROS limits a whole topic's name to about 250.
_BASE_STATION_NAME = 'base_station'  # Of one that has neither a name nor a namespace.
BY_ROLE = -1.0  # A default that depends on the role. No file can give it, since it is out of range.
_LARGEST_NUMBER = 1e300  # Beyond it, a whole number would overflow a float.
MAX_LANDMARKS = 10_000  # It bounds memory against a `child` that matches ever new names.
_SURVEY_STDDEV = (0.01, 0.01, 0.01, 0.02, 0.02, 0.02)  # Metres and radians: a laser rangefinder, and a spirit level.
C = TypeVar('C')


def _key(doc: str, default: Any = MISSING, **rules: Any) -> Any:
    """A parameter. Among the `rules`, `low` and `high` bound a number, and `count` makes it a list of so many.

    `of` makes it a section with the keys of another class, and `each` makes it such a section for each name.
    """
    if 'each' in rules:
        return field(default_factory=dict, metadata={'doc': doc, **rules})
    return field(default=default, metadata={'doc': doc, **rules})


def _set(config: Any, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(config, name, value)


def _message_name(name: str) -> str:
    return name.replace('/msg/', '/')


def _one_of(names: Iterable[str]) -> str:
    *others, last = (f'`{name}`' for name in names)
    return f'{", ".join(others)} or {last}'


@dataclass(frozen=True)
class SourceConfig:
    """One input, under `sources.<name>`."""

    role: Role = _key(f'What its messages mean: {_one_of(roles.CONFIGURABLE_ROLES)}.')
    topic: str = _key("The topic, relative to the node's namespace. By default it is the source's name.", '')
    message: str = _key('The message type. Each role has a default, and the last table lists what it takes.', '')
    child: str = _key(
        'For a TFMessage, a glob of the child frames to take. By default it is `frame`, or else the base.', ''
    )
    frame: str = _key(
        "The frame on the robot that the message is about. By default it is the message's own, or else the base.", ''
    )
    use: str = _key('The axes to believe, as one string.', ' '.join(AXES))
    time_offset: float = _key('Seconds that are added to its stamps.', 0.0, low=-4e9, high=4e9)
    correlation_time: float = _key(
        "Seconds for which a fix's error persists. At 0, `covariance: auto` finds it.", 0.0, low=0, high=1e9
    )
    level: bool = _key("Whether this odometry's roll and pitch are tied to gravity, and so do not drift.", False)
    heading: bool = _key(
        "Whether this IMU's yaw is measured from east, up to an offset that motion reveals: a compass, or two"
        ' antennas.',
        False,
    )
    covariance: str = _key(
        'Where its noise comes from: `auto`, `message`, `twist`, `accumulated`, `step` or `model`.', 'auto'
    )
    stddev: tuple[float, ...] = _key(
        'Six standard deviations, for `covariance: model` and for messages without a covariance.',
        (), count=6, low=0, high=1e9,
    )  # fmt: skip
    readmit_after: float = _key(
        'Seconds for which a source that has jumped must agree with itself before it is believed over the rest. By'
        ' default it is 30 for `gnss`, and otherwise 5.',
        BY_ROLE, low=0, high=1e9,
    )  # fmt: skip
    enabled: bool = _key('Whether its messages are used. It can be set while the node runs.', True)

    def __post_init__(self) -> None:
        role, messages, modes = self.role, self.role.messages, self.role.covariance_modes
        _set(self, message=_message_name(self.message) or messages[0], stddev=self.stddev or role.stddev)
        _set(self, frame=self.frame.lstrip('/'), child=self.child.lstrip('/'), use=self.use.replace(',', ' '))
        if self.readmit_after == BY_ROLE:
            _set(self, readmit_after=role.readmit_after)
        if self.message not in messages:
            raise InputError(f'message: the role {role} takes {" or ".join(messages)}, not {self.message!r}.')
        if self.covariance not in modes:
            raise InputError(f'covariance: the role {role} takes {", ".join(modes)}, not {self.covariance!r}.')
        if not self.use.split() or not set(self.use.split()) <= set(AXES):
            raise InputError(f'use: expected some of "{" ".join(AXES)}" in one string, not {self.use!r}.')
        if self.level and not role.is_odometry:
            raise InputError('level: only odometry can be level.')
        if self.heading and not role.is_gyro:
            raise InputError('heading: it is for the role imu.')
        if role.is_gyro and not any(self.used_axes[3:]):
            raise InputError('use: an IMU measures only roll, pitch and yaw, so name at least one of them.')
        if self.correlation_time and role.is_motion:
            raise InputError('correlation_time: it is for fixes, not for odometry or an IMU.')
        if self.message == TF_MSG and role.is_relative and not self.child:
            raise InputError('child: say which frames of the TFMessage to take, such as "tag36h11:*".')

    @property
    def used_axes(self) -> list[bool]:
        return [axis in self.use.split() for axis in AXES]

    @property
    def has_modelled_noise(self) -> bool:
        """Whether an odometry's noise comes from `stddev` at the start, before `auto` has seen a message."""
        return self.covariance in ('auto', 'model')


@dataclass(frozen=True)
class SensorConfig:
    """One sensor's mount, under `sensors.<frame>`."""

    parent: str = _key('The frame that the sensor is mounted on. By default it is the base.', '')
    xyz: tuple[float, ...] = _key(
        'Its position in metres. Without it, the mount is read from `/tf_static` or `/tf`.',
        (),
        count=3,
        low=-1e9,
        high=1e9,
    )
    rpy: tuple[float, ...] = _key(
        'Its roll, pitch and yaw in radians. It needs `xyz`.', (), count=3, low=-1e3, high=1e3
    )
    stddev: tuple[float, ...] = _key(
        "The mount's standard deviations, along and about the parent's axes.", (), count=6, low=0, high=1e6
    )

    def __post_init__(self) -> None:
        _set(self, parent=self.parent.lstrip('/'))
        if self.rpy and not self.xyz:
            raise InputError('rpy: it needs xyz too. Without either, the mount is read from TF.')


@dataclass(frozen=True)
class LandmarkConfig:
    """One surveyed landmark, under `landmarks.<name>`."""

    xyz: tuple[float, ...] = _key(
        'Its position in the map, in metres. Without it, its pose is read from `/tf_static`.',
        (), count=3, low=-1e9, high=1e9,
    )  # fmt: skip
    rpy: tuple[float, ...] = _key(
        "The roll, pitch and yaw of the detector's frame for it, in radians. Without it, only `xyz` is used.",
        (), count=3, low=-1e3, high=1e3,
    )  # fmt: skip
    stddev: tuple[float, ...] = _key(
        "Its standard deviations, along and about the map's axes. From 100 on, an axis is not used.",
        _SURVEY_STDDEV, count=6, low=0, high=1e9,
    )  # fmt: skip

    def __post_init__(self) -> None:
        _set(self, stddev=self.stddev or _SURVEY_STDDEV)
        if self.rpy and not self.xyz:
            raise InputError('rpy: it needs xyz too. Without either, the pose is read from /tf_static.')
        if max(self.stddev[:2]) ** 2 >= UNUSED_VARIANCE:
            raise InputError('stddev: a surveyed landmark needs x and y, so theirs must be below 100.')


@dataclass(frozen=True)
class DatumConfig:
    """The map's origin on the Earth, under `datum`."""

    latitude: float = _key('Degrees north, WGS 84.', low=-90, high=90)
    longitude: float = _key('Degrees east.', low=-360, high=360)
    altitude: float = _key('Metres above the ellipsoid.', 0.0, low=-1e5, high=1e7)
    yaw: float = _key("Radians from east to the map's x axis, anticlockwise.", 0.0)


@dataclass(frozen=True)
class FleetConfig:
    """This node's part in a fleet, under `fleet`."""

    topic: str = _key('The topic on which the nodes of a fleet talk, such as `/fleet`. Empty means no fleet.', '')
    name: str = _key("This robot's name in the fleet. By default it is the node's namespace.", '')
    base_station: bool = _key("Whether this node ignores `sources`, and only holds and draws the fleet's map.", False)

    def __post_init__(self) -> None:
        _set(self, name=self.name.strip('/'))
        if self.topic and not is_topic_name(self.topic):
            raise InputError(f'topic: {self.topic!r} is no name for a ROS topic. Use one such as /fleet.')
        if self.name and not is_robot_name(self.name):
            raise InputError(
                f'name: {self.name!r} must be fit for a ROS namespace, such as r2, and have at most'
                f' {_LONGEST_ROBOT_NAME} characters.'
            )
        if self.base_station and not self.topic:
            raise InputError('base_station: it needs `fleet.topic`, on which it hears the robots.')


@dataclass(frozen=True)
class FusionConfig:
    """The parameters of `pose_graph`, and of `replay`."""

    two_d_mode: bool = _key('Whether the robot stays in a plane. Then z, roll, pitch and their variances are 0.', False)
    map_frame: str = _key('The frame of the fused pose.', 'map')
    odom_frame: str = _key("The odometry's frame, which drifts.", 'odom')
    base_frame: str = _key("The robot's frame.", 'base_link')
    publish_tf: bool = _key('Whether to publish map → odom.', True)
    publish_odom_tf: bool = _key('Whether to publish odom → base too, for a driver that does not.', False)
    transform_tolerance: float = _key('Seconds by which map → odom is dated ahead.', 0.1, low=0, high=3600)
    reject_outliers: bool = _key('Whether to test closures, fixes and sightings before using them.', True)
    max_position_stddev: float = _key(
        'Metres of uncertainty in the position, beyond which health is not `ok`.', 10.0, low=0, high=1e9
    )
    max_heading_stddev: float = _key('The same for the heading, in radians.', 0.5, low=0, high=1e9)
    max_poses: int = _key(
        'The most poses that the graph holds. Beyond it, old ones are thinned out.',
        20000,
        low=20,
        high=10_000_000,
    )
    state_file: str = _key('An SQLite file that carries the map over a crash or restart. `replay` ignores it.', '')
    map_file: str = _key('A state file to localise in. It is never written, so any number of robots can share it.', '')
    keep_history: float = _key(
        'Days of odometry to keep on disk, or 0 for all. `replay` ignores it.', 0.0, low=0, high=36_500
    )
    on_time_jump: str = _key(
        'What happens when time goes back: `reset` starts a new map, and `continue` keeps it. `auto` resets under'
        ' `use_sim_time` and in `replay`, and otherwise continues.',
        'auto',
    )
    sources: Mapping[str, SourceConfig] = _key(
        'The inputs, by name. By default they are `odom` and `loop_closure`.', each=SourceConfig
    )
    datum: DatumConfig | None = _key(
        "The map's origin on the Earth. By default it is the first GNSS fix.", None, of=DatumConfig
    )
    sensors: Mapping[str, SensorConfig] = _key("The sensors' mounts, by frame.", each=SensorConfig)
    landmarks: Mapping[str, LandmarkConfig] = _key(
        'The landmarks whose places in the map are known, by name.', each=LandmarkConfig
    )
    fleet: FleetConfig = _key('Sharing one map with other robots.', None, of=FleetConfig)

    def __post_init__(self) -> None:
        frames = {name: getattr(self, name).lstrip('/') for name in ('map_frame', 'odom_frame', 'base_frame')}
        if len(set(frames.values()) - {''}) < 3:
            raise InputError(f'map_frame, odom_frame and base_frame must be three different names, not {frames}.')
        if self.on_time_jump not in _TIME_JUMP_CHOICES:
            raise InputError(f'on_time_jump: {self.on_time_jump!r} is none of {", ".join(_TIME_JUMP_CHOICES)}.')
        sources = self.sources or {
            'odom': SourceConfig(roles.ODOMETRY),
            DEFAULT_CLOSURE_SOURCE: SourceConfig(roles.LOOP_CLOSURE),
        }
        _set(self, sources=dict(sorted(sources.items())), fleet=self.fleet or FleetConfig(), **frames)
        for name, source in sources.items():
            _set(source, topic=source.topic or name)
        if not any(source.role.is_odometry for source in sources.values()):
            raise InputError('sources: none has the role odometry, and at least one must.')
        check_mounts(self.sensors, self.base_frame)
        if len(self.landmarks) > MAX_LANDMARKS:
            raise InputError(f'landmarks: there are {len(self.landmarks)}, and the limit is {MAX_LANDMARKS}.')
        if self.landmarks and not any(source.role is roles.LANDMARK for source in sources.values()):
            raise InputError('landmarks: no source has the role landmark, so the robot could never see one.')
        if self.landmarks and self.awaits_datum and not self.map_file:
            raise InputError('landmarks: GNSS would start a map of its own. Set the `datum` of the surveyed one.')

    def in_namespace(self, namespace: str) -> 'FusionConfig':
        """With the name in the fleet filled in, if there is a fleet."""
        fleet = self.fleet
        if not fleet.topic or fleet.name:
            return self
        if not (name := namespace.strip('/') or _BASE_STATION_NAME * fleet.base_station):
            raise InputError('fleet.name: each robot of a fleet needs one. Set it, or start the node in a namespace.')
        return replace(self, fleet=replace(fleet, name=name))

    @property
    def all_sources(self) -> dict[str, SourceConfig]:
        """The configured ones, and `initialpose` unless one of those has its name."""
        initial = SourceConfig(roles.INITIAL_POSE, INITIAL_POSE_SOURCE, covariance='message')
        return {INITIAL_POSE_SOURCE: initial, **self.sources}

    @property
    def odometries(self) -> list[str]:
        return [name for name, source in self.sources.items() if source.role.is_odometry]

    @property
    def imus(self) -> list[str]:
        return [name for name, source in self.sources.items() if source.role.is_gyro]

    @property
    def motion_sources(self) -> list[str]:
        return self.odometries + self.imus

    @property
    def fix_sources(self) -> list[str]:
        """If there are any, the robot is not localised until one of them has spoken."""
        return [name for name, source in self.sources.items() if source.role.ties_to_map]

    @property
    def has_known_places(self) -> bool:
        """If so, the robot is not localised until it has seen one of them, or has had a fix."""
        return bool(self.map_file or self.landmarks)

    @property
    def awaits_datum(self) -> bool:
        """Whether the first GNSS fix is to be the map's origin."""
        return self.datum is None and any(source.role is roles.GNSS for source in self.sources.values())


@dataclass(frozen=True)
class TransformerConfig:
    """The parameters of `pose_transformer`."""

    frame: str = _key("The frame whose pose arrives. By default it is the message's own, or else `base_link`.", '')
    target_frame: str = _key("The frame to give the pose in. By default it is the message's `frame_id`.", '')
    target_child_frame: str = _key('The frame to give the pose of. By default it is `frame`.', '')
    message: str = _key(
        f'The type of `in` and `out`. It may also be `{ODOMETRY_MSG}` or `{POSE_MSG}`.', POSE_WITH_COVARIANCE_MSG
    )
    sensors: Mapping[str, SensorConfig] = _key("The sensors' mounts, by frame, as for `pose_graph`.", each=SensorConfig)

    def __post_init__(self) -> None:
        _set(self, message=_message_name(self.message))
        _set(
            self, **{name: getattr(self, name).lstrip('/') for name in ('frame', 'target_frame', 'target_child_frame')}
        )
        if self.message not in (POSE_WITH_COVARIANCE_MSG, ODOMETRY_MSG, POSE_MSG):
            raise InputError(
                f'message: expected {POSE_WITH_COVARIANCE_MSG}, {ODOMETRY_MSG} or {POSE_MSG}, not {self.message!r}.'
            )
        check_mounts(self.sensors, 'base_link')


def check_mounts(sensors: Mapping[str, SensorConfig], base: str) -> None:
    for start in sensors:
        seen, frame = set(), start
        while frame in sensors and sensors[frame].xyz:
            if frame in seen:
                raise InputError(f'sensors.{start}.parent: the parents form a loop through {frame!r}.')
            seen.add(frame)
            frame = sensors[frame].parent or base


def is_topic_name(name: str) -> bool:
    return bool(_TOPIC.fullmatch(name))


def is_robot_name(name: str) -> bool:
    return len(name) <= _LONGEST_ROBOT_NAME and bool(_ROBOT_NAME.fullmatch(name))


def from_parameters(kind: type[C], parameters: Mapping[str, Any]) -> C:
    """Build a configuration from nested or dotted parameters, less those that belong to ROS itself."""
    tree: dict[str, Any] = {}
    for name, value in _flattened(parameters, ''):
        *path, leaf = name.split('.')
        if path[:1] == ['landmarks'] and len(path) > 2:  # A landmark's name is a frame's, and may hold dots.
            path[1:] = ['.'.join(path[1:])]
        if (path or [leaf])[0] in ROS_PARAMETERS:
            continue
        branch = tree
        for part in path:
            branch = branch.setdefault(part, {})
            if not isinstance(branch, dict):
                raise InputError(f'{name}: {part} is given both as a value and as a section.')
        branch[leaf] = value
    return _build(kind, tree, '')


def _flattened(mapping: Mapping[str, Any], prefix: str) -> list[tuple[str, Any]]:
    flat = []
    for name, value in mapping.items():
        flat += _flattened(value, f'{prefix}{name}.') if isinstance(value, Mapping) else [(f'{prefix}{name}', value)]
    return flat


def _build(kind: Any, values: Any, path: str) -> Any:
    if not isinstance(values, dict):
        raise InputError(f'{path[:-1]}: expected a section of keys, not {values!r}.')
    known = {item.name: item for item in fields(kind)}
    for name in values.keys() - known.keys():
        close = difflib.get_close_matches(name, known, 1)
        hint = f'Did you mean {close[0]}?' if close else f'The keys here are {", ".join(known)}.'
        raise InputError(f'{path}{name}: unknown key. {hint}')
    for name, item in known.items():
        if item.default is MISSING and item.default_factory is MISSING and values.get(name) is None:
            raise InputError(f'{path}{name}: this key is required.')
    given = {name: _value(known[name], value, f'{path}{name}') for name, value in values.items() if value is not None}
    try:
        return kind(**given)
    except InputError as error:
        raise InputError(f'{path}{error}') from None


def _value(item: 'Field[Any]', value: Any, path: str) -> Any:
    rules = item.metadata
    if 'of' in rules:
        return _build(rules['of'], value, f'{path}.')
    if 'each' in rules:
        if not isinstance(value, dict):
            raise InputError(f'{path}: expected a section with an entry for each name, not {value!r}.')
        return {name.lstrip('/'): _build(rules['each'], entry, f'{path}.{name}.') for name, entry in value.items()}
    if 'count' in rules:
        if not isinstance(value, (list, tuple)) or len(value) not in (0, rules['count']):
            raise InputError(f'{path}: expected a list of {rules["count"]} numbers, not {value!r}.')
        return tuple(_number(entry, rules, path) for entry in value)
    if item.type is Role:
        if not isinstance(value, str) or value not in roles.CONFIGURABLE_ROLES:
            raise InputError(f'{path}: {value!r} is none of {", ".join(roles.CONFIGURABLE_ROLES)}.')
        return roles.CONFIGURABLE_ROLES[value]
    if item.type is float:
        return _number(value, rules, path)
    if item.type is int and _number(value, rules, path).is_integer():
        return int(value)
    if item.name == 'use' and value is True:
        return 'y'  # ROS reads a lone y as a boolean.
    if type(value) is not item.type:
        wanted = {bool: 'true or false', str: 'one string', int: 'a whole number'}[item.type]  # type: ignore[index]
        raise InputError(f'{path}: expected {wanted}, not {value!r}.')
    return value


def _number(value: Any, rules: Mapping[str, Any], path: str) -> float:
    if type(value) not in (int, float) or abs(value) > _LARGEST_NUMBER or math.isnan(value):
        raise InputError(f'{path}: expected a finite number, not {value!r}.')
    if not rules.get('low', -math.inf) <= value <= rules.get('high', math.inf):
        raise InputError(f'{path}: {value} is outside {rules["low"]:g} to {rules["high"]:g}.')
    return float(value)
