// The solver for each group.
#include "solver.hpp"

se3m::AnySolver* se3m::make_solver(int dof, int width, bool anchor, bool shallow) {
  if (dof == 3) return new Solver<Pose2>(width, anchor, shallow);
  return new Solver<Pose3>(width, anchor, shallow);
}
