// NumPy's arrays as plain numbers, through Python's buffer protocol. Cython's typed memoryviews do the same, but each
// costs more than the arithmetic on a pose, and their support code takes seconds to compile.
#pragma once
#include <Python.h>

#include <cstring>

namespace se3m {

// A look at an object's memory. An object that has none, such as a list, gives a view that holds nothing.
class View {
 public:
  explicit View(PyObject* object) {
    open_ = PyObject_CheckBuffer(object) && PyObject_GetBuffer(object, &buffer_, PyBUF_RECORDS_RO) == 0;
    if (!open_) PyErr_Clear();
  }
  View(const View&) = delete;
  ~View() {
    if (open_) PyBuffer_Release(&buffer_);
  }
  bool holds_doubles(int axes) const {
    return open_ && buffer_.ndim == axes && buffer_.strides && buffer_.format && std::strcmp(buffer_.format, "d") == 0;
  }
  bool is_contiguous() const { return PyBuffer_IsContiguous(&buffer_, 'C'); }
  Py_ssize_t length(int axis) const { return buffer_.shape[axis]; }
  const double* start() const { return static_cast<const double*>(buffer_.buf); }
  double at(Py_ssize_t i) const { return *shifted(i * buffer_.strides[0]); }
  double at(Py_ssize_t i, Py_ssize_t j) const { return *shifted(i * buffer_.strides[0] + j * buffer_.strides[1]); }

 private:
  const double* shifted(Py_ssize_t bytes) const {
    return reinterpret_cast<const double*>(static_cast<const char*>(buffer_.buf) + bytes);
  }
  Py_buffer buffer_;
  bool open_;
};

// Copies a vector of at most `room` doubles, and gives its length. For anything else it gives zero.
inline int copy_vector(PyObject* array, int room, double* to) {
  const View view(array);
  if (!view.holds_doubles(1) || view.length(0) > room) return 0;
  for (Py_ssize_t i = 0; i < view.length(0); ++i) to[i] = view.at(i);
  return static_cast<int>(view.length(0));
}

// False unless the array is one square matrix of doubles of this size.
inline bool copy_matrix(PyObject* array, int size, double* to) {
  const View view(array);
  if (!view.holds_doubles(2) || view.length(0) != size || view.length(1) != size) return false;
  for (int i = 0; i < size; ++i)
    for (int j = 0; j < size; ++j) to[i * size + j] = view.at(i, j);
  return true;
}

// The numbers of a contiguous vector of this length, or null. They stay in place for as long as the array lives.
inline const double* vector_data(PyObject* array, Py_ssize_t length) {
  const View view(array);
  return view.holds_doubles(1) && view.length(0) == length && view.is_contiguous() ? view.start() : nullptr;
}

// The memory of an array that the caller has just made. It is null, with Python's error set, if there is none.
inline void* fresh_data(PyObject* array) {
  Py_buffer buffer;
  if (PyObject_GetBuffer(array, &buffer, PyBUF_WRITABLE) != 0) return nullptr;
  void* data = buffer.buf;
  PyBuffer_Release(&buffer);
  return data;
}

}  // namespace se3m
