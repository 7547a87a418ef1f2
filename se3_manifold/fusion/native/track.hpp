// One odometry's history: the base's pose at each stamp, and the noise of the step that ends there.
// The motion and covariance between any two times are summed from the steps between them, each in
// a nearby frame, so nothing loses digits far from the origin and any axis can be rescaled later.
#pragma once
#include <cstdint>
#include <deque>
#include <stdexcept>

#include "biases.hpp"

namespace se3m {

// The base's pose at one message, and the noise of the step that ends there. State files store it as
// it is: see docs/state-file.md before changing it.
struct Sample {
  int64_t stamp = 0;
  Pose3 pose;
  // The step's noise, in the base frame at its end, is the sum of root[a] root[a]^T over the
  // sensor's axes a.
  float root[6][6] = {};
  uint32_t unscaled = 0;  // Bit a: that axis's noise is a stand-in, which learning leaves alone.
  uint32_t bridged = 0;   // The step was not measured.
};
static_assert(sizeof(Sample) == 216, "the stored layout");

// Parts 0..5 belong to the sensor's axes, and part 6 is what is never rescaled.
constexpr int kParts = 7;

// Samples in time order, and what follows from them for any span of time.
class Track {
 public:
  std::deque<Sample> samples;

  // The first sample at or after `stamp`.
  size_t find(int64_t stamp) const {
    if (samples.empty() || stamp < samples.front().stamp || stamp > samples.back().stamp)
      throw std::out_of_range("the track does not cover that stamp");
    if (samples.size() > 1 && stamp > samples[samples.size() - 2].stamp) return samples.size() - 1;
    return std::lower_bound(samples.begin(), samples.end(), stamp, [](const Sample& s, int64_t t) { return s.stamp < t; }) - samples.begin();
  }

  Pose3 pose_at(int64_t stamp) const {
    const size_t k = find(stamp);
    if (samples[k].stamp == stamp) return samples[k].pose;
    const Sample &before = samples[k - 1], &after = samples[k];
    double xi[6];
    before.pose.between(after.pose).log(xi);
    for (double& value : xi) value *= double(stamp - before.stamp) / double(after.stamp - before.stamp);
    return (before.pose * Pose3::exp(xi)).normalized();
  }

  // Returns the motion, and calls add(part, share, column) so that the covariance at the end is the
  // sum of share * column column^T. A step that is cut shares its noise out by time.
  template <class Add>
  Pose3 integrate(int64_t from, int64_t to, Add add) const {
    const Pose3 start = pose_at(from), end = pose_at(to);
    for (size_t k = std::max<size_t>(find(from), 1); k < samples.size() && samples[k - 1].stamp < to; ++k) {
      const Sample& step = samples[k];
      const int64_t begin = samples[k - 1].stamp;
      const double share = double(std::min(to, step.stamp) - std::max(from, begin)) / double(step.stamp - begin);
      if (share <= 0) continue;
      const Mat<6> carry = end.between(step.pose).adjoint();
      for (int a = 0; a < 6; ++a) {
        double local[6], column[6];
        std::copy_n(step.root[a], 6, local);
        multiply(carry, local, column);
        add(step.unscaled >> a & 1 ? 6 : a, share, column);
      }
    }
    return start.between(end).normalized();
  }

  static void add_outer(Mat<6>& sum, double share, const double* column) {
    for (int i = 0; i < 6; ++i)
      for (int j = 0; j < 6; ++j) sum[i][j] += share * (column[i] * column[j]);
  }

  void parts(int64_t from, int64_t to, int dof, double* motion, double* out) const {
    Mat<6> sums[kParts] = {};
    integrate(from, to, [&](int part, double share, const double* column) { add_outer(sums[part], share, column); }).store(motion);
    for (int part = 0; part < kParts; ++part) store_axes(sums[part], dof, out + part * dof * dof);
  }
};

// A Gaussian pose that is carried forward along a track: the fast path.
struct Carried {
  int64_t stamp = 0;
  Pose3 pose;
  Mat<6> covariance = {};  // Of a right perturbation.
  // The odometry's biases, their covariance, and their cross-covariance with the pose. They are padded with zeros.
  bool calibrated = false;
  double biases[6] = {};
  Mat<6> of_biases = {}, with_biases = {};

  void set(int64_t at, const double* row, const double* matrix, int dof) {
    stamp = at, pose = Pose3::load(row), covariance = {}, calibrated = false;
    for (int i = 0; i < dof; ++i)
      for (int j = 0; j < dof; ++j) covariance[axis_of(i, dof)][axis_of(j, dof)] = matrix[i * dof + j];
  }
  // The matrices have kBiases columns, and the second has dof rows.
  void calibrate(const double* mean, const double* matrix, const double* cross, int dof) {
    calibrated = true, with_biases = {};
    for (int j = 0; j < kOdometryBiases; ++j) {
      biases[j] = mean[j];
      for (int i = 0; i < kOdometryBiases; ++i) of_biases[i][j] = matrix[i * kBiases + j];
      for (int i = 0; i < dof; ++i) with_biases[axis_of(i, dof)][j] = cross[i * kBiases + j];
    }
  }
  void advance(const Track& track, int64_t to, const double* scales) {
    Mat<6> noise = {};
    Pose3 motion = track.integrate(stamp, to, [&](int part, double share, const double* column) {
      Track::add_outer(noise, share * scales[part], column);
    });
    if (calibrated) motion = corrected(motion, noise);
    covariance = sandwich(motion.inverse().adjoint(), covariance);
    covariance += noise;
    stamp = to, pose = (pose * motion).normalized();
  }
  void store(double* row, double* matrix, int dof) const { pose.store(row), store_axes(covariance, dof, matrix); }
  // In ROS's convention, with `extra` variance on each axis.
  void store_ros(double* row, double* matrix, const double* extra) const {
    Mat<6> fixed = sandwich(pose.to_fixed_axes(), covariance);
    for (int i = 0; i < 6; ++i) fixed[i][i] += extra[i];
    pose.store(row), fixed.store(matrix);
  }

 private:
  // Takes the biases out of a motion, and adds what their uncertainty does over it to `noise`.
  Pose3 corrected(const Pose3& measured, Mat<6>& noise) {
    double columns[kBiases][6], change[6];
    bias_columns(measured, 0, columns);
    Mat<6> slope = {};
    for (int i = 0; i < 6; ++i)
      for (int j = 0; j < kOdometryBiases; ++j) slope[i][j] = columns[j][i];
    multiply(slope, biases, change);
    const Pose3 motion = measured * Pose3::exp(change);
    const Mat<6> gained = slope * of_biases;
    Mat<6> midway = with_biases = motion.inverse().adjoint() * with_biases;
    with_biases += gained, midway += 0.5 * gained;
    Mat<6> half = midway * transposed(slope);
    noise += (half += transposed(half));
    return motion;
  }
};

}  // namespace se3m
