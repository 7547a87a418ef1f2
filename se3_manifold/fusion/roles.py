"""What each kind of source means to the engine. Other modules ask a role for a property, never for its name."""

from dataclasses import dataclass

ODOMETRY_MSG = 'nav_msgs/Odometry'
POSE_WITH_COVARIANCE_MSG = 'geometry_msgs/PoseWithCovarianceStamped'
POSE_MSG = 'geometry_msgs/PoseStamped'
NAV_SAT_FIX_MSG = 'sensor_msgs/NavSatFix'
IMU_MSG = 'sensor_msgs/Imu'
TF_MSG = 'tf2_msgs/TFMessage'
TWIST_WITH_COVARIANCE_MSG = 'geometry_msgs/TwistWithCovarianceStamped'
TWIST_MSG = 'geometry_msgs/TwistStamped'
TWIST_MESSAGES = (TWIST_WITH_COVARIANCE_MSG, TWIST_MSG)  # They hold no pose, so their twist is integrated.
_POSE_MESSAGES = (POSE_WITH_COVARIANCE_MSG, ODOMETRY_MSG, POSE_MSG, TF_MSG)


@dataclass(frozen=True)
class Role:
    """One row of the table of roles."""

    name: str  # As written in configurations and in state files, so it never changes.
    messages: tuple[str, ...]  # The message types that it takes, the default first.
    stddev: tuple[float, ...]  # The default noise of x, y, z in metres, and of roll, pitch, yaw in radians.
    is_motion: bool = False  # Its messages extend a track. Those of other roles become observations.
    is_gyro: bool = False  # Its track only turns, so it never leads, and its bias is an offset of its rates.
    ties_to_map: bool = False  # It is a fix: it says where the robot is in the map.
    may_use_odometry: bool = False  # It may be a localiser's output, which follows the odometry between its scans.
    is_periodic: bool = False  # It publishes at a steady rate, so silence is a fault.
    is_gated: bool = True  # It is tested against the rest of the graph, and may be rejected.
    acts_at_once: bool = False  # It is a command about the present: it waits for nothing, and is never merged.
    readmit_after: float = 5.0  # Seconds. False closures and a localiser's glitches come in shorter runs.

    def __str__(self) -> str:
        return self.name

    @property
    def is_odometry(self) -> bool:
        """Whether its track says how far the robot went, so that it can lead."""
        return self.is_motion and not self.is_gyro

    @property
    def is_relative(self) -> bool:
        """Whether it measures a pose as seen from the robot, as a closure or a sighting does."""
        return not self.is_motion and not self.ties_to_map

    @property
    def covariance_modes(self) -> tuple[str, ...]:
        return ('auto', 'twist', 'accumulated', 'step', 'model') if self.is_odometry else ('auto', 'message', 'model')


ODOMETRY = Role(
    'odometry',
    (ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, POSE_MSG, TF_MSG, *TWIST_MESSAGES),
    (0.05, 0.05, 0.05, 0.02, 0.02, 0.02),
    is_motion=True,
    is_periodic=True,
)
POSE = Role('pose', _POSE_MESSAGES, (0.1, 0.1, 0.1, 0.05, 0.05, 0.05), ties_to_map=True, may_use_odometry=True)
LOOP_CLOSURE = Role('loop_closure', _POSE_MESSAGES, (0.05, 0.05, 0.05, 0.02, 0.02, 0.02))
LANDMARK = Role('landmark', _POSE_MESSAGES, (0.05, 0.05, 0.05, 0.05, 0.05, 0.05))
GNSS = Role(
    'gnss',
    (NAV_SAT_FIX_MSG,),
    (2.0, 2.0, 5.0, 0.0, 0.0, 0.0),
    ties_to_map=True,
    is_periodic=True,
    readmit_after=30.0,  # Multipath lasts for as long as it takes to pass a building.
)
# Its noise is that of the gyro, in radians after one second: a few times that of a phone's, to allow for vibration.
IMU = Role('imu', (IMU_MSG,), (0.0, 0.0, 0.0, 5e-4, 5e-4, 5e-4), is_motion=True, is_gyro=True, is_periodic=True)
# The topic `initialpose`, which every node has. A configuration cannot give this role.
INITIAL_POSE = Role('initial', _POSE_MESSAGES, POSE.stddev, ties_to_map=True, is_gated=False, acts_at_once=True)

CONFIGURABLE_ROLES = {role.name: role for role in (ODOMETRY, POSE, LOOP_CLOSURE, LANDMARK, GNSS, IMU)}
ALL_ROLES = {**CONFIGURABLE_ROLES, INITIAL_POSE.name: INITIAL_POSE}
