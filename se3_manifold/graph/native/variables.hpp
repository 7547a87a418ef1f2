// The solver's variables. All that depends on a variable's kind is here: a new kind adds a case to each switch.
#pragma once
#include "../../geometry/native/pose.hpp"

namespace se3m {

enum VariableKind : unsigned char {
  kPose,    // A step is a right perturbation: translation, then rotation.
  kVector,  // D plain numbers. It appears only in the terms of factors, never in their slots.
  kVariableKinds
};

// A vector in the storage of a pose, and back.
inline double vector_entry(const Pose2& value, int k) { return k < 2 ? value.t[k % 2] : value.yaw; }
inline double vector_entry(const Pose3& value, int k) { return k < 3 ? value.t[k % 3] : value.q[k % 3]; }
inline void set_vector(Pose2& value, const double* v) { value = {{v[0], v[1]}, v[2]}; }
inline void set_vector(Pose3& value, const double* v) { value = {{v[0], v[1], v[2]}, {v[3], v[4], v[5], 0}}; }

// Every variable has a block of D axes and the storage of one Pose, whatever its kind, so the sparse
// algebra never has to ask. A kind that is no pose keeps its numbers there in its own way.
template <class Pose>
struct Variable {
  static constexpr int D = Pose::kDof, N = Pose::kSpace;
  Pose origin;         // Where it is linearised. The estimate is this, moved by the step.
  int first_use = -1;  // Of its list of uses, each kSlots * factor + slot.
  int term_uses = 0;   // Terms that name it.
  VariableKind kind = kPose;
  unsigned char live_axes = D;  // The axes after these are padding: they never move, and have no variance.
  bool alive = false, fixed = false;
  bool anchor = false;  // Held only because nothing else ties its component down.
  bool queued = false;

  bool free() const { return alive && !fixed && !anchor; }
  bool is_whole_pose() const { return kind == kPose && live_axes == D; }

  // A value from a row of the binding, and back.
  Pose load(const double* row, int width) const {
    switch (kind) {
      case kPose: return Pose::load(row, width);
      case kVector: {
        Pose value;
        return set_vector(value, row), value;
      }
      default: __builtin_unreachable();
    }
  }
  void store(const Pose& value, double* row, int width) const {
    switch (kind) {
      case kPose: return value.store(row, width);
      case kVector:
        for (int k = 0; k < width; ++k) row[k] = k < D ? vector_entry(value, k) : 0;
        return;
      default: __builtin_unreachable();
    }
  }
  Pose moved(const double* step) const {
    switch (kind) {
      case kPose: return (origin * Pose::exp(step)).normalized();
      case kVector: {
        double sum[D];
        for (int k = 0; k < D; ++k) sum[k] = vector_entry(origin, k) + step[k];
        return load(sum, D);
      }
      default: __builtin_unreachable();
    }
  }
  // How far a step takes it from where its Jacobians hold, in m^2 and rad^2.
  struct Departure {
    double shift, turn;
  };
  Departure departure(const double* step) const {
    switch (kind) {
      case kPose: return {squared_norm(step, N), squared_norm(step + N, D - N)};
      case kVector: return {0, 0};  // Errors are linear in it.
      default: __builtin_unreachable();
    }
  }
};

}  // namespace se3m
