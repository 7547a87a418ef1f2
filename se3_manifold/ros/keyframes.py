"""The topics `keyframes/add` and `keyframes`."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from nav_msgs.msg import Path
from rclpy.node import Node

from se3_manifold.fusion.back.queries import Queries
from se3_manifold.fusion.frames import Mounting
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.front.mountings import Mountings
from se3_manifold.fusion.readings import NO_STAMP, OTHER_CLOCK, SECOND, Dropped, format_stamp
from se3_manifold.fusion.solver_thread import SolverThread
from se3_manifold.fusion.status import ERROR, INFO, WARNING
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.cdr import path_message
from se3_manifold.io.messages import nanoseconds_of
from se3_manifold.ros.inputs import Input, deserialising, latched
from se3_manifold.ros.timing import TICK
from se3_manifold.ros.wait_set import take_queued

if TYPE_CHECKING:
    from se3_manifold.fusion.back.following import Follower

MAX_KEYFRAMES = 10_000  # With those that wait. Their Path has 720 kB, which a network still carries once a second.
_TOPIC, _REQUEST = 'keyframes/add', 'std_msgs/Header'
_TICKS_PER_TURN = round(1 / TICK)  # The poses are looked at once a second.
_MOST_TAKEN = 50  # Messages in one go: about a millisecond, which is what waking the executor costs.
_MOST_PLACED = 500  # Keyframes at one tick, so that a burst holds the fused pose up by a few milliseconds at most.
_FRAME_WAIT = 10.0  # Seconds for which a keyframe waits for its frame, in case /tf_static is merely late.
_LONGEST_FRAME = 1000  # Characters. It bounds the memory of those that wait.
_AHEAD = SECOND  # A stamp this far ahead of the odometry is a new one, even if the clock has stood there before.
_MOVED = np.repeat([1e-3, 1e-4], 3)  # Metres and radians. Less moves no point within 10 m by more than a few mm.

_Name = tuple[int, str]  # A keyframe's stamp and frame.


class _Request(NamedTuple):
    """A keyframe as it was asked for."""

    stamp: int
    frame: str
    number: int  # Counts the requests.
    arrived: float  # Monotonic seconds.
    horizon: int  # The front end's at that moment.
    mounting: Mounting | None = None
    time: int = NO_STAMP  # Its map time, once the odometry has reached it.

    @property
    def name(self) -> _Name:
        return self.stamp, self.frame


class _Turn(NamedTuple):
    """What the solver's thread has found."""

    path: Path | bytes | None = None  # If there is news.
    unknown: tuple[_Request, ...] = ()  # These are outside the history.
    is_unfinished: bool = False
    is_localised: bool = True


class _BurstInput(Input):
    """Takes several messages each time that the executor wakes it. Unlike `catch_up`, that leaves none out."""

    def _on_data(self, data: bytes) -> None:
        for one in (data, *take_queued(self._subscription, _MOST_TAKEN)):
            super()._on_data(one)


class _PathMaker:
    """Makes the Path of one map. It runs on the solver's thread."""

    def __init__(self, map_frame: str) -> None:
        self._map_frame = map_frame
        self._follower: Follower | None = None
        self._sent_numbers: list[int] = []
        self._sent_poses = SE3.identity()

    def turn(self, requests: list[_Request], queries: Queries) -> _Turn:
        smoother = queries.smoother()
        if not smoother.is_localised:
            return _Turn(is_localised=False)
        self._follower = self._follower or smoother.follower()
        requests.sort(key=lambda one: (one.time, one.number))
        if (found := self._follower.poses(np.array([one.time for one in requests], np.int64))) is None:
            return _Turn(is_unfinished=True)
        is_known, bases = found
        unknown = tuple(requests[at] for at in np.flatnonzero(~is_known).tolist())
        known = [requests[at] for at in np.flatnonzero(is_known).tolist()]
        poses = smoother.mounted(bases, [one.mounting for one in known if one.mounting])
        numbers = [one.number for one in known]
        if numbers == self._sent_numbers and not (known and (np.abs(poses.minus(self._sent_poses)) > _MOVED).any()):
            return _Turn(None, unknown)
        self._sent_numbers, self._sent_poses = numbers, poses
        if not known:
            return _Turn(_empty_path(self._map_frame), unknown)
        stamps = np.array([one.stamp for one in known], np.int64)
        return _Turn(path_message(stamps, poses._values, self._map_frame), unknown)


class Keyframes:
    """Keeps the requests, on the executor's thread. Each waits until it has a mount and a map time."""

    def __init__(self, node: Node, front: Frontend, solver: SolverThread, flush: Callable[[], object]) -> None:
        """`flush` sends the back end all that the front end has."""
        self._front, self._solver, self._flush = front, solver, flush
        self._mountings = Mountings(front.frames, front.config)
        self._publisher = node.create_publisher(Path, 'keyframes', latched(1))
        on_request = deserialising(_REQUEST, self._on_request, self._note_drop)
        self._input = _BurstInput(node, _TOPIC, _REQUEST, on_request, self._note_drop, wants_history=True)
        self._ticks = self._requests = 0
        self._arrived: dict[_Name, _Request] = {}  # Since the latest tick.
        self._start_map()

    def _start_map(self) -> None:
        """What has only just arrived may have been sent after the reset, so it stays."""
        self._epoch, self._timeline = self._front.epoch, self._front.timeline
        self._names: set[_Name] = set()  # Of those that wait, and those that are placed.
        self._waiting: deque[_Request] = deque()
        self._placed: dict[_Name, _Request] = {}
        self._maker = _PathMaker(self._front.config.map_frame)
        self._job: Future[_Turn] | None = None
        self._has_published = False

    def tick(self) -> None:
        self._ticks += 1
        is_due = self._ticks % _TICKS_PER_TURN == 0
        if is_due or not self._input.publishers:
            self._input.follow_publishers()
        if self._epoch != self._front.epoch:
            if self._has_published:
                self._publisher.publish(_empty_path(self._front.config.map_frame))
            self._start_map()
        self._follow_clock()
        self._take_arrivals()
        self._place_waiting()
        if self._job and self._job.done():
            is_due |= self._take_turn(self._job)
        if is_due and self._placed and not self._job:
            self._flush()
            self._job = self._solver.ask(partial(self._maker.turn, list(self._placed.values())))

    def _on_request(self, header: Any) -> None:
        stamp, frame = nanoseconds_of(header.stamp), header.frame_id.lstrip('/') or self._front.config.base_frame
        self._requests += 1
        request = _Request(stamp, frame[:_LONGEST_FRAME], self._requests, time.monotonic(), self._front.horizon)
        if len(self._arrived) >= MAX_KEYFRAMES:
            self._note_limit()
        elif request.name not in self._arrived:
            self._arrived[request.name] = self._with_mounting(request) or request

    def _take_arrivals(self) -> None:
        for name, request in self._arrived.items():
            if name in self._names:
                continue
            if len(self._names) >= MAX_KEYFRAMES:
                self._note_limit()
                break
            self._names.add(name)
            self._waiting.append(request)
        self._arrived = {}

    def _follow_clock(self) -> None:
        """A jump of the stamps takes a moment to show. What arrived meanwhile may belong after it."""
        timeline = self._front.timeline
        if timeline != self._timeline:
            self._timeline, ended = timeline, timeline.stretches[-1].after
            self._waiting += [self._placed.pop(one.name) for one in list(self._placed.values()) if one.horizon >= ended]

    def _place_waiting(self) -> None:
        for _ in range(min(len(self._waiting), _MOST_PLACED)):
            request = self._waiting.popleft()
            try:
                if mounted := self._with_mounting(request):
                    request = mounted._replace(time=self._time_of(request.stamp))
                elif time.monotonic() - request.arrived > _FRAME_WAIT:
                    self._names.discard(request.name)
                    continue
            except Dropped:
                self._drop_unknown([request])
                continue
            if request.time == NO_STAMP:
                self._waiting.append(request)
            else:
                self._placed[request.name] = request

    def _with_mounting(self, request: _Request) -> _Request | None:
        try:
            return request._replace(mounting=request.mounting or self._mountings.at(request.frame, request.stamp))
        except Dropped as why:
            if time.monotonic() - request.arrived > 2 * TICK:  # A transform may be a moment behind.
                text = (
                    f'the frame {request.frame[:100]!r} is not known on the robot ({why.reason}), so its keyframes are'
                    f' dropped after {_FRAME_WAIT:g} s. Publish its transform, or give it under `sensors`.'
                )
                self._front.notices.note(_TOPIC, why.reason, WARNING, text)
            return None

    def _time_of(self, stamp: int) -> int:
        """NO_STAMP while the odometry has not reached it. Raises Dropped if it never will."""
        timeline, horizon = self._front.timeline, self._front.horizon
        if horizon == NO_STAMP or 0 < stamp + timeline.offset - horizon <= _AHEAD:
            return NO_STAMP
        found = timeline.time_of_past(stamp, horizon)
        if found < 0 or not timeline.showed(stamp, found):
            raise Dropped('outside_history')
        if found - horizon > OTHER_CLOCK:
            text = f'the keyframe at {format_stamp(stamp)} waits far ahead of the odometry. Are both on one clock?'
            self._front.notices.note(_TOPIC, 'ahead', WARNING, text)
        return found if found <= horizon else NO_STAMP

    def _take_turn(self, job: 'Future[_Turn]') -> bool:
        """True if the next one should follow at once."""
        self._job, notices = None, self._front.notices
        if error := job.exception():
            notices.note('keyframes', 'failed', ERROR, f'an update failed: {error!r}. Please report this.')
            return False
        turn = job.result()
        if turn.path is not None:
            self._publisher.publish(turn.path)
            self._has_published = True
        if unknown := [one for one in turn.unknown if self._placed.get(one.name) is one]:
            self._drop_unknown(unknown)
        if not turn.is_localised:
            notices.note('keyframes', 'not_localised', INFO, 'they are held back until the robot is localised.')
        return turn.is_unfinished

    def _drop_unknown(self, requests: list[_Request]) -> None:
        for request in requests:
            self._names.discard(request.name)
            self._placed.pop(request.name, None)
        advice = (
            f'The stamp {format_stamp(requests[0].stamp)} is outside the history: before the map began, in a gap of the'
            ' odometry, or older than `keep_history`.'
        )
        self._note_drop(Dropped('outside_history', advice), len(requests))

    def _note_limit(self) -> None:
        advice = f'There are {MAX_KEYFRAMES:,} keyframes already, which is the limit. Choose them further apart.'
        self._note_drop(Dropped('too_many_keyframes', advice), 1)

    def _note_drop(self, why: Dropped, count: int) -> None:
        self._front.notices.note_drop(_TOPIC, why, count)


def _empty_path(frame: str) -> Path:
    path = Path()
    path.header.frame_id = frame
    return path
