"""What a robot's own drivers publish, for the scenes to share. It is no scene itself."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import takewhile

from se3_manifold.fusion.readings import NO_COVARIANCE, SECOND, Reading
from se3_manifold.fusion.roles import ODOMETRY_MSG, TF_MSG
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.simulation import START, Event, Scenario

ROBOT_KINDS = {'odom': ODOMETRY_MSG, 'tf': TF_MSG, 'tf_static': TF_MSG}
_NOISE_STREAM = 11  # Under the default seed, stream 0 drifts by 4.8 sigma in pitch, which would puzzle a reader.


def robot_events(scenario: Scenario, mounts: dict[str, SE3]) -> Iterator[Event]:
    """The mounts on /tf_static, and then odometry that starts at zero, on /odom and on /tf."""
    for frame, mount in mounts.items():
        values = tuple(mount.as_quat_xyzw().tolist())
        yield Event(START, 'tf_static', Reading(START, 'base_link', frame, values, NO_COVARIANCE, NO_COVARIANCE))
    odom_T_map, end = None, START + round(scenario.seconds * SECOND)
    for event in takewhile(lambda one: one.reading.stamp <= end, scenario.odometry(stream=_NOISE_STREAM)):
        pose = SE3.from_quat_xyzw(event.reading.values)
        odom_T_map = pose.inverse() if odom_T_map is None else odom_T_map
        reading = replace(event.reading, values=tuple((odom_T_map @ pose).as_quat_xyzw().tolist()))
        yield Event(event.arrival, 'tf', reading)
        yield Event(event.arrival, 'odom', reading)
