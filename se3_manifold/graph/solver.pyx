# cython: language_level=3, legacy_implicit_noexcept=True, boundscheck=False, wraparound=False
"""Binding of the compiled solver. It checks shapes; the solver checks ids; callers check values."""

from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from libcpp cimport bool as cbool
from libcpp.vector cimport vector

import numpy as np

cdef object _contiguous = np.ascontiguousarray, _empty = np.empty
cdef object _double = np.dtype(np.float64), _int = np.dtype(np.intc)


cdef extern from "native/any_solver.hpp" namespace "se3m" nogil:
    const int kNoVariable, kSlots, kTerms, kPose, kVector, kRelativePose, kLinear

    cdef cppclass BatchResult:
        double chi2_initial, chi2_final
        int iterations
        cbool converged

    cdef cppclass EdgeScales:
        double total_length, tightest

    cdef enum Noise:
        kCovariance, kInformation, kCheckedInformation

    cdef cppclass AnySolver:
        long long refactored
        void add_variables(int, const double*, cbool, int, int, int*) except +
        void remove_variable(int) except +
        void set_fixed(int, cbool) except +
        void set_poses(int, const int*, const double*) except +
        void add_factors(int, const int*, const double*, const double*, double, int, int*) except +
        cbool add_edges(int, const int*, const double*, const double*, Noise, int*, EdgeScales&) except +
        void set_factors(int, const int*, const double*, const double*, const double*) except +
        void set_terms(int, const int*, const int*, const double*) except +
        void get_factors(int, const int*, int*, double*, double*, double*) except +
        void remove_factor(int) except +
        cbool update(int, double, double) except +
        BatchResult optimize(cbool, int, double) except +
        void poses(int, const int*, double*) except +
        void errors(int, const int*, double*, double*) except +
        void joint_covariance(int, const int*, double*) except +
        void error_covariance(int, const int*, double*) except +
        void error_covariances(int, const int*, double*) except +
        void all_covariances(double*, double*, double*) except +
        cbool progress(int, const int*, double*, double*, int*) except +
        void resume(int, const int*, const double*, cbool) except +
        vector[int] unobserved() except +
        vector[int] anchors() except +
        vector[double] size() except +
        int variable_slots()
        int factor_slots()

    AnySolver* make_solver(int, int, cbool, cbool) except +


NO_VARIABLE = kNoVariable
POSE = kPose
VECTOR = kVector
RELATIVE_POSE = kRelativePose
LINEAR = kLinear
TERMS = kTerms


# Typed memoryviews would do this too, but they are slow to make, and double the time of compiling.
cdef void* _data(object array, Py_ssize_t count, Py_ssize_t itemsize) except? NULL:
    """Of a contiguous array, which the caller has to keep."""
    cdef Py_buffer view
    PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
    cdef void* data = view.buf
    cdef Py_ssize_t size = view.len
    PyBuffer_Release(&view)
    if size != count * itemsize:
        raise ValueError(f'expected {count} numbers, got an array of shape {array.shape}')
    return data if count else NULL


cdef double* _doubles(object array, Py_ssize_t count) except? NULL:
    return <double*>_data(array, count, sizeof(double))


cdef int* _ints(object array) except? NULL:
    return <int*>_data(array, array.size, sizeof(int))


cdef object _as_ids(object ids):
    return _contiguous(ids, _int).ravel()


cdef object _as_values(object values):
    return None if values is None else _contiguous(values, _double)


cdef class _Turn:
    """The GIL is released during a call, so a second thread has to be kept out."""

    cdef bint taken

    def __enter__(self):
        if self.taken:
            raise RuntimeError('This graph is in use by another thread. Guard it with a lock.')
        self.taken = True

    def __exit__(self, kind, value, traceback):
        self.taken = False


cdef class Solver:
    """solver.pyi documents it."""

    cdef AnySolver* solver
    cdef _Turn turn
    cdef readonly int dof, width

    def __cinit__(self, int dof, int width, bint anchor, bint shallow=False):
        if (dof, width) not in ((3, 3), (3, 7), (6, 7)):
            raise ValueError(f'no solver has {dof} degrees of freedom and rows of {width}')
        self.dof, self.width, self.turn = dof, width, _Turn()
        self.solver = make_solver(dof, width, anchor, shallow)

    def __dealloc__(self):
        del self.solver

    @property
    def refactored(self):
        return self.solver.refactored

    def add_variables(self, poses, bint fixed=False, int kind=kPose, live_axes=None):
        cdef int axes = self.dof if live_axes is None else live_axes
        poses = _as_values(poses)
        cdef Py_ssize_t n = poses.size // self.width
        ids = _empty(n, _int)
        with self.turn:
            self.solver.add_variables(n, _doubles(poses, n * self.width), fixed, kind, axes, _ints(ids))
        return ids

    def remove_variable(self, int variable):
        with self.turn:
            self.solver.remove_variable(variable)

    def set_fixed(self, int variable, bint fixed):
        with self.turn:
            self.solver.set_fixed(variable, fixed)

    def set_poses(self, ids, poses):
        ids, poses = _as_ids(ids), _as_values(poses)
        cdef Py_ssize_t n = len(ids)
        cdef const int* which = _ints(ids)
        cdef const double* values = _doubles(poses, n * self.width)
        with self.turn:
            with nogil:
                self.solver.set_poses(n, which, values)

    def add_factors(self, slots, measured, information, double weight=1.0, int kind=kRelativePose):
        slots, measured, information = _as_ids(slots), _as_values(measured), _as_values(information)
        cdef Py_ssize_t n = len(slots) // kSlots
        ids = _empty(n, _int)
        with self.turn:
            self.solver.add_factors(
                n, _ints(slots), _doubles(measured, n * self.width),
                _doubles(information, n * self.dof * self.dof), weight, kind, _ints(ids))
        return ids

    def add_edges(self, slots, measured, matrices, bint are_covariances, bint are_checked=False):
        slots, measured, matrices = _as_ids(slots), _as_values(measured), _as_values(matrices)
        cdef Py_ssize_t n = len(slots) // kSlots
        cdef Noise noise = kCovariance if are_covariances else kCheckedInformation if are_checked else kInformation
        cdef EdgeScales scales
        ids = _empty(n, _int)
        with self.turn:
            if self.solver.add_edges(
                    n, _ints(slots), _doubles(measured, n * self.width), _doubles(matrices, n * self.dof * self.dof),
                    noise, _ints(ids), scales):
                return ids, scales.total_length, scales.tightest

    def set_factors(self, ids, measured=None, information=None, weights=None):
        ids, measured = _as_ids(ids), _as_values(measured)
        information, weights = _as_values(information), _as_values(weights)
        cdef Py_ssize_t n = len(ids)
        cdef const int* which = _ints(ids)
        cdef const double* z = NULL
        cdef const double* omega = NULL
        cdef const double* w = NULL
        if measured is not None:
            z = _doubles(measured, n * self.width)
        if information is not None:
            omega = _doubles(information, n * self.dof * self.dof)
        if weights is not None:
            w = _doubles(weights, n)
        with self.turn:
            with nogil:
                self.solver.set_factors(n, which, z, omega, w)

    def set_terms(self, ids, vectors, slopes):
        ids, vectors, slopes = _as_ids(ids), _as_ids(vectors), _as_values(slopes)
        cdef Py_ssize_t n = len(ids)
        if len(vectors) != n * kTerms:
            raise ValueError(f'expected {n * kTerms} vectors, got {len(vectors)}')
        with self.turn:
            self.solver.set_terms(n, _ints(ids), _ints(vectors), _doubles(slopes, n * kTerms * self.dof * self.dof))

    def get_factors(self, ids):
        ids = _as_ids(ids)
        cdef Py_ssize_t n = len(ids)
        slots, measured = _empty(kSlots * n, _int), _empty((n, self.width))
        information, weights = _empty((n, self.dof, self.dof)), _empty(n)
        with self.turn:
            self.solver.get_factors(
                n, _ints(ids), _ints(slots), _doubles(measured, measured.size),
                _doubles(information, information.size), _doubles(weights, n))
        return slots.reshape(n, kSlots), measured, information, weights

    def remove_factor(self, int factor):
        with self.turn:
            self.solver.remove_factor(factor)

    def update(self, int rounds=0, double max_shift=0.0, double max_turn=0.0):
        cdef cbool settled = False
        with self.turn:
            with nogil:
                settled = self.solver.update(rounds, max_shift, max_turn)
        return settled

    def optimize(self, bint initialize, int max_iterations, double tolerance):
        cdef BatchResult result
        with self.turn:
            with nogil:
                result = self.solver.optimize(initialize, max_iterations, tolerance)
        return result.chi2_initial, result.chi2_final, result.iterations, result.converged

    def poses(self, ids):
        ids = _as_ids(ids)
        cdef Py_ssize_t n = len(ids)
        out = _empty((n, self.width))
        cdef const int* which = _ints(ids)
        cdef double* to = _doubles(out, out.size)
        with self.turn:
            with nogil:
                self.solver.poses(n, which, to)
        return out

    def errors(self, ids):
        ids = _as_ids(ids)
        cdef Py_ssize_t n = len(ids)
        errors, chi2 = _empty((n, self.dof)), _empty(n)
        cdef const int* which = _ints(ids)
        cdef double* to_errors = _doubles(errors, errors.size)
        cdef double* to_chi2 = _doubles(chi2, n)
        with self.turn:
            with nogil:
                self.solver.errors(n, which, to_errors, to_chi2)
        return errors, chi2

    cdef object _joint(self, ids, bint of_factors):
        ids = _as_ids(ids)
        cdef Py_ssize_t n = len(ids)
        out = _empty((n * self.dof, n * self.dof))
        cdef const int* which = _ints(ids)
        cdef double* to = _doubles(out, out.size)
        with self.turn:
            with nogil:
                if of_factors:
                    self.solver.error_covariance(n, which, to)
                else:
                    self.solver.joint_covariance(n, which, to)
        return out

    def joint_covariance(self, ids):
        return self._joint(ids, False)

    def error_covariance(self, ids):
        return self._joint(ids, True)

    def error_covariances(self, ids):
        ids = _as_ids(ids)
        cdef Py_ssize_t n = len(ids)
        out = np.zeros((n, self.dof, self.dof))
        cdef const int* which = _ints(ids)
        cdef double* to = _doubles(out, out.size)
        with self.turn:
            with nogil:
                self.solver.error_covariances(n, which, to)
        return out

    def all_covariances(self, bint of_factors=False):
        cdef double* to_variables
        cdef double* to_errors
        cdef double* to_ends
        with self.turn:
            variables = np.zeros((self.solver.variable_slots(), self.dof, self.dof))
            errors = np.zeros((self.solver.factor_slots() * of_factors, self.dof, self.dof))
            ends = np.zeros(errors.shape)
            to_variables = _doubles(variables, variables.size)
            to_errors = _doubles(errors, errors.size)
            to_ends = _doubles(ends, ends.size)
            with nogil:
                self.solver.all_covariances(to_variables, to_errors, to_ends)
        return variables, errors, ends

    def progress(self, ids):
        ids = _as_ids(ids)
        cdef Py_ssize_t n = len(ids)
        origins, steps, fixed = _empty((n, self.width)), _empty((n, self.dof)), _empty(n, _int)
        cdef cbool edited = False
        with self.turn:
            edited = self.solver.progress(
                n, _ints(ids), _doubles(origins, origins.size), _doubles(steps, steps.size),
                _ints(fixed))
        return origins, steps, fixed.astype(bool), edited

    def resume(self, ids, steps, bint edited):
        ids, steps = _as_ids(ids), _as_values(steps)
        cdef Py_ssize_t n = len(ids)
        with self.turn:
            self.solver.resume(n, _ints(ids), _doubles(steps, n * self.dof), edited)

    def unobserved(self):
        with self.turn:
            held = self.solver.unobserved()
        return [divmod(code, self.dof) for code in held]

    def size(self):
        with self.turn:
            return self.solver.size()

    def anchors(self):
        with self.turn:
            return self.solver.anchors()
