# cython: language_level=3, legacy_implicit_noexcept=True, binding=False
"""Compiled arithmetic on single poses, as rows (x, y, z, qx, qy, qz, qw), for the hot paths.

With `dof` 3 the pose lies in the plane, and vectors and matrices are over (x, y, yaw).
"""

from libc.math cimport isfinite

import numpy as np

cdef object _empty = np.empty


cdef extern from "native/buffers.hpp" namespace "se3m":
    const double* vector_data(object, Py_ssize_t)
    void* fresh_data(object) except NULL

cdef extern from "native/rows.hpp" namespace "se3m::rows" nogil:
    void c_compose "se3m::rows::compose"(const double*, const double*, int, double*)
    void c_between "se3m::rows::between"(const double*, const double*, double*)
    void c_exp "se3m::rows::exp"(const double*, int, double*)
    void c_log "se3m::rows::log"(const double*, int, double*)
    void c_adjoint "se3m::rows::adjoint"(const double*, int, bint, double*)
    void c_error "se3m::rows::error"(const double*, int, double*, double*)
    void c_flatten "se3m::rows::flatten"(const double*, double*)
    void c_compose_uncertain "se3m::rows::compose_uncertain"(
        long, int, const double*, const double*, const double*, const double*, double*, double*)
    void c_sandwich "se3m::rows::sandwich"(long, int, const double*, const double*, double*)
    bint c_is_semidefinite "se3m::rows::is_semidefinite"(const double*, int)

include "native/buffers.pxi"


cdef inline int _dof(Py_ssize_t dof) except -1:
    if dof != 3 and dof != 6:
        raise ValueError(f'a pose has 3 or 6 degrees of freedom, not {dof}')
    return dof


def compose(a, b):
    cdef int width = 3 if len(a) == 3 else 7  # This one also takes (x, y, yaw).
    out = _empty(width)
    c_compose(_row(a, width), _row(b, width), width, _fresh(out))
    return out


def between(a, b):
    out = _empty(7)
    c_between(_row(a, 7), _row(b, 7), _fresh(out))
    return out


def inverse(a):
    cdef double[7] identity = [0, 0, 0, 0, 0, 0, 1]
    out = _empty(7)
    c_between(_row(a, 7), identity, _fresh(out))
    return out


def flatten(a):
    out = _empty(7)
    c_flatten(_row(a, 7), _fresh(out))
    return out


def exp(xi):
    cdef int dof = _dof(len(xi))
    out = _empty(7)
    c_exp(_row(xi, dof), dof, _fresh(out))
    return out


def log(a, int dof):
    out = _empty(_dof(dof))
    c_log(_row(a, 7), dof, _fresh(out))
    return out


def error(a, int dof):
    e, jacobian = _empty(_dof(dof)), _empty((dof, dof))
    c_error(_row(a, 7), dof, _fresh(e), _fresh(jacobian))
    return e, jacobian


cdef object _adjoint(a, int dof, bint rotation_only):
    out = _empty((_dof(dof), dof))
    c_adjoint(_row(a, 7), dof, rotation_only, _fresh(out))
    return out


def adjoint(a, dof):
    return _adjoint(a, dof, False)


def to_fixed_axes(a, dof):
    return _adjoint(a, dof, True)


def compose_uncertain(a, cov_a, b, cov_b):
    cdef int dof = _dof(cov_a.shape[-1]), width = 7 if dof == 6 else 3
    cdef Py_ssize_t n = a.size // width
    mean, cov = _empty(a.shape), _empty(cov_a.shape)
    if n == 0:
        return mean, cov
    a, cov_a, b, cov_b = a.ravel(), cov_a.ravel(), b.ravel(), cov_b.ravel()
    c_compose_uncertain(
        n, dof, _row(a, n * width), _row(cov_a, n * dof * dof), _row(b, n * width), _row(cov_b, n * dof * dof),
        _fresh(mean), _fresh(cov))
    return mean, cov


def sandwich(jacobians, covariances):
    shape = jacobians.shape
    if shape != covariances.shape or shape[-2:] not in ((3, 3), (6, 6)):
        return None
    cdef int dof = shape[-1]
    cdef Py_ssize_t size = jacobians.size
    jacobians, covariances = jacobians.ravel(), covariances.ravel()
    cdef const double* outer = vector_data(jacobians, size)
    cdef const double* inner = vector_data(covariances, size)
    if outer == NULL or inner == NULL:
        return None
    out = _empty(shape)
    c_sandwich(size // (dof * dof), dof, outer, inner, _fresh(out))
    return out


def are_semidefinite(matrices):
    cdef Py_ssize_t i, count, rows, columns
    count, rows, columns = matrices.shape
    cdef int dof = _dof(rows)
    if columns != dof:
        raise ValueError('the matrices are not square')
    out = _empty(count, bool)
    if count == 0:
        return out
    flat = matrices.ravel()
    cdef const double* entries = _row(flat, count * dof * dof)
    cdef unsigned char* to = <unsigned char*>fresh_data(out)
    for i in range(count):
        to[i] = c_is_semidefinite(entries + i * dof * dof, dof)
    return out


def are_finite(array):
    cdef Py_ssize_t i, count = array.size
    if count == 0:
        return True
    flat = array.ravel()
    cdef const double* numbers = vector_data(flat, count)
    if numbers == NULL:  # Such as an array that is not aligned.
        return np.isfinite(flat).all()
    for i in range(count):
        if not isfinite(numbers[i]):
            return False
    return True
