"""Says why a bag has no odometry: what is wrong with each topic that looked usable."""

from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, TF_MSG
from se3_manifold.io.bags import Bag
from se3_manifold.workbench.audit.drift import is_absolute
from se3_manifold.workbench.audit.lead import is_command
from se3_manifold.workbench.audit.plan import why_no_sensor
from se3_manifold.workbench.audit.robot_transform import why_not_the_robot
from se3_manifold.workbench.audit.twists import is_measured
from se3_manifold.workbench.survey import KINDS, Stream, Survey

_UNSTAMPED = 'its type has no stamp. Publish it as {}Stamped.'
_NEAR_MISSES = {
    'geometry_msgs/Twist': _UNSTAMPED.format('Twist') + ' That is, if it is a measurement and not a command.',
    'geometry_msgs/TwistWithCovariance': _UNSTAMPED.format('TwistWithCovariance'),
    'geometry_msgs/Pose': _UNSTAMPED.format('Pose'),
    'geometry_msgs/Pose2D': _UNSTAMPED.format('Pose'),
    'geometry_msgs/PoseWithCovariance': _UNSTAMPED.format('PoseWithCovariance'),
    'geometry_msgs/TransformStamped': 'a lone transform is not read. Publish it as a TFMessage or a PoseStamped.',
    'nav_msgs/Path': 'a path is not read. Publish each new pose as a PoseStamped.',
    'sensor_msgs/Imu': 'an IMU alone does not give the distance that the robot covers.',
}
_MOST_TRANSFORMS = 10


def refusal(bag: Bag, found: Survey) -> str:
    """One line."""
    transforms = sorted((one for one in found.streams if one.kind == TF_MSG), key=lambda one: -one.trace.extent)
    faults = {one.name: _why_not_odometry(one) for one in found.streams if one.kind != TF_MSG}
    faults |= {one.name: why_not_the_robot(one) for one in transforms[:_MOST_TRANSFORMS]} | found.unusable
    for name, topic in bag.topics.items():
        kind, _, encoding = topic.kind.partition(' in ')
        if encoding and kind in KINDS:
            faults[name] = f'its messages are in {encoding}. Only CDR and the encoding of ROS 1 can be read.'
        elif kind in _NEAR_MISSES and topic.messages:
            faults[name] = _NEAR_MISSES[kind]
    parts = [f'{name}: {fault}' for name, fault in sorted(faults.items())]
    return ' '.join(
        ' '.join([f'{bag.path}: nothing in it is usable as odometry.', *parts, *bag.warnings, bag.contents()]).split()
    )


def _why_not_odometry(stream: Stream) -> str:
    if why := why_no_sensor(stream):
        return why
    if stream.kind == NAV_SAT_FIX_MSG:
        return 'GNSS corrects an odometry, but cannot stand in for one.'
    if stream.is_closure:
        return 'loop closures correct an odometry, but cannot stand in for one.'
    if len(stream.trace) < 3:
        faults = ''.join(f', and {count} {fault}' for fault, count in stream.faults.items())
        return f'its {stream.count} messages give a pose at only {len(stream.trace)} stamp(s){faults}.'
    if stream.is_twist:
        return f'it is taken for a command, because {is_measured(stream, None).reason}.'
    if is_command(stream):
        return 'it has no covariance, and is named like a command.'
    if (decision := is_absolute(stream)).is_yes:
        return f'it looks like fixes or sightings, at {1 / stream.period:.2g} Hz, because {decision.reason}.'
    return f'it is seen from {stream.frame_id!r}, which is on the robot.'
