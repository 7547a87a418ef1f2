// Writes stamped poses as text, with the digits that Python's % would give. Each function returns where it stopped.
#pragma once
#include <algorithm>
#include <charconv>
#include <cmath>
#include <cstdint>

namespace se3m::pose_rows {

constexpr int kLongestNumber = 330;  // Characters: the largest double has 309 digits before its point.
constexpr int kLongestRow = (1 + 7 + 36) * (1 + kLongestNumber);
constexpr int kMetreDecimals = 9, kQuaternionDecimals = 12, kCovarianceDigits = 12;

inline char* write_number(char* to, double value, std::chars_format format, int precision) {
  if (std::isnan(value)) return std::copy_n("nan", 3, to);  // Python gives it no sign.
  return std::to_chars(to, to + kLongestNumber, value, format, precision).ptr;
}

// As seconds with nine decimals.
inline char* write_stamp(char* to, std::int64_t nanoseconds) {
  constexpr std::uint64_t kSecond = 1000000000;
  const std::uint64_t size = nanoseconds < 0 ? -static_cast<std::uint64_t>(nanoseconds) : nanoseconds;
  if (nanoseconds < 0) *to++ = '-';
  char* const point = std::to_chars(to, to + kLongestNumber, size / kSecond).ptr;
  char* const end = std::to_chars(point, point + kLongestNumber, kSecond + size % kSecond).ptr;
  *point = '.';  // In place of the 1 that kept the leading zeros.
  return end;
}

inline char* write_pose(char* to, std::int64_t stamp, const double* pose) {
  to = write_stamp(to, stamp);
  for (int i = 0; i < 7; ++i) {
    *to++ = ',';
    to = write_number(to, pose[i], std::chars_format::fixed, i < 3 ? kMetreDecimals : kQuaternionDecimals);
  }
  return to;
}

// A covariance is symmetric, and formatting numbers is slow. So only its upper triangle is formatted, and then mirrored.
inline char* write_covariance(char* to, const double* covariance) {
  const char *starts[6][6], *ends[6][6];
  for (int i = 0; i < 6; ++i)
    for (int j = 0; j < 6; ++j) {
      *to++ = ',';
      starts[i][j] = to;
      to = j < i ? std::copy(starts[j][i], ends[j][i], to)
                 : write_number(to, covariance[6 * i + j], std::chars_format::general, kCovarianceDigits);
      ends[i][j] = to;
    }
  return to;
}

}  // namespace se3m::pose_rows
