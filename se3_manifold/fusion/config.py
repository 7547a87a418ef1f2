"""The configuration. The node's parameters, their checks and their table in the docs all come from here."""

import difflib
import math
import re
from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, TypeVar

from se3_manifold.errors import InputError

AXES = ('x', 'y', 'z', 'roll', 'pitch', 'yaw')
ODOMETRY = 'nav_msgs/Odometry'
POSE_WITH_COVARIANCE = 'geometry_msgs/PoseWithCovarianceStamped'
POSE = 'geometry_msgs/PoseStamped'
NAV_SAT_FIX = 'sensor_msgs/NavSatFix'
TF = 'tf2_msgs/TFMessage'

# For each role: its messages, the default first, and its default stddev.
ROLES = {
    'odometry': ((ODOMETRY, POSE_WITH_COVARIANCE, POSE, TF), (0.05, 0.05, 0.05, 0.02, 0.02, 0.02)),
    'pose': ((POSE_WITH_COVARIANCE, ODOMETRY, POSE, TF), (0.1, 0.1, 0.1, 0.05, 0.05, 0.05)),
    'loop_closure': ((POSE_WITH_COVARIANCE, ODOMETRY, POSE, TF), (0.05, 0.05, 0.05, 0.02, 0.02, 0.02)),
    'landmark': ((POSE_WITH_COVARIANCE, ODOMETRY, POSE, TF), (0.05, 0.05, 0.05, 0.05, 0.05, 0.05)),
    'gnss': ((NAV_SAT_FIX,), (2.0, 2.0, 5.0, 0.0, 0.0, 0.0)),
}
ROS_PARAMETERS = ('use_sim_time', 'qos_overrides', 'start_type_description_service')
_TOPIC = re.compile(r'(/|~/)?[A-Za-z_]\w*(/[A-Za-z_]\w*)*', re.ASCII)
C = TypeVar('C')


def _key(doc: str, default: Any = MISSING, **rules: Any) -> Any:
    """`rules`: `low` and `high` bound numbers, `count` makes a list, `of` a section, `each` a map of sections."""
    if 'each' in rules:
        return field(default_factory=dict, metadata={'doc': doc, **rules})
    return field(default=default, metadata={'doc': doc, **rules})


def _set(config: Any, **values: Any) -> None:
    for name, value in values.items():
        object.__setattr__(config, name, value)


def _message_name(name: str) -> str:
    return name.replace('/msg/', '/')


@dataclass(frozen=True)
class SourceConfig:
    role: str = _key('`odometry`, `pose`, `loop_closure`, `landmark` or `gnss`.')
    topic: str = _key("Relative to the node's namespace. Empty: the source's name.", '')
    message: str = _key(
        f"`{ODOMETRY}`, `{POSE_WITH_COVARIANCE}`, `{POSE}`, `{NAV_SAT_FIX}` or `{TF}`. Empty: the role's own.", ''
    )
    child: str = _key('For a TFMessage: a glob of the child frames to take. Empty: `frame`, else the base.', '')
    frame: str = _key('The frame on the robot that the message is about. Empty: the one it names, else the base.', '')
    use: str = _key('The axes to believe, as one string.', ' '.join(AXES))
    time_offset: float = _key('Seconds added to its stamps.', 0.0, low=-4e9, high=4e9)
    correlation_time: float = _key(
        "Seconds over which a fix's error persists. At 0, `auto` finds it.", 0.0, low=0, high=1e9
    )
    level: bool = _key("This odometry's roll and pitch are tied to gravity, and do not drift.", False)
    covariance: str = _key('`auto`, `message`, `twist`, `accumulated`, `step` or `model`.', 'auto')
    stddev: tuple[float, ...] = _key(
        "The noise of `model`, and of messages that give none. Odometry: a step's variance is `stddev`² × (metres + "
        "radians). Other roles: per message. Empty: the role's own.", (), count=6, low=0, high=1e9,
    )  # fmt: skip

    def __post_init__(self) -> None:
        if self.role not in ROLES:
            raise InputError(f'role: {self.role!r} is none of {", ".join(ROLES)}.')
        messages, stddev = ROLES[self.role]
        _set(self, message=_message_name(self.message) or messages[0], stddev=self.stddev or stddev)
        _set(self, frame=self.frame.lstrip('/'), child=self.child.lstrip('/'), use=self.use.replace(',', ' '))
        if self.message not in messages:
            raise InputError(f'message: the role {self.role} takes {" or ".join(messages)}, not {self.message!r}.')
        modes = (
            ('auto', 'twist', 'accumulated', 'step', 'model')
            if self.role == 'odometry'
            else ('auto', 'message', 'model')
        )
        if self.covariance not in modes:
            raise InputError(f'covariance: the role {self.role} takes {", ".join(modes)}, not {self.covariance!r}.')
        if not self.use.split() or not set(self.use.split()) <= set(AXES):
            raise InputError(f'use: expected some of "{" ".join(AXES)}" in one string, not {self.use!r}.')
        if self.level and self.role != 'odometry':
            raise InputError('level: only odometry can be level.')
        if self.correlation_time and self.role == 'odometry':
            raise InputError('correlation_time: it is for fixes, not for odometry.')
        if self.message == TF and self.role in ('landmark', 'loop_closure') and not self.child:
            raise InputError('child: say which frames of the TFMessage to take, such as "tag36h11:*".')

    @property
    def used_axes(self) -> list[bool]:
        return [axis in self.use.split() for axis in AXES]


@dataclass(frozen=True)
class SensorConfig:
    parent: str = _key('The frame that it is mounted on. Empty: the base.', '')
    xyz: tuple[float, ...] = _key(
        'Its position in metres. Empty: the mount is read from `/tf_static`.', (), count=3, low=-1e9, high=1e9
    )
    rpy: tuple[float, ...] = _key('Its roll, pitch and yaw in radians. Needs `xyz`.', (), count=3, low=-1e3, high=1e3)
    stddev: tuple[float, ...] = _key(
        "The mount's uncertainty, along and about the parent's axes.", (), count=6, low=0, high=1e6
    )

    def __post_init__(self) -> None:
        _set(self, parent=self.parent.lstrip('/'))
        if self.rpy and not self.xyz:
            raise InputError('rpy: it needs xyz too. Without either, the mount is read from /tf_static.')


@dataclass(frozen=True)
class DatumConfig:
    latitude: float = _key('Degrees north, WGS 84.', low=-90, high=90)
    longitude: float = _key('Degrees east.', low=-360, high=360)
    altitude: float = _key('Metres above the ellipsoid.', 0.0, low=-1e5, high=1e7)
    yaw: float = _key("Radians from east to the map's x axis, anticlockwise.", 0.0)


@dataclass(frozen=True)
class FusionConfig:
    two_d_mode: bool = _key('An SE(2) graph: z, roll and pitch are 0, as are their covariances.', False)
    map_frame: str = _key('The frame of the fused pose.', 'map')
    odom_frame: str = _key('The frame that drifts.', 'odom')
    base_frame: str = _key("The robot's frame.", 'base_link')
    publish_tf: bool = _key('Send map → odom.', True)
    publish_odom_tf: bool = _key('Also send odom → base, for drivers that do not.', False)
    transform_tolerance: float = _key('Seconds by which map → odom is dated ahead.', 0.1, low=0, high=3600)
    reject_outliers: bool = _key('Test closures, fixes and landmarks before using them.', True)
    max_poses: int = _key(
        'Beyond it, the graph is thinned. Many laps of a small area are thinned sooner, to keep updates fast.',
        20000,
        low=20,
        high=10_000_000,
    )
    state_file: str = _key('An SQLite file that carries the map over a crash or restart. `replay` ignores it.', '')
    sources: Mapping[str, SourceConfig] = _key(
        'The inputs, by name. None: `odom` and `loop_closure`.', each=SourceConfig
    )
    datum: DatumConfig | None = _key("The map's origin on the Earth. None: the first GNSS fix.", None, of=DatumConfig)
    sensors: Mapping[str, SensorConfig] = _key('Mounts, by frame.', each=SensorConfig)

    def __post_init__(self) -> None:
        frames = {name: getattr(self, name).lstrip('/') for name in ('map_frame', 'odom_frame', 'base_frame')}
        if len(set(frames.values()) - {''}) < 3:
            raise InputError(f'map_frame, odom_frame and base_frame must be three different names, not {frames}.')
        sources = self.sources or {'odom': SourceConfig('odometry'), 'loop_closure': SourceConfig('loop_closure')}
        _set(self, sources=dict(sorted(sources.items())), **frames)
        for name, source in sources.items():
            _set(source, topic=source.topic or name)
        if not any(source.role == 'odometry' for source in sources.values()):
            raise InputError('sources: none has the role odometry, and at least one must.')
        check_mounts(self.sensors, self.base_frame)


@dataclass(frozen=True)
class TransformerConfig:
    frame: str = _key('The frame whose pose arrives. Empty: the one that the message names, else `base_link`.', '')
    target_frame: str = _key("The frame to give the pose in. Empty: the message's own.", '')
    target_child_frame: str = _key('The frame to give the pose of. Empty: `frame`.', '')
    message: str = _key(f'The type of `in` and `out`: also `{ODOMETRY}` or `{POSE}`.', POSE_WITH_COVARIANCE)
    sensors: Mapping[str, SensorConfig] = _key('Mounts, by frame, as for `pose_graph`.', each=SensorConfig)

    def __post_init__(self) -> None:
        _set(self, message=_message_name(self.message))
        _set(
            self, **{name: getattr(self, name).lstrip('/') for name in ('frame', 'target_frame', 'target_child_frame')}
        )
        if self.message not in (POSE_WITH_COVARIANCE, ODOMETRY, POSE):
            raise InputError(f'message: expected {POSE_WITH_COVARIANCE}, {ODOMETRY} or {POSE}, not {self.message!r}.')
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


def from_parameters(kind: type[C], parameters: Mapping[str, Any]) -> C:
    """Build a configuration from nested or dotted parameters, less those that belong to ROS itself."""
    tree: dict[str, Any] = {}
    for name, value in _flattened(parameters, ''):
        *path, leaf = name.split('.')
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
    if type(value) not in (int, float) or abs(value) > 1e300 or math.isnan(value):
        raise InputError(f'{path}: expected a finite number, not {value!r}.')
    if not rules.get('low', -math.inf) <= value <= rules.get('high', math.inf):
        raise InputError(f'{path}: {value} is outside {rules["low"]:g} to {rules["high"]:g}.')
    return float(value)
