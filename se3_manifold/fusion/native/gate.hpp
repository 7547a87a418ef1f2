// Sequential gating of correlated measurements: a block Cholesky that skips what does not fit.
#pragma once
#include <vector>

#include "../../graph/native/dense.hpp"

namespace se3m {

// `innovation` (count blocks of dof) has covariance `prior` + `noise` I. Blocks are tried in `order`,
// each against those accepted before it, and an accepted one tells `weight` of what it claims.
// Gives each block's squared distance and log-determinant.
inline void gate_in_turn(int count, int dof, const double* innovation, const double* prior, const double* noise,
                         const double* weight, const double* limit, const int* order, double* distance, double* log_det) {
  const size_t size = size_t(count) * dof;
  std::vector<double> factor(size * size), whitened(size);
  std::vector<int> kept;
  vectorised([&] {
    for (int turn = 0; turn < count; ++turn) {
      const int block = order[turn], start = int(kept.size());
      auto append_rows = [&](double variance) {
        kept.resize(start);
        double squares = 0, logs = 0;
        for (int i = 0; i < dof; ++i) {
          const int at = start + i, index = block * dof + i;
          double* row = factor.data() + at * size;
          for (int j = variance == noise[block] ? 0 : start; j < at; ++j)
            row[j] = (prior[index * size + kept[j]] - dot(row, factor.data() + j * size, j)) / factor[j * (size + 1)];
          row[at] = std::sqrt(std::max(prior[index * (size + 1)] - dot(row, row, at), 0.0) + variance);
          whitened[at] = (innovation[index] - dot(row, whitened.data(), at)) / row[at];
          squares += whitened[at] * whitened[at], logs += 2 * std::log(row[at]);
          kept.push_back(index);
        }
        if (variance == noise[block]) distance[block] = squares, log_det[block] = logs;
      };
      append_rows(noise[block]);
      if (!(distance[block] <= limit[block])) kept.resize(start);
      else if (weight[block] < 1) append_rows(noise[block] / weight[block]);
    }
  });
}

}  // namespace se3m
