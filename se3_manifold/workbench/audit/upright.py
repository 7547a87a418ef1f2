"""Which way is up, and so which frames can be the base and the odometry's frame."""

from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.frames import Frames
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.workbench.audit.evidence import listed
from se3_manifold.workbench.audit.mounts import Mounts
from se3_manifold.workbench.trace import NOWHERE, TINY, Trace, lengths

_Z = np.array([0.0, 0.0, 1.0])
BASE_NAMES = ('base_link', 'base_footprint')
_UPRIGHT = np.radians(10)  # A base leans by less than this on average, even on a hillside.
_SAME_TILT = np.radians(3)  # Frames whose tilts differ by less are equally upright.
# The mean of a robot's rotations keeps the vertical at full length, and shortens the other axes as it turns. It shows
# the vertical if the second axis has lost at least so much, and so many times what the first has.
_LEAST_TURNING, _CLEARLY_MORE = 0.005, 10.0
_WINDOW, _FEWEST_FIXES = 20.0, 8  # Seconds over which an odometry keeps its shape, and the fixes that show one.
_MIRROR_GAIN = np.log(2)  # One side is up if the other's mirrored path has on average twice the squared misfit.
_LEAST_MISFIT = 0.05  # Metres. A straight path fits its mirror image to within this.
_MOST_NAMED = 3
# A planar odometry stays within so many metres of its plane, plus a share of its extent, and tilts by so many radians.
_PLANAR_HEIGHT, _PLANAR_SLOPE, _PLANAR_TILT = 0.02, 2e-3, 0.03


class Base(NamedTuple):
    """The frame that is taken as the robot's."""

    name: str
    note: str
    is_new: bool = False  # The bag has no such frame. The odometry's frame hangs upside down from it.


def find_base(trace: Trace, child: str, parent: str, mounts: Mounts, fixes: Trace | None) -> Base:
    """`trace` is the motion of `child` in `parent`. `fixes` are in a frame whose z is up, and on the same clock."""
    up, witness = _vertical(trace, parent, mounts, fixes)
    cosines = {name: float(_rotation(mounts.frames, child, name) @ _Z @ up) for name in mounts.around(child)}
    tilts = {name: np.arccos(np.clip(one if witness else abs(one), -1, 1)) for name, one in cosines.items()}
    limit = min(min(tilts.values()) + _SAME_TILT, _UPRIGHT)
    upright = [name for name, tilt in tilts.items() if tilt < (_UPRIGHT if _is_named_base(name) else limit)]
    if not upright and tilts[child] > np.pi - _UPRIGHT:
        name = 'base_link' if 'base_link' not in tilts else 'base_link_upright'
        return Base(name, f'Going by {witness}, the z of {child!r} points down. So this new frame is the base.', True)
    candidates = upright or list(tilts)
    by_data = min(candidates, key=lambda name: (len(mounts.chain(name)), name != child))
    name = min(filter(_is_named_base, candidates), key=lambda name: (name != child, _name_rank(name)), default=by_data)
    flipped = [other for other in upright if cosines[other] * cosines[name] < 0]
    if not upright:
        notes = ['No frame of the robot stays upright in this bag, so this one is a guess.']
    elif name == child:
        notes = ["It is the odometry's own frame, and stays upright."]
    else:
        is_too = child in upright and child not in flipped
        notes = [f'It stays upright, and {child!r}, the frame of the odometry, does {"too" if is_too else "not"}.']
        notes += [f'Which way is up is shown by {witness}.'] if witness else []
    if flipped and (name != child or len(mounts.chain(name)) > 1):
        notes.append(f'The bag does not show which way is up, so the base could also be {flipped[0]!r}.')
    elif name != child and (others := [repr(other) for other in upright if other != name]):
        notes.append(f'The base could also be {listed(others[:_MOST_NAMED], "or")}.')
    if name != child and len(candidates) > 1:
        notes.append('It is the highest in the tree.' if name == by_data else 'Its name broke the tie.')
    return Base(name, ' '.join(notes))


def _vertical(trace: Trace, parent: str, mounts: Mounts, fixes: Trace | None) -> tuple[Array, str]:
    """The direction in the moving frame that is up, and what shows that it is not down, if anything does."""
    top, rotations = mounts.chain(parent)[-1], trace.poses.rotation.as_matrix().mean(axis=0)
    up_in_parent = _rotation(mounts.frames, parent, top) @ _Z
    left, sizes, _ = np.linalg.svd(rotations)
    if 1 - sizes[1] > max(_LEAST_TURNING, _CLEARLY_MORE * (1 - sizes[0])):
        up_in_parent = np.copysign(1, left[:, 0] @ up_in_parent) * left[:, 0]
    up = rotations.T @ up_in_parent
    up /= lengths(up) + TINY
    if fixes and (side := _side_that_is_up(trace, up_in_parent, fixes)):
        return side * up, 'the turns of the GNSS track'
    return up, f'the static frame {top!r}' if top != parent else ''


def _is_named_base(frame: str) -> bool:
    return _name_rank(frame) < len(BASE_NAMES)


def _name_rank(frame: str) -> int:
    return (*BASE_NAMES, last := frame.rpartition('/')[2]).index(last)


def _rotation(frames: Frames, target: str, source: str) -> Array:
    return SE3._of(frames.find(target, source).pose).rotation.as_matrix()


def upright_ancestor(frame: str, mounts: Mounts) -> str:
    """For a frame of the world: itself, or if it is tilted as north-east-down is, the nearest above it that is not."""
    chain = mounts.chain(frame)
    return next(name for name in chain if _rotation(mounts.frames, chain[-1], name)[2, 2] > np.cos(_UPRIGHT))


def is_upright(base: Trace, parent: str, mounts: Mounts) -> bool:
    """Whether the base's z is that of the upright frame at or above `parent`."""
    base = base.seen_from(mounts.frames.find(upright_ancestor(parent, mounts), parent).pose)
    return bool(np.median(base.poses.rotation.as_matrix()[:, 2, 2]) > np.cos(_UPRIGHT))


def _side_that_is_up(trace: Trace, axis: Array, fixes: Trace) -> int:
    """1 if the path as seen from this axis turns as the fixes do, -1 if it is their mirror image, and else 0."""
    first = np.cross(axis, np.eye(3)[np.abs(axis).argmin()])
    plane = (first + 1j * np.cross(axis, first)) / lengths(first)
    pieces, windows = trace.piece_at(fixes.times), (fixes.times - fixes.times[0]) // _WINDOW
    gains = []
    for group in np.split(np.arange(len(fixes)), np.flatnonzero(np.diff(pieces) | (np.diff(windows) != 0)) + 1):
        if len(group) >= _FEWEST_FIXES and pieces[group[0]] != NOWHERE:
            ours = trace.interpolated(trace.positions, fixes.times[group]) @ plane
            theirs = fixes.positions[group] @ [1, 1j, 0]
            gains.append(np.log(_squared_misfit(ours.conj(), theirs) / _squared_misfit(ours, theirs)))
    return int(np.sign(np.mean(gains))) if gains and abs(np.mean(gains)) > _MIRROR_GAIN else 0


def _squared_misfit(ours: Array, theirs: Array) -> float:
    """Of two paths in the complex plane, once the first is moved, turned and scaled onto the second."""
    ours, theirs = ours - ours.mean(), theirs - theirs.mean()
    fitted = ours * np.vdot(ours, theirs) / (np.vdot(ours, ours) + TINY)
    return float(np.mean(np.abs(theirs - fitted) ** 2)) + _LEAST_MISFIT**2


def is_planar(base: Trace) -> bool:
    """Whether the base stays in the plane in which it starts."""
    motion = (base.poses[np.searchsorted(base.pieces, base.pieces)].inverse() @ base.poses).as_ypr()
    height = _PLANAR_HEIGHT + _PLANAR_SLOPE * np.ptp(motion[:, :2])
    return bool(np.abs(motion[:, 2]).max() < height and np.abs(motion[:, 4:]).max() < _PLANAR_TILT)
