// Reads the words of a line of text as numbers. Each function takes the text from `at` up to `end`.
#pragma once
#include <charconv>
#include <cstdint>

namespace se3m::words {

// What Python's str.split() takes for white space in ASCII.
inline bool is_space(char c) { return c == ' ' || (c >= '\t' && c <= '\r') || (c >= '\x1c' && c <= '\x1f'); }

inline const char* next_word(const char* at, const char* end) {
  while (at != end && is_space(*at)) ++at;
  return at;
}

inline const char* word_end(const char* at, const char* end) {
  while (at != end && !is_space(*at)) ++at;
  return at;
}

inline const char* if_word_ends(const char* at, const char* end) { return at == end || is_space(*at) ? at : nullptr; }

inline const char* if_word_ends(std::from_chars_result result, const char* end) {
  return result.ec == std::errc() ? if_word_ends(result.ptr, end) : nullptr;
}

// The two readers give the end of the word, or null if it is no number in the usual spelling.
inline const char* read_id(const char* at, const char* end, std::uint64_t* id) {
  return if_word_ends(std::from_chars(at, end, *id), end);
}

// Fifteen digits and their power of ten are both exact as doubles, so one division rounds their quotient correctly.
// That covers most numbers in files, and the from_chars of GCC 11 takes many times as long over them.
inline const char* read_number(const char* start, const char* end, double* number) {
  static constexpr double kPowers[] = {1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};
  constexpr int kExactDigits = 15;
  const bool is_negative = start != end && *start == '-';
  const char* at = start + is_negative;
  std::uint64_t digits = 0;
  const auto take_digits = [&] {
    const char* const first = at;
    for (; at != end && *at >= '0' && *at <= '9'; ++at) digits = 10 * digits + (*at - '0');
    return at - first;
  };
  const auto whole = take_digits();
  const auto decimals = at != end && *at == '.' ? (++at, take_digits()) : 0;
  if (whole + decimals == 0) return nullptr;
  if (whole + decimals > kExactDigits || !if_word_ends(at, end)) return if_word_ends(std::from_chars(start, end, *number), end);
  const double size = static_cast<double>(static_cast<std::int64_t>(digits)) / kPowers[decimals];
  *number = is_negative ? -size : size;
  return at;
}

}  // namespace se3m::words
