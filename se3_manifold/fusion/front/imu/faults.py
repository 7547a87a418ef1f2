"""What can be wrong with an IMU, and how each fault is told: its cause, what is done about it, and its cure."""

from enum import Enum

from se3_manifold.fusion.status import INFO, WARNING, Notices

_MOUNT = "Check its frame's rotation on /tf_static or under `sensors`."


class Fault(Enum):
    """Each has a level and a text. Those that are mended, or that cost nothing, are only INFO."""

    # The gyro.
    DEGREES = INFO, 'its rates are in degrees a second, and are converted. The driver should send rad/s.'
    NO_RATES = INFO, 'its rates are marked as absent, so the gyro is not used.'
    ZERO_RATES = WARNING, 'its rates are all zero while the robot turns, so the gyro is not used. Check the driver.'
    FROZEN = WARNING, 'its rates are frozen at one value, so the gyro is not used while that lasts. Check the driver.'
    REVERSED = (
        WARNING,
        f'its gyro turns against the odometry, so it is not used. Its mount is probably upside down. {_MOUNT}',
    )
    MISSES_TURNS = (
        WARNING,
        f'its gyro misses turns that the odometry makes, so it is not used. Its mount is probably wrong. {_MOUNT}',
    )
    LARGE_OFFSET = WARNING, "its gyro's offset is more than 3 degrees a second, so it is not used. Calibrate it."
    UNLIKE_ODOMETRY = (
        WARNING,
        'its gyro does not turn as the odometry does, so it is not used until a turn shows it to be sound. Its rates'
        ' may be in degrees a second, or its offset, its mount or its clock may be wrong.',
    )

    # Gravity.
    IN_G = INFO, 'its acceleration is in g, and is converted. The driver should send m/s².'
    NO_GRAVITY = (
        WARNING,
        'it gives no gravity, so nothing holds roll and pitch: there is no orientation, and the acceleration is absent'
        ' or has had gravity removed. Have the driver send either.',
    )
    GRAVITY_REMOVED = INFO, 'its acceleration is zero or has had gravity removed, so it is not used.'
    ODD_FORCE = WARNING, 'its acceleration is neither 9.8 m/s² nor 1 g, so it is not used. Check its units.'
    UPSIDE_DOWN = WARNING, f'its mount puts gravity upside down, so it is not believed. {_MOUNT}'
    SIDEWAYS = WARNING, f'its mount puts gravity sideways, so it is not believed. {_MOUNT}'

    # The orientation.
    IDENTITY = INFO, 'its orientation is the identity or zero, which means nothing, so it is not used.'
    STUCK_ORIENTATION = WARNING, 'its orientation stays the same while the robot turns, so it is not used.'
    OTHER_GRAVITY = (
        WARNING,
        'its orientation disagrees with its accelerometer about gravity, so it is not used. It may be given in'
        ' north-east-down: have the driver send east-north-up.',
    )
    NO_HEADING = WARNING, '`heading` is set, but it has no orientation that can be believed, so it gives no heading.'
    MIRRORED = (
        WARNING,
        'its yaw turns against the odometry, so its heading is not used. It is probably mirrored, as in'
        ' north-east-down: have the driver send east-north-up.',
    )

    def tell(self, source: str, notices: Notices) -> None:
        """Call it again and again while the fault holds. One that is mended is told once."""
        level, text = self.value
        (notices.note_once if level == INFO else notices.note)(source, self.name.lower(), level, text)

    def take_back(self, source: str, notices: Notices) -> None:
        """It has turned out to be something that is mended."""
        notices.by_key.pop((source, self.name.lower()), None)
