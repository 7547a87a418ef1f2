# cython: language_level=3, binding=False
"""Compiled loops over the numbers in text files."""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_GET_SIZE
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memchr, memcmp, memcpy

cdef extern from "Python.h":
    const char* PyUnicode_AsUTF8AndSize(object, Py_ssize_t*) except NULL
    object PyFloat_FromString(object)  # Cython's own float() takes a few words that Python's does not.
    int PyByteArray_Resize(object, Py_ssize_t) except -1

cdef extern from "native/words.hpp" namespace "se3m::words" nogil:
    const char* next_word(const char*, const char*)
    const char* word_end(const char*, const char*)
    const char* read_id(const char*, const char*, uint64_t*)
    const char* read_number(const char*, const char*, double*)

cdef extern from "native/pose_rows.hpp" namespace "se3m::pose_rows" nogil:
    enum: LONGEST_ROW "se3m::pose_rows::kLongestRow"
    char* write_pose(char*, int64_t, const double*)
    char* write_covariance(char*, const double*)

cdef enum:
    MAX_CELLS = 32  # Of a row. An edge in space takes 31 with its line's number.

cdef union Cell:
    uint64_t whole
    double real


cdef inline const char* _until(char mark, const char* at, const char* end):
    cdef const char* found = <const char*>memchr(at, mark, end - at)
    return end if found == NULL else found


cdef inline str _decoded(const char* start, const char* end):
    return start[:end - start].decode('utf-8')


cdef int _append(bytearray to, const void* data, Py_ssize_t size) except -1:
    cdef Py_ssize_t before = PyByteArray_GET_SIZE(to)
    PyByteArray_Resize(to, before + size)
    memcpy(PyByteArray_AS_STRING(to) + before, data, size)
    return 0


cdef int _read_cells(const char* at, const char* end, int ids, int count, Cell* cells) except -1:
    """False unless the text is `count` numbers, of which the first are ids."""
    cdef const char* after
    cdef int i
    for i in range(count):
        at = next_word(at, end)
        after = read_id(at, end, &cells[i].whole) if i < ids else read_number(at, end, &cells[i].real)
        if after == NULL:  # Python knows more spellings, such as +1 and inf.
            after = word_end(at, end)
            try:
                if i < ids:
                    cells[i].whole = int(_decoded(at, after))
                else:
                    cells[i].real = PyFloat_FromString(_decoded(at, after))
            except (ValueError, OverflowError):
                return False
        at = after
    return next_word(at, end) == end


def count_newlines(str text):
    cdef Py_ssize_t size, count = 0
    cdef const char* at = PyUnicode_AsUTF8AndSize(text, &size)
    cdef const char* end = at + size
    at = _until(b'\n', at, end)
    while at != end:
        at, count = _until(b'\n', at + 1, end), count + 1
    return count


def scan_rows(str text, Py_ssize_t number, table_of, misfit):
    cdef Py_ssize_t size, tag_size = 0
    cdef const char* at = PyUnicode_AsUTF8AndSize(text, &size)
    cdef const char* text_end = at + size
    cdef const char* tag = NULL
    cdef const char* line_end
    cdef const char* end
    cdef const char* tag_end
    cdef Cell row[MAX_CELLS]
    cdef int ids = 0, count = 0
    cdef bytearray rows = None
    while at < text_end:
        line_end = _until(b'\n', at, text_end)
        end = _until(b'#', at, line_end)
        at = next_word(at, end)
        tag_end = word_end(at, end)
        if at != end:
            if rows is None or tag_end - at != tag_size or memcmp(at, tag, tag_size) != 0:
                tag, tag_size, rows = at, tag_end - at, None
                table = table_of(number, _decoded(at, tag_end), _decoded(tag_end, end))
                if table is not None:
                    rows, ids, count = table
                    if not 0 <= count < MAX_CELLS:
                        raise ValueError(f'a row cannot hold {count} numbers')
            if rows is not None:
                row[0].whole = number
                if _read_cells(tag_end, end, ids, count, row + 1):
                    _append(rows, row, (1 + count) * sizeof(Cell))
                else:
                    misfit(number, _decoded(at, tag_end), _decoded(tag_end, end))
        at, number = line_end + 1, number + 1


def format_pose_rows(bytes stamps, bytes poses, bytes covariances):
    cdef size_t i, count = len(stamps) // sizeof(int64_t)
    cdef int64_t stamp
    cdef double pose[7]
    cdef double covariance[36]
    cdef char row[LONGEST_ROW]
    cdef char* end
    if <size_t>len(poses) != count * sizeof(pose) or <size_t>len(covariances) not in (0, count * sizeof(covariance)):
        raise ValueError(f'expected a pose, and a covariance if any, for each of {count} stamps')
    cdef bytearray brief = bytearray(), full = bytearray()
    for i in range(count):
        memcpy(&stamp, <const char*>stamps + i * sizeof(stamp), sizeof(stamp))
        memcpy(pose, <const char*>poses + i * sizeof(pose), sizeof(pose))
        end = write_pose(row, stamp, pose)
        end[0] = b'\n'
        _append(brief, row, end + 1 - row)
        if covariances:
            memcpy(covariance, <const char*>covariances + i * sizeof(covariance), sizeof(covariance))
            end = write_covariance(end, covariance)
            end[0] = b'\n'
            _append(full, row, end + 1 - row)
    return brief.decode('ascii'), full.decode('ascii')
