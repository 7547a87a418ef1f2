"""How a stream's motion compares with the robot's. Each answer is None if the bag cannot tell."""

import numpy as np

from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.trace import NOWHERE, Trace, fit_residuals, lengths, pairs_of

_STEP, _LONGEST_STEP = 1.0, 5.0  # Seconds. Over the first a motion exceeds its noise; over the second little drifts.
_FEWEST_STEPS = 3
_LEAST_MOTION = 0.1  # Metres, or radians. A shorter step is a standing robot's.
_LONGEST_LEVER = 1.0  # Metres. A sensor this far from the base moves so much more for each radian of a turn.
_SAME_LENGTH = 0.3  # The share by which two sound sensors may differ about the length of a step.
_AGREEING = 0.3  # The share of steps on which they must agree. The rest may be one's fault, such as spinning wheels.
_SAME_SHAPE = 0.15  # The share of a path's size that drift and noise may leave after a rigid fit.
_COPY = 1e-4  # Steps that agree to this share were computed from the same measurements.
_PROJECTION = 1e-3  # UTM's scale differs from 1 by up to this.
_STILL = 0.5  # A landmark moves in the world by less than this share of what the camera sees, or itself moves.
_MOUNT_GAIN = 0.6  # Another frame is believed if it cuts the misfit to this share.


def follows(trace: Trace, robot: Trace, noise: float = 0.0) -> bool | None:
    """Whether it covers the distances that the robot does, wherever it is mounted. `noise` is its own, in metres."""
    if not (pairs := pairs_of(trace, robot, _STEP)):
        return None
    ours, theirs = lengths(pairs.steps.translation), lengths(pairs.other_steps.translation)
    slack = _SAME_LENGTH * np.maximum(ours, theirs) + noise
    moving = np.maximum(ours, theirs) > _LEAST_MOTION + noise
    slack += _LONGEST_LEVER * lengths(pairs.other_steps.rotation.log())
    agrees = (np.abs(ours - theirs) < slack) & (ours > 0)
    return bool(agrees[moving].mean() > _AGREEING) if moving.sum() >= _FEWEST_STEPS else None


def is_copy(trace: Trace, other: Trace) -> bool | None:
    """Whether the two share even their noise."""
    if not (pairs := pairs_of(trace, other, _STEP, _LONGEST_STEP)):
        return None
    ours, theirs = (lengths(steps.translation[:, :2]) for steps in (pairs.steps, pairs.other_steps))
    moving = theirs > _LEAST_MOTION
    if moving.sum() < _FEWEST_STEPS:
        return None
    ratios = ours[moving] / theirs[moving]  # A map projection scales them all a little.
    return bool(np.median(np.abs(ratios - np.median(ratios))) < _COPY and abs(np.median(ratios) - 1) < _PROJECTION)


def has_same_shape(trace: Trace, robot: Trace) -> bool | None:
    """Whether its positions lie on the robot's path, each at its own stamp."""
    shared = trace.only(robot.piece_at(trace.times) != NOWHERE)
    if len(shared) < _FEWEST_STEPS:
        return None
    misfits = lengths(fit_residuals(shared.positions, robot.interpolated(robot.positions, shared.times)))
    return bool(misfits.mean() < _SAME_SHAPE * lengths(shared.positions.std(axis=0)))


def motion_in_world(sightings: Trace, camera: Trace) -> float | None:
    """How far the thing that is seen moves in the world, as a share of how far it or the camera seems to."""
    if not (pairs := pairs_of(sightings, camera, _STEP, _LONGEST_STEP)):
        return None
    start, end = pairs.start.translation, pairs.end.translation
    expected = np.maximum(lengths(end - start), lengths(pairs.other_end @ start - pairs.other_start @ start))
    moving = expected > 2 * _LEAST_MOTION
    if moving.sum() < _FEWEST_STEPS:
        return None
    return float(np.median(lengths(pairs.other_end @ end - pairs.other_start @ start)[moving] / expected[moving]))


def stands_still(sightings: Trace, camera: Trace) -> bool | None:
    """Whether the thing that is seen stays where it is in the world, as a landmark does."""
    share = motion_in_world(sightings, camera)
    return None if share is None else share < _STILL


def best_mount(trace: Trace, base: Trace, mounts: dict[str, Array], default: str) -> str:
    """A pose may not say which frame it is of. Its motion does: that is compared with each mounted frame's."""
    pairs = pairs_of(trace, base, _STEP)
    if not trace.has_rotation or not pairs or len(pairs.start) < _FEWEST_STEPS:
        return default
    measured, expected = pairs.steps, pairs.other_steps

    def misfit(frame: str) -> float:
        mount = SE3._of(mounts[frame])
        return float(np.median(lengths(measured.minus(mount.inverse() @ expected @ mount))))

    best = min(mounts, key=misfit)
    return best if misfit(best) < _MOUNT_GAIN * misfit(default) else default
