# cython: language_level=3, legacy_implicit_noexcept=True, binding=False
"""Binding of tracks, the prediction, the sequential gate and the likelihood of a series.

kernel.pyi documents them.
"""

from libc.stdint cimport int64_t
from libc.string cimport memcpy
from libcpp cimport bool as cbool
from libcpp.deque cimport deque
from libcpp.vector cimport vector

import numpy as np

cdef object _empty = np.empty


cdef extern from "../geometry/native/buffers.hpp" namespace "se3m":
    const double* vector_data(object, Py_ssize_t)
    void* fresh_data(object) except NULL


cdef extern from "native/odometer.hpp" namespace "se3m" nogil:
    cdef cppclass Pose3:
        @staticmethod
        Pose3 load(const double*)
        void store(double*)

    cdef cppclass Mat6 "se3m::Mat<6>":
        double a[6][6]

    cdef cppclass Sample:
        int64_t stamp
        unsigned bridged

    cdef cppclass CTrack "se3m::Track":
        deque[Sample] samples
        size_t find(int64_t) except +
        Pose3 pose_at(int64_t) except +
        void parts(int64_t, int64_t, int, double*, double*) except +

    cdef cppclass Carried:
        int64_t stamp
        void set(int64_t, const double*, const double*, int)
        void calibrate(const double*, const double*, const double*, int)
        void advance(const CTrack&, int64_t, const double*) except +
        void store(double*, double*, int)
        void store_ros(double*, double*, const double*)

    cdef cppclass COdometer "se3m::Odometer":
        cbool planar
        Pose3 mount, reported
        Mat6 reported_covariance
        double model[6]
        unsigned unused
        void compare(const double*, double&, double&)
        cbool extend(CTrack&, int64_t, const double*, const double*, const double*, int, double) except +
        void bridge(CTrack&, int64_t, const double*, const double*, cbool, double, double) except +


cdef extern from "native/likelihood.hpp" namespace "se3m" nogil:
    const int kBiases, kOdometryBiases
    void c_bias_slopes "se3m::bias_slopes"(const double*, double, int, double*)
    long series_width(int)
    void c_score_series "se3m::score_series"(long, int, const double*, const double*, const double*, double*)


cdef extern from "native/gate.hpp" namespace "se3m" nogil:
    void c_gate "se3m::gate_in_turn"(
        int, int, const double*, const double*, const double*, const double*, const double*,
        const int*, double*, double*) except +

include "../geometry/native/buffers.pxi"


cdef class Track:
    """One odometry's poses, with the noise of each step."""

    cdef CTrack core
    cdef int dof

    def __cinit__(self, bint planar):
        self.dof = 3 if planar else 6

    def __len__(self):
        return self.core.samples.size()

    @property
    def first(self):
        return self.core.samples.front().stamp if self.core.samples.size() else -1

    @property
    def last(self):
        return self.core.samples.back().stamp if self.core.samples.size() else -1

    def pose_at(self, int64_t stamp):
        out = _empty(7)
        self.core.pose_at(stamp).store(_fresh(out))
        return out

    def step_at(self, int64_t stamp):
        cdef size_t k = self.core.find(stamp)
        cdef deque[Sample]* samples = &self.core.samples
        return samples.at(k - (k > 0)).stamp, samples.at(k).stamp, samples.at(k).bridged != 0

    def parts(self, int64_t start, int64_t end):
        motion, out = _empty(7), _empty((7, self.dof, self.dof))
        self.core.parts(start, end, self.dof, _fresh(motion), _fresh(out))
        return motion, out

    def sweep(self, start_stamps, end_stamps, scales):
        cdef vector[int64_t] starts = start_stamps.tolist(), stamps = end_stamps.tolist()
        cdef size_t i, n = min(starts.size(), stamps.size())
        motions, covariances = _empty((n, 7)), _empty((n, self.dof, self.dof))
        cdef double* to_motions = _fresh(motions)
        cdef double* to_covariances = _fresh(covariances)
        cdef const double* factors = _row(scales, 7)
        cdef double[7] identity = [0, 0, 0, 0, 0, 0, 1]
        cdef Carried carried
        for i in range(n):
            if i == 0 or starts[i] != starts[i - 1] or stamps[i] < stamps[i - 1]:
                carried.set(starts[i], identity, NULL, 0)
            carried.advance(self.core, stamps[i], factors)
            carried.store(to_motions + i * 7, to_covariances + i * self.dof * self.dof, self.dof)
        return motions, covariances

    def dump(self, int64_t after, int64_t until):
        cdef deque[Sample]* samples = &self.core.samples
        if samples.empty() or after >= samples.back().stamp or until < samples.front().stamp:
            return b''
        cdef size_t k, begin = self.core.find(max(after + 1, samples.front().stamp))
        cdef size_t end = self.core.find(min(until, samples.back().stamp)) + 1
        out = bytearray(max(end, begin) * sizeof(Sample) - begin * sizeof(Sample))
        cdef char* to = out
        for k in range(begin, end):
            memcpy(to + (k - begin) * sizeof(Sample), &samples.at(k), sizeof(Sample))
        return bytes(out)

    def load(self, bytes data):
        cdef Sample sample
        cdef size_t k
        cdef const char* source = data
        for k in range(len(data) // sizeof(Sample)):
            memcpy(&sample, source + k * sizeof(Sample), sizeof(Sample))
            if self.core.samples.empty() or sample.stamp > self.core.samples.back().stamp:
                self.core.samples.push_back(sample)

    def forget_before(self, int64_t stamp):
        cdef deque[Sample]* samples = &self.core.samples
        while samples.size() > 1 and samples.at(1).stamp <= stamp:
            samples.pop_front()


cdef class Odometer:
    """Turns one odometry's messages into the steps of a track."""

    cdef COdometer core
    cdef readonly Track track

    def __cinit__(self, bint planar):
        self.core.planar, self.track = planar, Track(planar)

    def configure(self, mount, model, unsigned unused):
        self.core.mount = Pose3.load(_row(mount, 7))
        memcpy(self.core.model, _row(model, 6), 6 * sizeof(double))
        self.core.unused = unused

    def compare(self, pose):
        cdef double distance = 0, turn = 0
        self.core.compare(_row(pose, 7), distance, turn)
        return distance, turn

    def extend(self, int64_t stamp, pose, pose_covariance, twist_covariance, int mode, double steps):
        return self.core.extend(
            self.track.core, stamp, _row(pose, 7), _row(pose_covariance, 36), _row(twist_covariance, 36), mode, steps)

    def bridge(self, int64_t stamp, pose, pose_covariance, bint keep, double shift, double turn):
        self.core.bridge(self.track.core, stamp, _row(pose, 7), _row(pose_covariance, 36), keep, shift, turn)

    def last_message(self):
        pose, covariance = _empty(7), _empty(36)
        self.core.reported.store(_fresh(pose))
        memcpy(_fresh(covariance), self.core.reported_covariance.a, 36 * sizeof(double))
        return self.track.last, pose, covariance

    def set_last_message(self, pose, covariance):
        self.core.reported = Pose3.load(_row(pose, 7))
        memcpy(self.core.reported_covariance.a, _row(covariance, 36), 36 * sizeof(double))


cdef class Predictor:
    """A Gaussian pose that is carried forward along a track."""

    cdef Carried core

    @property
    def stamp(self):
        return self.core.stamp

    def set(self, int64_t stamp, pose, covariance):
        cdef int dof = 3 if len(covariance) == 3 else 6
        covariance = covariance.ravel()  # It may be a copy, which must outlive the pointer.
        self.core.set(stamp, _row(pose, 7), _row(covariance, dof * dof), dof)

    def calibrate(self, mean, covariance, with_pose):
        cdef int dof = 3 if len(with_pose) == 3 else 6
        covariance, with_pose = covariance.ravel(), with_pose.ravel()
        self.core.calibrate(_row(mean, kBiases), _row(covariance, kBiases * kBiases), _row(with_pose, dof * kBiases), dof)

    def advance(self, Track track not None, int64_t stamp, scales, extra):
        pose, covariance = _empty(7), _empty(36)
        self.core.advance(track.core, stamp, _row(scales, 7))
        self.core.store_ros(_fresh(pose), _fresh(covariance), _row(extra, 6))
        return pose, covariance


def bias_slopes(motions, seconds, bint planar):
    cdef int dof = 3 if planar else 6
    cdef Py_ssize_t i, n = len(seconds)
    if motions.shape != (n, 7):
        raise ValueError('expected a row of 7 numbers and a duration for each motion')
    motions, slopes = motions.ravel(), _empty((n, dof, kBiases))
    cdef const double* rows = _row(motions, n * 7)
    cdef const double* durations = _row(seconds, n)
    cdef double* to = _fresh(slopes)
    for i in range(n):
        c_bias_slopes(rows + i * 7, durations[i], dof, to + i * dof * kBiases)
    return slopes


def score_series(steps, start, model):
    cdef int dof = 3 if len(model) == 8 else 6
    cdef long count = len(steps)
    if not count or steps.shape != (count, series_width(dof)):
        raise ValueError(f'expected rows of {series_width(dof)} numbers')
    steps, scores = steps.ravel(), _empty(count)
    cdef const double* rows = _row(steps, count * series_width(dof))
    cdef const double* variances = _row(start, 2 * dof + kOdometryBiases)
    cdef const double* values = _row(model, 5 + dof)
    cdef double* to = _fresh(scores)
    with nogil:
        c_score_series(count, dof, rows, variances, values, to)
    return scores


def gate_in_turn(innovation, prior, noise, weight, limit, order):
    cdef vector[int] turns = order.tolist()
    cdef int count = turns.size(), size = len(innovation)
    if not count or size % count or sorted(turns) != list(range(count)):
        raise ValueError('order must list each block once')
    distance, log_det = _empty(count), _empty(count)
    prior = prior.ravel()
    cdef const double* e = _row(innovation, size)
    cdef const double* p = _row(prior, size * size)
    cdef const double* r = _row(noise, count)
    cdef const double* w = _row(weight, count)
    cdef const double* limits = _row(limit, count)
    cdef double* to_distance = _fresh(distance)
    cdef double* to_log_det = _fresh(log_det)
    with nogil:
        c_gate(count, size // count, e, p, r, w, limits, turns.data(), to_distance, to_log_det)
    return distance, log_det
