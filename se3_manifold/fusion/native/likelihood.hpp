// A Kalman filter that scores a model of a source's error. back/error_series.py describes the series.
#pragma once
#include "../../graph/native/dense.hpp"
#include "biases.hpp"

namespace se3m {

constexpr double kNewSolution = 1. / 9;  // As in back/persistence.py, whose `next_size` is repeated here.
constexpr double kSurprise = 25;  // Chi-square. Beyond it an innovation costs only its logarithm, and moves the state less.

// One observation, with the odometry since the one before. All are doubles, so that NumPy can fill an array of them.
template <int D>
struct SeriesStep {
  double is_first;  // Of its landmark or source. The filter then starts afresh.
  double seconds, metres;  // Since the one before. The metres are those by which a landmark has moved in the view.
  double drift[D], by_biases[D][kOdometryBiases];
  double noise[3][D][D];  // Of the odometry's shifts, of its turns, and what is never rescaled.
  double error[D], by_pose[D][D];
  double claim[D], white[D];  // Variances, and zero on an axis that is not measured. The second is that of a mean.
};

// The state is the pose's error, the persistent error in its own standard deviations, and the biases. `model` holds
// the factors on the odometry's shifts and turns, the correlation time and distance, the white share, and D factors on
// the variances.
template <int D>
void score_series(long count, const SeriesStep<D>* steps, const double* start, const double* model, double* out) {
  constexpr int B = kOdometryBiases, M = 2 * D + B;
  double x[M] = {}, p[M][M] = {}, sizes[D] = {};
  for (long k = 0; k < count; ++k) {
    const SeriesStep<D>& step = steps[k];
    if (step.is_first) {
      std::copy_n(step.claim, D, sizes);
      for (int i = 0; i < M; ++i)
        for (int j = 0; j < M; ++j) x[i] = 0, p[i][j] = i == j ? start[i] : 0;
    } else {
      double keep[M];
      std::fill_n(keep, M, 1.0);
      const double decay = std::exp(-step.seconds / model[2] - step.metres / model[3]);
      for (int i = 0; i < D; ++i) {
        const double before = step.claim[i] > kNewSolution * sizes[i] ? sizes[i] : 0;
        sizes[i] = step.claim[i] + decay * decay * std::max(before - step.claim[i], 0.0);
        keep[D + i] = before > 0 ? decay * std::sqrt(before / sizes[i]) : 0, x[i] += step.drift[i];
      }
      for (int i = 0; i < D; ++i)
        for (int b = 0; b < B; ++b) {
          x[i] += step.by_biases[i][b] * x[2 * D + b];
          for (int j = 0; j < M; ++j) p[i][j] += step.by_biases[i][b] * p[2 * D + b][j];
        }
      for (int j = 0; j < M; ++j)
        for (int i = 0; i < D; ++i)
          for (int b = 0; b < B; ++b) p[j][i] += step.by_biases[i][b] * p[j][2 * D + b];
      for (int i = 0; i < M; ++i) {
        x[i] *= keep[i];
        for (int j = 0; j < M; ++j) p[i][j] *= keep[i] * keep[j];
        p[i][i] += 1 - keep[i] * keep[i];
      }
      for (int i = 0; i < D; ++i)
        for (int j = 0; j < D; ++j)
          p[i][j] += model[0] * step.noise[0][i][j] + model[1] * step.noise[1][i][j] + step.noise[2][i][j];
    }
    double cost = 0, product = 1;
    for (int a = 0; a < D; ++a) {
      if (!(step.white[a] > 0)) continue;
      const double size = std::sqrt((1 - model[4]) * model[5 + a] * sizes[a]);
      const double white = model[4] * model[5 + a] * step.white[a];
      double gain[M], innovation = step.error[a] - size * x[D + a];
      for (int j = 0; j < M; ++j) gain[j] = size * p[D + a][j];
      for (int i = 0; i < D; ++i) {
        innovation -= step.by_pose[a][i] * x[i];
        for (int j = 0; j < M; ++j) gain[j] += step.by_pose[a][i] * p[i][j];
      }
      double variance = size * gain[D + a];
      for (int i = 0; i < D; ++i) variance += step.by_pose[a][i] * gain[i];
      variance = std::max(variance, 0.0) + white;
      const double square = innovation * innovation / variance, excess = std::max(square / kSurprise, 1.0);
      cost += excess > 1 ? kSurprise * (1 + std::log(excess)) : square, product *= variance;
      const double weight = 1 / (variance * excess);
      for (int i = 0; i < M; ++i) {
        x[i] += gain[i] * weight * innovation;
        for (int j = 0; j < M; ++j) p[i][j] -= weight * (gain[i] * gain[j]);
      }
    }
    out[k] = -(cost + std::log(product)) / 2;
  }
}

inline long series_width(int dof) { return (dof == 3 ? sizeof(SeriesStep<3>) : sizeof(SeriesStep<6>)) / sizeof(double); }

inline void score_series(long count, int dof, const double* steps, const double* start, const double* model, double* out) {
  vectorised([&] {
    if (dof == 3) score_series(count, reinterpret_cast<const SeriesStep<3>*>(steps), start, model, out);
    else score_series(count, reinterpret_cast<const SeriesStep<6>*>(steps), start, model, out);
  });
}

}  // namespace se3m
