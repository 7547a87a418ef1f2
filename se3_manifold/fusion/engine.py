"""The fast path, and the engine's front door.

`add` takes constant time and belongs to one thread. `solve` may run on another, or in line.
"""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from se3_manifold.fusion import stamps
from se3_manifold.fusion.backend import QUEUE_LIMIT, Backend, Result
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.feed import Feed
from se3_manifold.fusion.frames import Frames
from se3_manifold.fusion.intake import INITIAL_POSE, Intake
from se3_manifold.fusion.kernel import Predictor
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.readings import IDENTITY, MAX_STAMP, SECOND, Dropped, Estimate, Reading
from se3_manifold.fusion.records import Archive
from se3_manifold.fusion.stamps import OTHER_CLOCK, Held
from se3_manifold.fusion.status import WARNING, Notices, SourceStatus
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array

_START_WAIT = SECOND // 2
_UNPLACED = 200  # Messages of one source that are kept in case their transform is merely late.


class Engine:
    def __init__(self, config: FusionConfig, archive: Archive, learn_all: bool = False) -> None:
        """With `learn_all`, noise is learnt even for sources that are otherwise taken at their word."""
        self.config, self.archive = config, archive
        self._learning = [name for name, source in config.sources.items() if learn_all or source.covariance == 'auto']
        self.frames = Frames(config.sensors, config.base_frame)
        self.notices = Notices()
        self.sources = {INITIAL_POSE: SourceConfig('pose', covariance='message'), **config.sources}
        self.statuses = {name: SourceStatus() for name in self.sources}
        self.lock = threading.RLock()  # Held by whoever works on the graph.
        self.due = False  # There is work for `solve`.
        self.before_reset: Callable[[], object] = lambda: None
        self._offsets = {name: round(source.time_offset * SECOND) for name, source in self.sources.items()}
        self._unplaced: dict[str, deque[Held]] = {name: deque(maxlen=_UNPLACED) for name in self.sources}
        self._now = 0
        self._begin()
        if saved := archive.load():
            self.backend.restore(saved)
            self._resume()

    def _begin(self) -> None:
        config, statuses = self.config, self.statuses
        self.feeds = {
            name: Feed(name, config, self.frames, statuses[name], self.notices)
            for name, source in config.sources.items()
            if source.role == 'odometry'
        }
        self._intake = Intake(config, self.frames, statuses, self.notices)
        self.backend = Backend(
            Model(config, self.archive, statuses, self._learning), self.feeds, self.frames, self._intake, self.notices
        )
        self.horizon = -1  # The stamp of the latest estimate.
        self._leader: Feed | None = None
        self._predictor = Predictor()
        self._result: Result | None = None
        self._odom_pose = IDENTITY
        self._odom_T_track: Array | None = None
        self._heard: dict[tuple[str, str], tuple[int, int]] = {}
        self._ahead: dict[str, list[Held]] = {name: [] for name in self.feeds}
        self._behind: list[Held] = []
        self._clock_went_back = False

    def _resume(self) -> None:
        result = self._result = self.backend.result
        assert result is not None
        self._predictor.set(result.stamp, result.pose, result.covariance)
        self.horizon = result.stamp
        self._leader = self.backend.timeline.leader.feed
        self._odom_pose = self._leader.base_pose()

    def reset(self) -> None:
        """Starts a new map. Static transforms and counts stay."""
        with self.lock:
            self.before_reset()
            self.backend.saver.save(estimates=True)
            self.archive.start_over()
            self.backend.abandon()
            on_test = self.backend.on_test
            self._begin()
            self.backend.on_test = on_test

    def solve(self, finish: bool = False) -> None:
        with self.lock:
            self.due = False
            self.backend.solve(finish)
            if self.backend.wake_at <= self.horizon:
                self.due = True

    def add_transforms(self, transforms: list[Reading]) -> list[Estimate]:
        changed = self.frames.add_all(transforms, self.notices)
        estimates = []
        for queue in self._unplaced.values() if changed else ():
            recent = [held for held in queue if abs(self._now - held.now) < 10 * SECOND]
            queue.clear()
            estimates += self._again(recent)
        return estimates

    def add(self, name: str, reading: Reading, now: int) -> list[Estimate]:
        """Takes a source's message, which arrived at `now`. Returns the fused poses that it gives."""
        if self._offsets[name]:
            reading = replace(reading, stamp=reading.stamp + self._offsets[name])
        self.statuses[name].arrived(reading.stamp, now)
        if now < self._now - SECOND:  # It counts if the stamps were on that clock, and have not gone back already.
            self._clock_went_back = abs(self.horizon - self._now) < OTHER_CLOCK and now < self.horizon - SECOND
        self._now = now
        return self._route(name, reading, now)

    def refuse(self, name: str, why: Dropped) -> None:
        """Counts a message that could not even be decoded."""
        self.statuses[name].received += 1
        self.fail(name, why)

    def _route(self, name: str, reading: Reading, now: int, confirmed: bool = False) -> list[Estimate]:
        try:
            if not 0 <= reading.stamp < MAX_STAMP:
                raise Dropped('bad_stamp', 'Its stamp, with `time_offset`, is negative or absurdly large.')
            if name in self.feeds:
                return self._add_odometry(self.feeds[name], reading, now, confirmed)
            if self._behind or self._clock_went_back:
                self._hold(self._behind, Held(name, reading, now, 'out_of_order'))
                return (
                    self._rewind()
                    if self._leader and stamps.confirms_rewind(self._leader.name, self._behind, False)
                    else []
                )
            queue = self.backend.queues[name]
            if len(queue) >= QUEUE_LIMIT:
                raise Dropped('overflow', 'It comes faster than the solver can take it.')
            observation = self._intake.observe(name, self.sources[name], reading)
            if name not in self.config.sources:
                observation.role = 'initial'
            queue.append(observation)
            self.due = True
        except Dropped as why:
            self.fail(name, why)
            if why.reason == 'unknown_frame':
                self._unplaced[name].append(Held(name, reading, now, why.reason))
        return []

    def fail(self, name: str, why: Dropped) -> None:
        self.statuses[name].on_arrival[why.reason] += 1
        if why.advice:
            self.notices.note(name, why.reason, WARNING, f'dropped a message ({why.reason}). {why.advice}')

    def _hold(self, queue: list[Held], held: Held) -> None:
        self.statuses[held.source].on_arrival[held.reason] += 1
        queue.append(held)

    def _again(self, messages: list[Held], confirmed: bool = False) -> list[Estimate]:
        estimates = []
        for held in messages:
            self.statuses[held.source].on_arrival[held.reason] -= 1
            estimates += self._route(held.source, held.reading, held.now, confirmed)
        return estimates

    def _rewind(self) -> list[Estimate]:
        held = self._behind
        if len(self.backend.model.stamps) > 1:
            self.notices.note(
                'time', 'rewound', WARNING, 'it went backwards, as when a bag loops, so a new map is started.'
            )
        self.reset()
        return self._again(held)

    def _add_odometry(self, feed: Feed, reading: Reading, now: int, confirmed: bool) -> list[Estimate]:
        stamp, pose, leader = reading.stamp, feed.check(reading), self._leader
        if leader is not None and leader is not feed and leader.accepted and now - leader.arrival < OTHER_CLOCK:
            apart = stamp - self.horizon
            if abs(apart) > OTHER_CLOCK and not (feed.accepted and stamps.is_far_behind(feed, stamp)):
                raise Dropped(
                    'other_clock',
                    f'Its stamps are {apart / SECOND:+.0f} s from those of {leader.name}. Put both on one clock, or set'
                    ' `time_offset`.',
                )
        if stamp <= feed.last or (leader is not None and not leader.accepted and self.horizon - stamp > OTHER_CLOCK):
            return self._too_old(feed, reading, now)
        ahead = self._ahead[feed.name]
        if not confirmed and stamps.is_far_ahead(feed, stamp, now):
            if ahead and stamp <= ahead[-1].reading.stamp:
                ahead.clear()
            self._hold(ahead, Held(feed.name, reading, now, 'future_stamp'))
            if not stamps.confirms_gap(feed, ahead):
                return []
            self._ahead[feed.name] = []
            return self._again(ahead, confirmed=True)
        estimates = []
        if ahead:
            self._ahead[feed.name] = []
            if ahead[-1].reading.stamp < stamp:
                return self._again(ahead, confirmed=True) + self._add_odometry(feed, reading, now, True)
            self.notices.note(
                feed.name,
                'future_stamp',
                WARNING,
                'dropped a message stamped far ahead of the others. Check its clock.',
            )
        if (self._behind or self._clock_went_back) and feed is leader:
            behind, self._behind, self._clock_went_back = self._behind, [], False  # Time runs on after all.
            estimates = self._again([held for held in behind if held.source not in self.feeds])
        feed.append(reading, pose, now, self.horizon)
        self.statuses[feed.name].on_arrival['used'] += 1
        if feed.whole_since == stamp:
            self.due = True
        if stamp > self.horizon and (len(self.feeds) == 1 or self._leads(feed)):
            estimates.append(self._estimate(feed, reading))
        return estimates

    def _too_old(self, feed: Feed, reading: Reading, now: int) -> list[Estimate]:
        if reading.stamp <= feed.last and not stamps.is_far_behind(feed, reading.stamp):
            raise Dropped('duplicate' if reading.stamp == feed.last else 'out_of_order')
        self._hold(self._behind, Held(feed.name, reading, now, 'out_of_order'))
        leader = self._leader.name if self._leader and self._leader.accepted else feed.name
        little_to_lose = len(self.backend.model.stamps) <= 1 and feed.accepted <= 2
        return (
            self._rewind()
            if self._clock_went_back or stamps.confirms_rewind(leader, self._behind, little_to_lose)
            else []
        )

    def _rank(self, feed: Feed) -> tuple[bool, str]:
        return feed.frame_id != self.config.odom_frame, feed.name

    def _leads(self, feed: Feed) -> bool:
        """Silence is measured on this feed's own stamps, so a source that is merely late is not silent."""
        live = []
        for other in self.feeds.values():
            heard = self._heard.get((feed.name, other.name))
            if heard is None or heard[0] != other.accepted:
                heard = self._heard[feed.name, other.name] = (other.accepted, feed.last)
            quiet = feed.last - heard[1]
            if other is not feed and other.accepted and quiet + feed.period <= other.silence:
                live.append(other)
            elif not other.accepted and self._leader is None and quiet < _START_WAIT and self._rank(feed)[0]:
                return False  # The map starts where the odometry in `odom_frame` starts, if there is one.
        whole = [other for other in live if other.whole_since <= self.horizon or self._leader is None]
        if whole and self._leader is not None and feed.whole_since > self.horizon:
            return False
        return not any(self._rank(other) < self._rank(feed) for other in whole)

    def _estimate(self, feed: Feed, reading: Reading) -> Estimate:
        backend, stamp, track = self.backend, reading.stamp, feed.odometer
        if self._result is None:
            self._start(feed)
        elif feed is not self._leader:
            if self._leader is not None and self._leader.last >= 0:
                backend.handovers.append((self._leader.name, self.horizon))
            self._odom_T_track, self.due = None, True
        result = backend.result
        if (
            result is not None
            and result is not self._result
            and max(feed.whole_since, track.first) <= result.stamp <= stamp
        ):
            self._result = result
            self._predictor.set(result.stamp, result.pose, result.covariance)
        used = self._result
        assert used is not None
        pose, covariance = self._predictor.advance(track, stamp, used.scales[feed.name], used.extra_variance)
        if len(self.feeds) == 1 or all(
            self._rank(feed) <= self._rank(other) for other in self.feeds.values() if other.last >= 0
        ):
            self._odom_pose = feed.base_pose()
        else:  # The source of `odom_frame` is silent, so this one carries its pose on.
            if self._odom_T_track is None:
                self._odom_T_track = pose_ops.compose(self._odom_pose, pose_ops.inverse(track.pose_at(self.horizon)))
            self._odom_pose = pose_ops.compose(self._odom_T_track, track.pose_at(stamp))
        self._leader, self.horizon = feed, stamp
        backend.progress = (feed.name, stamp)
        if stamp >= backend.wake_at:
            self.due = True
        return Estimate(
            stamp, pose, covariance, self._odom_pose, used.localised, feed.name, reading, feed.base_T_sensor
        )

    def _start(self, feed: Feed) -> None:
        backend, pose = self.backend, feed.base_pose()
        scales = {name: backend.model.noise[name].scales for name in self.feeds}
        self._result = Result(
            feed.last, pose, np.zeros((6, 6)), scales, backend.gauge.extra_variance(), backend.gauge.localised
        )
        self._predictor.set(feed.last, pose, self._result.covariance)
        self._odom_pose, self.horizon = pose, feed.last
        backend.origin = (feed.last, pose)
