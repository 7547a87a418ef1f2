# cython: language_level=3, binding=False
"""The groups' operations on one element, where NumPy's overhead would be a hundred times the arithmetic.

Each function returns None unless it is given single, valid operands. The caller then takes NumPy's way, which
broadcasts batches and names what is wrong. A rotation is computed as a pose without a translation.
"""

from cpython.object cimport PyTypeObject
from libc.math cimport isfinite
from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "Python.h":
    object PyType_GenericAlloc(PyTypeObject*, Py_ssize_t)

cdef extern from "native/buffers.hpp" namespace "se3m":
    int copy_vector(object, int, double*)
    bint copy_matrix(object, int, double*)
    void* fresh_data(object) except NULL

cdef extern from "native/elements.hpp" nogil:
    void c_compose "se3m::elements::compose"(int, const double*, const double*, double*)
    void c_inverse "se3m::elements::inverse"(int, const double*, double*)
    void c_exp "se3m::elements::exp"(int, const double*, double*)
    void c_log "se3m::elements::log"(int, const double*, double*)
    void c_adjoint "se3m::elements::adjoint"(int, const double*, double*)
    void c_act "se3m::elements::act"(int, const double*, const double*, double*)
    void c_matrix "se3m::elements::homogeneous_matrix"(int, const double*, double*)
    void c_compose_uncertain "se3m::elements::compose_uncertain"(
        int, const double*, const double*, const double*, const double*, double*, double*)
    void c_inverse_covariance "se3m::elements::inverse_covariance"(int, const double*, const double*, double*)
    void c_act_covariance "se3m::elements::act_covariance"(
        int, const double*, const double*, const double*, const double*, double*)

cdef object _empty = np.empty
cdef tuple _SQUARES = tuple([(size, size) for size in range(7)])


cdef struct Element:
    int space  # 2 or 3.
    int width  # Of a pose's row in that space,
    int dof  # and of its tangent.
    int padding  # The zeros that stand for a rotation's translation, at the start of both.
    double row[7]


cdef struct Gaussian:
    Element mean
    double covariance[36]


cdef inline void _lay_out(int count, Element* element):
    """By how many numbers the element holds: SO2 has 1, SE2 3, SO3 4 and SE3 7."""
    element.space, element.width, element.dof = (3, 7, 6) if count > 3 else (2, 3, 3)
    element.padding = element.width - count


cdef int _load(group_element, Element* element) except -1:
    cdef double values[7]
    cdef int count = copy_vector(group_element._values, 7, values)
    _lay_out(count, element)
    memset(element.row, 0, sizeof(element.row))
    memcpy(element.row + element.padding, values, count * sizeof(double))
    return count > 0


cdef int _load_gaussian(pose, Gaussian* gaussian) except -1:
    return _load(pose.mean, &gaussian.mean) and copy_matrix(pose.covariance, gaussian.mean.dof, gaussian.covariance)


cdef bint _load_finite(array, int count, double* to):
    cdef int i
    if copy_vector(array, count, to) != count:
        return False
    for i in range(count):
        if not isfinite(to[i]):
            return False
    return True


cdef object _vector(const double* values, int count):
    array = _empty(count)
    memcpy(fresh_data(array), values, count * sizeof(double))
    return array


cdef object _matrix(const double* corner, int size, int row_length):
    array = _empty(_SQUARES[size])
    cdef double* to = <double*>fresh_data(array)
    cdef int i
    for i in range(size):
        memcpy(to + i * size, corner + i * row_length, size * sizeof(double))
    return array


cdef object _element(group, const Element* like, const double* row):
    element = PyType_GenericAlloc(<PyTypeObject*>group, 0)  # As `_of` does it, without `__init__`.
    element._values = _vector(row + like.padding, like.width - like.padding)
    return element


cdef object _gaussian(cls, mean, const double* covariance, int size):
    gaussian = PyType_GenericAlloc(<PyTypeObject*>cls, 0)
    gaussian.mean, gaussian.covariance = mean, _matrix(covariance, size, size)
    return gaussian


def product(element, other):
    """With an element of the same group, or with a point."""
    cdef Element a, b
    cdef double out[7]
    cdef double[3] point = [0, 0, 0]
    if not _load(element, &a):
        return None
    if type(other) is type(element):
        if not _load(other, &b):
            return None
        c_compose(a.space, a.row, b.row, out)
        return _element(type(element), &a, out)
    if not _load_finite(other, a.space, point):
        return None
    c_act(a.space, a.row, point, out)
    return _vector(out, a.space)


def inverse(element):
    cdef Element a
    cdef double out[7]
    if not _load(element, &a):
        return None
    c_inverse(a.space, a.row, out)
    return _element(type(element), &a, out)


def exp(group, xi):
    cdef Element a
    cdef double tangent[6]
    _lay_out(len(group._identity), &a)
    memset(tangent, 0, sizeof(tangent))
    if not _load_finite(xi, a.dof - a.padding, tangent + a.padding):
        return None
    c_exp(a.space, tangent, a.row)
    return _element(group, &a, a.row)


def log(element):
    cdef Element a
    cdef double out[6]
    if not _load(element, &a):
        return None
    c_log(a.space, a.row, out)
    return _vector(out + a.padding, a.dof - a.padding)


def adjoint(element):
    cdef Element a
    cdef double out[36]
    if not _load(element, &a):
        return None
    c_adjoint(a.space, a.row, out)
    return _matrix(out + a.padding * (a.dof + 1), a.dof - a.padding, a.dof)


def as_matrix(element):
    cdef Element a
    cdef double out[16]
    if not _load(element, &a):
        return None
    c_matrix(a.space, a.row, out)
    return _matrix(out, a.space if a.padding else a.space + 1, a.space + 1)


def compose_uncertain(pose, other):
    cdef Gaussian a, b, out
    if not (_load_gaussian(pose, &a) and _load_gaussian(other, &b)) or a.mean.space != b.mean.space:
        return None
    c_compose_uncertain(a.mean.space, a.mean.row, a.covariance, b.mean.row, b.covariance, out.mean.row, out.covariance)
    return _gaussian(type(pose), _element(type(pose.mean), &a.mean, out.mean.row), out.covariance, a.mean.dof)


def invert_uncertain(pose):
    cdef Gaussian a, out
    if not _load_gaussian(pose, &a):
        return None
    c_inverse(a.mean.space, a.mean.row, out.mean.row)
    c_inverse_covariance(a.mean.space, a.mean.row, a.covariance, out.covariance)
    return _gaussian(type(pose), _element(type(pose.mean), &a.mean, out.mean.row), out.covariance, a.mean.dof)


def move_uncertain(pose, point, point_covariance, result_type):
    """`point_covariance` is None for an exact point."""
    cdef Gaussian a, b, out
    if not (_load_gaussian(pose, &a) and _load_finite(point, a.mean.space, b.mean.row)):
        return None
    memset(b.covariance, 0, sizeof(b.covariance))
    if point_covariance is not None and not copy_matrix(point_covariance, a.mean.space, b.covariance):
        return None
    c_act(a.mean.space, a.mean.row, b.mean.row, out.mean.row)
    c_act_covariance(a.mean.space, a.mean.row, a.covariance, b.mean.row, b.covariance, out.covariance)
    return _gaussian(result_type, _vector(out.mean.row, a.mean.space), out.covariance, a.mean.space)
