# For the kernels that take single arrays. They declare the functions of buffers.hpp first.

cdef const double* _row(values, Py_ssize_t size) except NULL:
    cdef const double* numbers = vector_data(values, size)
    if numbers == NULL:
        raise ValueError(f'expected {size} numbers in a contiguous array of floats, got {values!r}')
    return numbers


cdef inline double* _fresh(array) except NULL:
    return <double*>fresh_data(array)
