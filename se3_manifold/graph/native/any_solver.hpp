// What the binding sees of the solver. The solver itself is compiled apart, in solver.cc.
#pragma once
#include <vector>

#include "factors.hpp"

namespace se3m {

// What one batch solve did.
struct BatchResult {
  double chi2_initial = 0, chi2_final = 0;
  int iterations = 0;
  bool converged = false;
};

// How long and how tight edges are, apart from priors.
struct EdgeScales {
  double total_length = 0;  // Metres, summed over the axes.
  double tightest = 0;      // The largest information on x or y, in 1/m^2.
};

// What the matrices of edges are.
enum Noise { kCovariance, kInformation, kCheckedInformation };

// Poses are rows of `width` numbers, matrices are row-major. Ids are checked.
struct AnySolver {
  virtual ~AnySolver() = default;
  virtual void add_variables(int n, const double* poses, bool fixed, int kind, int live_axes, int* ids) = 0;
  virtual void remove_variable(int id) = 0;
  virtual void set_fixed(int id, bool fixed) = 0;
  virtual void set_poses(int n, const int* ids, const double* poses) = 0;
  virtual void add_factors(int n, const int* slots, const double* measured, const double* information, double weight,
                           int kind, int* ids) = 0;
  virtual bool add_edges(int n, const int* slots, const double* measured, const double* matrices, Noise noise, int* ids,
                         EdgeScales& scales) = 0;
  virtual void set_factors(int n, const int* ids, const double* measured, const double* information, const double* weights) = 0;
  virtual void set_terms(int n, const int* ids, const int* vectors, const double* slopes) = 0;
  virtual void get_factors(int n, const int* ids, int* slots, double* measured, double* information, double* weights) = 0;
  virtual void remove_factor(int id) = 0;
  virtual bool update(int rounds, double max_shift, double max_turn) = 0;
  virtual BatchResult optimize(bool initialize, int max_iterations, double tolerance) = 0;
  virtual void poses(int n, const int* ids, double* out) = 0;
  virtual void errors(int n, const int* ids, double* errors, double* chi2) = 0;
  virtual void joint_covariance(int n, const int* ids, double* out) = 0;
  virtual void error_covariance(int n, const int* ids, double* out) = 0;
  virtual void error_covariances(int n, const int* ids, double* out) = 0;
  virtual void all_covariances(double* of_variables, double* of_errors, double* between_ends) = 0;
  virtual bool progress(int n, const int* ids, double* origins, double* steps, int* fixed) = 0;
  virtual void resume(int n, const int* ids, const double* steps, bool edited) = 0;
  virtual std::vector<int> unobserved() = 0;
  virtual std::vector<int> anchors() = 0;
  virtual std::vector<double> size() const = 0;
  virtual int variable_slots() const = 0;
  virtual int factor_slots() const = 0;
  long long refactored = 0;  // Variables eliminated so far, each as often as it was.
};

AnySolver* make_solver(int dof, int width, bool anchor, bool shallow);

}  // namespace se3m
