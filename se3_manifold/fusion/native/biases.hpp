// How an odometry's steady biases change its motion. fusion/biases.py describes them, in the same order.
#pragma once
#include "../../geometry/native/rows.hpp"

namespace se3m {

enum Bias { kScale, kTurnScale, kMountYaw, kYawPerMetre, kOffsetX, kOffsetY, kOffsetZ, kBiases };
constexpr int kOdometryBiases = kOffsetX;

// Writes a column for each bias: the true motion is motion * exp(sum of bias * column). The velocity is taken as
// steady, so each error acts halfway along the motion.
inline void bias_columns(const Pose3& motion, double seconds, double (*columns)[6]) {
  double xi[6], back[6], of_twist[kBiases][6] = {};
  motion.log(xi);
  std::copy_n(xi, 3, of_twist[kScale]);
  of_twist[kTurnScale][5] = xi[5];
  for (int at : {0, 3}) of_twist[kMountYaw][at] = -xi[at + 1], of_twist[kMountYaw][at + 1] = xi[at];
  of_twist[kYawPerMetre][5] = xi[0];
  for (int axis = 0; axis < 3; ++axis) of_twist[kOffsetX + axis][3 + axis] = -seconds;
  for (int i = 0; i < 6; ++i) back[i] = -xi[i] / 2;
  const Mat<6> from_halfway = Pose3::exp(back).adjoint();
  for (int bias = 0; bias < kBiases; ++bias) multiply(from_halfway, of_twist[bias], columns[bias]);
}

// The same as a row-major matrix of dof rows.
inline void bias_slopes(const double* motion, double seconds, int dof, double* out) {
  double columns[kBiases][6];
  bias_columns(Pose3::load(motion), seconds, columns);
  for (int i = 0; i < dof; ++i)
    for (int bias = 0; bias < kBiases; ++bias) out[i * kBiases + bias] = columns[bias][axis_of(i, dof)];
}

}  // namespace se3m
