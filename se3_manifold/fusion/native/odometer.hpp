// Turns one odometry's messages into the steps of a Track, under each covariance mode.
#pragma once
#include "track.hpp"

namespace se3m {

enum Mode { kModel, kTwist, kAccumulated, kStep };

// Drivers mark an axis that they do not measure with 9999, 1e6, 1e12 or the largest double.
constexpr double kUnusedVariance = 9999;

// A covariance may be indefinite by this share of its diagonal, as one printed with few digits is.
constexpr double kIndefiniteSlack = 1e-4;
// Variances gained in a second, in m^2 and rad^2, on an axis that the odometry does not measure. They
// are wide enough to yield to any source that does, and no wider: 1e12 would swamp the others' digits.
constexpr double kUnmeasuredShift = 1.0, kUnmeasuredTurn = 0.01;
constexpr double kLargestSquaredNorm = 1e40;  // Of a covariance. A larger one would overflow a Sample's floats.
constexpr double kRelativeRounding = 1e-13;   // What a few products of doubles leave of their largest entry.
constexpr double kMostPieces = 32;  // A gap's noise is summed over this many pieces at most, to bound the time.
constexpr unsigned kAllAxes = 63;

// Holds what is known of an odometry beside its track: its mount, its noise model and its last message.
class Odometer {
 public:
  bool planar = false;
  Pose3 mount;         // base_T_sensor
  double model[6];     // Variance for each metre driven or radian turned.
  unsigned unused = 0;  // Bit a: the configuration does not believe axis a.
  Pose3 reported;       // The last message's pose and pose covariance.
  Mat<6> reported_covariance = {};

  void compare(const double* row, double& distance, double& turn) const {
    const Pose3 step = reported.between(Pose3::load(row));
    distance = std::sqrt(squared_norm(step.t, 3)), turn = step.angle();
  }

  // Appends a measured step that stands for `steps` usual ones. False if the model had to stand in.
  bool extend(Track& track, int64_t stamp, const double* row, const double* pose_covariance, const double* twist_covariance, int mode, double steps) {
    const double seconds = seconds_until(track, stamp);
    Pose3 step = reported.between(Pose3::load(row)).normalized();
    unsigned ignored = unused;
    Mat<6> noise = {}, root;
    bool given = mode != kModel && claim(step, Pose3::load(row), pose_covariance, twist_covariance, mode, seconds / steps, noise, ignored);
    given = given && semidefinite_root(noise, kIndefiniteSlack, root);
    if (given && mode == kAccumulated) steps = 1;
    if (!given) {
      const double travel = (std::sqrt(squared_norm(step.t, 3)) + step.angle()) / steps;
      noise = root = {};
      for (int a = 0; a < 6; ++a) noise[a][a] = ignored >> a & 1 ? 0 : model[a] * travel, root[a][a] = std::sqrt(noise[a][a]);
    }
    double xi[6];
    if (steps > 1 || unused) step.log(xi);
    if (steps > 1) semidefinite_root(repeated(noise, xi, steps), 1.0, root);
    if (unused) {
      for (int a = 0; a < 6; ++a) xi[a] *= !(unused >> a & 1);
      step = Pose3::exp(xi);
    }
    for (int a = 0; a < 6; ++a)
      if (ignored >> a & 1) {
        for (int i = 0; i < 6; ++i) root[i][a] = 0;
        root[a][a] = std::sqrt((a < 3 ? kUnmeasuredShift : kUnmeasuredTurn) * seconds);
      }
    append(track, stamp, step, root, ignored, false);
    remember(row, pose_covariance);
    return given || mode == kModel;
  }

  // Appends a step that was not measured. With `keep`, its mean is still the reported motion.
  void bridge(Track& track, int64_t stamp, const double* row, const double* pose_covariance, bool keep, double shift, double turn) {
    Mat<6> root = {};
    for (int a = 0; a < 6; ++a) root[a][a] = a < 3 ? shift : turn;
    if (track.samples.empty()) track.samples.emplace_back(), track.samples.back().stamp = stamp;
    else seconds_until(track, stamp), append(track, stamp, keep ? reported.between(Pose3::load(row)) : Pose3{}, root, kAllAxes, true);
    remember(row, pose_covariance);
  }

 private:
  static double seconds_until(const Track& track, int64_t stamp) {
    if (track.samples.empty() || stamp <= track.samples.back().stamp) throw std::invalid_argument("stamps must increase");
    return 1e-9 * double(stamp - track.samples.back().stamp);
  }
  void remember(const double* row, const double* pose_covariance) {
    reported = Pose3::load(row), reported_covariance = Mat<6>::load(pose_covariance);
  }
  static void clear_axes(Mat<6>& m, unsigned axes) {
    for (int a = 0; a < 6; ++a)
      if (axes >> a & 1)
        for (int i = 0; i < 6; ++i) m[a][i] = m[i][a] = 0;
  }

  // The covariance that the message claims for one usual step, in the sensor's frame.
  bool claim(const Pose3& step, const Pose3& pose, const double* pose_covariance, const double* twist_covariance, int mode,
             double seconds, Mat<6>& noise, unsigned& ignored) const {
    noise = Mat<6>::load(mode == kTwist ? twist_covariance : pose_covariance);
    unsigned marked = 0;
    for (int a = 0; a < 6; ++a) {
      const bool growing = mode == kAccumulated && noise[a][a] != reported_covariance[a][a];
      if (noise[a][a] >= kUnusedVariance && !growing) marked |= 1u << a;
    }
    if (marked == kAllAxes) return false;
    ignored |= marked;
    clear_axes(noise, mode == kAccumulated ? marked : ignored);
    const double size = squared_norm(&noise.a[0][0], 36);
    if (!(size > 0 && size < kLargestSquaredNorm)) return false;
    if (mode == kTwist) noise = seconds * seconds * noise;
    if (mode != kAccumulated) return true;
    Mat<6> before = reported_covariance;
    clear_axes(before, marked);
    const Mat<6> total = sandwich(transposed(pose.to_fixed_axes()), noise);
    noise = total;
    noise += -1.0 * sandwich(step.inverse().adjoint() * transposed(reported.to_fixed_axes()), before);
    clear_axes(noise, ignored);
    // The difference of two totals keeps their rounding error, which is no fault.
    double largest = 0;
    for (int a = 0; a < 6; ++a) largest = std::max(largest, total[a][a]);
    const double rounding = kRelativeRounding * largest;
    if (!(squared_norm(&noise.a[0][0], 36) > rounding * rounding)) return false;
    for (int a = 0; a < 6; ++a)
      if (!(ignored >> a & 1)) noise[a][a] += rounding;
    return true;
  }

  // The noise of `steps` equal steps along the screw xi, with each one's lever arm.
  static Mat<6> repeated(const Mat<6>& noise, const double* xi, double steps) {
    const int pieces = int(std::min(kMostPieces, std::ceil(steps)));
    Mat<6> sum = {};
    for (int piece = 0; piece < pieces; ++piece) {
      double back[6];
      for (int i = 0; i < 6; ++i) back[i] = -xi[i] * std::max(0.0, (piece + 0.5) / pieces - 0.5 / steps);
      sum += (steps / pieces) * sandwich(Pose3::exp(back).adjoint(), noise);
    }
    return sum;
  }

  void append(Track& track, int64_t stamp, const Pose3& step, Mat<6> root, unsigned unscaled, bool bridged) const {
    Pose3 motion = (mount * step * mount.inverse()).normalized(), lever;
    std::copy_n(mount.t, planar ? 2 : 3, lever.t);
    root = mount.to_fixed_axes() * root;
    if (planar) {
      motion = flattened(motion);
      for (int axis : {2, 3, 4}) std::fill_n(root[axis], 6, 0.0);
    }
    root = lever.adjoint() * root;
    Sample sample;
    sample.stamp = stamp, sample.pose = (track.samples.back().pose * motion).normalized();
    sample.unscaled = unscaled, sample.bridged = bridged;
    for (int a = 0; a < 6; ++a)
      for (int i = 0; i < 6; ++i) sample.root[a][i] = float(root[i][a]);
    track.samples.push_back(sample);
  }
};

}  // namespace se3m
