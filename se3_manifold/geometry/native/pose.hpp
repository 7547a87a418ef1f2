// Planar and spatial poses for the compiled kernels. Tangent vectors are (translation, rotation)
// and perturb on the right. On batches, the NumPy groups one folder up are the tests' oracle for this file.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstring>

namespace se3m {

constexpr double kPi = 3.14159265358979323846;

template <int N>
struct Mat {
  double a[N][N];
  double* operator[](int row) { return a[row]; }
  const double* operator[](int row) const { return a[row]; }
  static Mat load(const double* from) {
    Mat m;
    std::memcpy(m.a, from, sizeof m.a);
    return m;
  }
  void store(double* to) const { std::memcpy(to, a, sizeof a); }
};

template <int N>
inline Mat<N> operator*(const Mat<N>& x, const Mat<N>& y) {
  Mat<N> out;
  for (int i = 0; i < N; ++i) {
    double row[N] = {};
    for (int k = 0; k < N; ++k)
      for (int j = 0; j < N; ++j) row[j] += x[i][k] * y[k][j];
    for (int j = 0; j < N; ++j) out[i][j] = row[j];
  }
  return out;
}

template <int N>
inline Mat<N>& operator+=(Mat<N>& x, const Mat<N>& y) {
  for (int i = 0; i < N; ++i)
    for (int j = 0; j < N; ++j) x[i][j] += y[i][j];
  return x;
}

template <int N>
inline Mat<N> operator*(double scale, Mat<N> x) {
  for (int i = 0; i < N; ++i)
    for (int j = 0; j < N; ++j) x[i][j] *= scale;
  return x;
}

template <int N>
inline Mat<N> transposed(const Mat<N>& x) {
  Mat<N> out;
  for (int i = 0; i < N; ++i)
    for (int j = 0; j < N; ++j) out[i][j] = x[j][i];
  return out;
}

template <int N>
inline void multiply(const Mat<N>& m, const double* v, double* out) {
  for (int i = 0; i < N; ++i) {
    double sum = 0;
    for (int j = 0; j < N; ++j) sum += m[i][j] * v[j];
    out[i] = sum;
  }
}

// J C J^T, exactly symmetric.
template <int N>
inline Mat<N> sandwich(const Mat<N>& jacobian, const Mat<N>& covariance) {
  Mat<N> out = (jacobian * covariance) * transposed(jacobian);
  for (int i = 0; i < N; ++i)
    for (int j = 0; j < i; ++j) out[j][i] = out[i][j];
  return out;
}

inline double wrapped(double angle) {
  if (angle > kPi || angle <= -kPi) angle -= 2 * kPi * std::ceil((angle - kPi) / (2 * kPi));
  return angle;
}

inline void cross(const double* a, const double* b, double* out) {
  out[0] = a[1] * b[2] - a[2] * b[1];
  out[1] = a[2] * b[0] - a[0] * b[2];
  out[2] = a[0] * b[1] - a[1] * b[0];
}

inline double squared_norm(const double* v, int n) {
  double sum = 0;
  for (int i = 0; i < n; ++i) sum += v[i] * v[i];
  return sum;
}

// sin(h)/h and cos(h) from h^2. The series is exact to rounding below the switch.
inline void sinc_cos(double h2, double& sinc, double& cosine) {
  if (h2 < 1e-3) {
    sinc = 1 - h2 * (1. / 6 - h2 * (1. / 120 - h2 * (1. / 5040)));
    cosine = 1 - h2 * (0.5 - h2 * (1. / 24 - h2 * (1. / 720 - h2 * (1. / 40320))));
  } else {
    const double h = std::sqrt(h2);
    sinc = std::sin(h) / h;
    cosine = std::cos(h);
  }
}

struct Pose3 {
  static constexpr int kDof = 6, kSpace = 3;
  double t[3] = {0, 0, 0};
  double q[4] = {0, 0, 0, 1};  // xyzw

  static Pose3 load(const double* from, int /*width*/ = 7) {
    return {{from[0], from[1], from[2]}, {from[3], from[4], from[5], from[6]}};
  }
  void store(double* to, int /*width*/ = 7) const {
    std::memcpy(to, t, sizeof t);
    std::memcpy(to + 3, q, sizeof q);
  }
  void rotate(const double* v, double* out) const {
    double u[3], w[3];
    cross(q, v, u);
    cross(q, u, w);
    for (int i = 0; i < 3; ++i) out[i] = v[i] + 2 * (q[3] * u[i] + w[i]);
  }
  Mat<3> rotation() const {
    const double x = q[0], y = q[1], z = q[2], w = q[3];
    return {{{1 - 2 * (y * y + z * z), 2 * (x * y - w * z), 2 * (x * z + w * y)},
             {2 * (x * y + w * z), 1 - 2 * (x * x + z * z), 2 * (y * z - w * x)},
             {2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)}}};
  }
  Pose3 operator*(const Pose3& b) const {
    Pose3 out;
    rotate(b.t, out.t);
    cross(q, b.q, out.q);
    for (int i = 0; i < 3; ++i) {
      out.t[i] += t[i];
      out.q[i] += q[3] * b.q[i] + b.q[3] * q[i];
    }
    out.q[3] = q[3] * b.q[3] - q[0] * b.q[0] - q[1] * b.q[1] - q[2] * b.q[2];
    return out;
  }
  // this^-1 b. Subtracting first keeps the digits of poses far from the origin.
  Pose3 between(const Pose3& b) const {
    const Pose3 turn{{0, 0, 0}, {-q[0], -q[1], -q[2], q[3]}};
    return turn * Pose3{{b.t[0] - t[0], b.t[1] - t[1], b.t[2] - t[2]}, {b.q[0], b.q[1], b.q[2], b.q[3]}};
  }
  Pose3 inverse() const { return between(Pose3{}); }
  Pose3 normalized() const {
    Pose3 out = *this;
    const double scale = 1 / std::sqrt(squared_norm(q, 4));
    for (double& value : out.q) value *= scale;
    return out;
  }
  static Pose3 exp(const double* xi) {
    const double* w = xi + 3;
    const double angle2 = squared_norm(w, 3);
    double sinc, cosine, u[3], v[3];
    sinc_cos(angle2 / 4, sinc, cosine);
    const double b = 0.5 * sinc * sinc;
    const double c = angle2 < 1e-3 ? 1. / 6 - angle2 * (1. / 120 - angle2 / 5040) : (1 - sinc * cosine) / angle2;
    cross(w, xi, u);
    cross(w, u, v);
    Pose3 out;
    for (int i = 0; i < 3; ++i) {
      out.t[i] = xi[i] + b * u[i] + c * v[i];
      out.q[i] = 0.5 * sinc * w[i];
    }
    out.q[3] = cosine;
    return out;
  }
  double angle() const { return 2 * std::atan2(std::sqrt(squared_norm(q, 3)), std::fabs(q[3])); }
  void log(double* xi) const {
    const double sine = std::sqrt(squared_norm(q, 3)), turn = angle(), turn2 = turn * turn;
    const double scale = (q[3] < 0 ? -1 : 1) * (sine < 1e-10 ? 2.0 : turn / sine);
    double* w = xi + 3;
    for (int i = 0; i < 3; ++i) w[i] = scale * q[i];
    const double c = turn2 < 1e-3 ? 1. / 12 + turn2 * (1. / 720 + turn2 / 30240)
                                  : (1 - 0.5 * turn * std::fabs(q[3]) / sine) / turn2;
    double u[3], v[3];
    cross(w, t, u);
    cross(w, u, v);
    for (int i = 0; i < 3; ++i) xi[i] = t[i] - 0.5 * u[i] + c * v[i];
  }
  Mat<6> adjoint() const {
    const Mat<3> r = rotation();
    Mat<6> out;
    for (int i = 0; i < 3; ++i)
      for (int j = 0; j < 3; ++j) {
        out[i][j] = out[i + 3][j + 3] = r[i][j];
        out[i + 3][j] = 0;
        out[i][j + 3] = t[(i + 1) % 3] * r[(i + 2) % 3][j] - t[(i + 2) % 3] * r[(i + 1) % 3][j];
      }
    return out;
  }
  // blockdiag(R, R): from a right perturbation to ROS's fixed axes.
  Mat<6> to_fixed_axes() const { return Pose3{{0, 0, 0}, {q[0], q[1], q[2], q[3]}}.adjoint(); }
  // g2o's error, in radians: the translation, and twice the quaternion's vector part.
  void error(double* e) const {
    const double twice = q[3] < 0 ? -2 : 2;
    for (int i = 0; i < 3; ++i) e[i] = t[i], e[i + 3] = twice * q[i];
  }
  Mat<6> error_jacobian() const {
    const Mat<3> r = rotation();
    const double s = q[3] < 0 ? -1 : 1, x = s * q[0], y = s * q[1], z = s * q[2], w = s * q[3];
    return {{{r[0][0], r[0][1], r[0][2], 0, 0, 0},
             {r[1][0], r[1][1], r[1][2], 0, 0, 0},
             {r[2][0], r[2][1], r[2][2], 0, 0, 0},
             {0, 0, 0, w, -z, y},
             {0, 0, 0, z, w, -x},
             {0, 0, 0, -y, x, w}}};
  }
  // Takes the rotation nearest to m: the quaternion q that maximises tr(R(q)^T m), found by
  // repeated squaring of Davenport's matrix, shifted to be positive.
  void set_rotation(const Mat<3>& m) {
    const double size = std::sqrt(squared_norm(m[0], 3) + squared_norm(m[1], 3) + squared_norm(m[2], 3));
    if (!(size > 1e-150 && size < 1e150)) return;
    const double trace = m[0][0] + m[1][1] + m[2][2], shift = size * 0.57735;
    Mat<4> k;
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j < 3; ++j) k[i][j] = m[i][j] + m[j][i] + (i == j ? shift - trace : 0);
      k[i][3] = k[3][i] = m[(i + 2) % 3][(i + 1) % 3] - m[(i + 1) % 3][(i + 2) % 3];
    }
    k[3][3] = shift + trace;
    k = (1 / size) * k;
    for (int i = 0; i < 4; ++i) k = k * k;
    int best = 0;
    for (int i = 1; i < 4; ++i)
      if (k[i][i] > k[best][best]) best = i;
    std::memcpy(q, k[best], sizeof q);
    *this = normalized();
  }
};

struct Pose2 {
  static constexpr int kDof = 3, kSpace = 2;
  double t[2] = {0, 0};
  double yaw = 0, c = 1, s = 0;

  static Pose2 make(double x, double y, double yaw) { return {{x, y}, wrapped(yaw), std::cos(yaw), std::sin(yaw)}; }
  // A row of three is (x, y, yaw); a row of seven is a spatial pose that lies in the plane.
  static Pose2 load(const double* from, int width = 3) {
    return make(from[0], from[1], width == 3 ? from[2] : 2 * std::atan2(from[5], from[6]));
  }
  void store(double* to, int width = 3) const {
    to[0] = t[0], to[1] = t[1], to[2] = width == 3 ? yaw : 0;
    if (width != 3) to[3] = to[4] = 0, to[5] = std::sin(yaw / 2), to[6] = std::cos(yaw / 2);
  }
  void rotate(const double* v, double* out) const { out[0] = c * v[0] - s * v[1], out[1] = s * v[0] + c * v[1]; }
  Mat<2> rotation() const { return {{{c, -s}, {s, c}}}; }
  Pose2 operator*(const Pose2& b) const {
    return {{t[0] + c * b.t[0] - s * b.t[1], t[1] + s * b.t[0] + c * b.t[1]},
            wrapped(yaw + b.yaw), c * b.c - s * b.s, s * b.c + c * b.s};
  }
  Pose2 between(const Pose2& b) const {
    const double x = b.t[0] - t[0], y = b.t[1] - t[1];
    return {{c * x + s * y, c * y - s * x}, wrapped(b.yaw - yaw), c * b.c + s * b.s, c * b.s - s * b.c};
  }
  Pose2 inverse() const { return between(Pose2{}); }
  Pose2 normalized() const {
    const double scale = 1.5 - 0.5 * (c * c + s * s);
    return {{t[0], t[1]}, yaw, scale * c, scale * s};
  }
  static Pose2 exp(const double* xi) {
    double sinc, cosine;
    sinc_cos(xi[2] * xi[2] / 4, sinc, cosine);
    const double sine = sinc * xi[2] / 2, a = sinc * cosine, b = sinc * sine;
    return {{a * xi[0] - b * xi[1], b * xi[0] + a * xi[1]}, wrapped(xi[2]), 1 - 2 * sine * sine, 2 * sine * cosine};
  }
  double angle() const { return std::fabs(yaw); }
  void log(double* xi) const {
    const double half = yaw / 2;
    double sinc, cosine;
    sinc_cos(half * half, sinc, cosine);
    const double cot = cosine / sinc;  // half * cot(half)
    xi[0] = cot * t[0] + half * t[1], xi[1] = cot * t[1] - half * t[0], xi[2] = yaw;
  }
  Mat<3> adjoint() const { return {{{c, -s, t[1]}, {s, c, -t[0]}, {0, 0, 1}}}; }
  void error(double* e) const { e[0] = t[0], e[1] = t[1], e[2] = yaw; }
  Mat<3> error_jacobian() const { return {{{c, -s, 0}, {s, c, 0}, {0, 0, 1}}}; }
  void set_rotation(const Mat<2>& m) { *this = make(t[0], t[1], std::atan2(m[1][0] - m[0][1], m[0][0] + m[1][1])); }
};

// Lower Cholesky factor of a positive semi-definite matrix, with a zero column for each direction
// without variance. False if the matrix is indefinite by more than `slack` of its diagonal.
template <int N>
inline bool semidefinite_root(const Mat<N>& m, double slack, Mat<N>& root) {
  root = {};
  for (int j = 0; j < N; ++j) {
    const double pivot = m[j][j] - squared_norm(root[j], j);
    if (!(pivot >= -slack * m[j][j]) || m[j][j] < 0) return false;
    const bool empty = pivot <= 1e-14 * m[j][j];
    root[j][j] = empty ? 0 : std::sqrt(pivot);
    for (int i = j + 1; i < N; ++i) {
      double rest = 0.5 * (m[i][j] + m[j][i]);
      for (int k = 0; k < j; ++k) rest -= root[i][k] * root[j][k];
      if (!empty) root[i][j] = rest / root[j][j];
      else if (!(rest * rest <= std::max(slack, 1e-14) * m[i][i] * m[j][j])) return false;
    }
  }
  return true;
}

}  // namespace se3m
