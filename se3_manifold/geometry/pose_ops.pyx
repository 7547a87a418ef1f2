# cython: language_level=3, legacy_implicit_noexcept=True, boundscheck=False, wraparound=False
"""Compiled arithmetic on single poses, as rows (x, y, z, qx, qy, qz, qw), for the hot paths.

With `dof` 3 the pose lies in the plane, and vectors and matrices are over (x, y, yaw).
"""

import numpy as np

cdef object _empty = np.empty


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
    bint c_is_semidefinite "se3m::rows::is_semidefinite"(const double*, int)


cdef inline const double* _row(const double[::1] values, Py_ssize_t size) except NULL:
    if values.shape[0] != size:
        raise ValueError(f'expected {size} numbers, got {values.shape[0]}')
    return &values[0]


cdef inline int _dof(Py_ssize_t dof) except -1:
    if dof != 3 and dof != 6:
        raise ValueError(f'a pose has 3 or 6 degrees of freedom, not {dof}')
    return dof


def compose(const double[::1] a, const double[::1] b):
    cdef int width = 3 if a.shape[0] == 3 else 7  # This one also takes (x, y, yaw).
    out = _empty(width)
    c_compose(_row(a, width), _row(b, width), width, <double*>_row(out, width))
    return out


def between(const double[::1] a, const double[::1] b):
    out = _empty(7)
    c_between(_row(a, 7), _row(b, 7), <double*>_row(out, 7))
    return out


def inverse(const double[::1] a):
    cdef double[7] identity = [0, 0, 0, 0, 0, 0, 1]
    out = _empty(7)
    c_between(_row(a, 7), identity, <double*>_row(out, 7))
    return out


def flatten(const double[::1] a):
    out = _empty(7)
    c_flatten(_row(a, 7), <double*>_row(out, 7))
    return out


def exp(const double[::1] xi):
    cdef int dof = _dof(xi.shape[0])
    out = _empty(7)
    c_exp(&xi[0], dof, <double*>_row(out, 7))
    return out


def log(const double[::1] a, int dof):
    out = _empty(_dof(dof))
    c_log(_row(a, 7), dof, <double*>_row(out, dof))
    return out


def error(const double[::1] a, int dof):
    e, jacobian = _empty(_dof(dof)), _empty((dof, dof))
    cdef double[:, ::1] to = jacobian
    c_error(_row(a, 7), dof, <double*>_row(e, dof), &to[0, 0])
    return e, jacobian


cdef object _adjoint(const double[::1] a, int dof, bint rotation_only):
    out = _empty((_dof(dof), dof))
    cdef double[:, ::1] to = out
    c_adjoint(_row(a, 7), dof, rotation_only, &to[0, 0])
    return out


def adjoint(a, dof):
    return _adjoint(a, dof, False)


def to_fixed_axes(a, dof):
    return _adjoint(a, dof, True)


def compose_uncertain(a, cov_a, b, cov_b):
    cdef int dof = _dof(cov_a.shape[cov_a.ndim - 1]), width = 7 if dof == 6 else 3
    cdef Py_ssize_t n = a.size // width
    mean, cov = _empty(a.shape), _empty(cov_a.shape)
    if n == 0:
        return mean, cov
    a, cov_a, b, cov_b = a.ravel(), cov_a.ravel(), b.ravel(), cov_b.ravel()
    c_compose_uncertain(
        n, dof, _row(a, n * width), _row(cov_a, n * dof * dof), _row(b, n * width),
        _row(cov_b, n * dof * dof), <double*>_row(mean.ravel(), n * width),
        <double*>_row(cov.ravel(), n * dof * dof))
    return mean, cov


def are_semidefinite(const double[:, :, ::1] matrices):
    cdef int dof = _dof(matrices.shape[1])
    if matrices.shape[2] != dof:
        raise ValueError('the matrices are not square')
    out = _empty(matrices.shape[0], np.uint8)
    cdef unsigned char[::1] to = out
    cdef Py_ssize_t i
    for i in range(matrices.shape[0]):
        to[i] = c_is_semidefinite(&matrices[i, 0, 0], dof)
    return out.view(bool)
