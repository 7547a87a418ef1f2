// Ceres on a pose graph with g2o's error, for peers.py, which compiles this file and calls `solve`.
// The Jacobians are analytic, which is faster than the automatic ones of Ceres's own examples.
#include <ceres/ceres.h>

#include <Eigen/Geometry>
#include <ctime>

namespace {

template <int Rows, int Columns>
using Matrix = Eigen::Matrix<double, Rows, Columns, Eigen::RowMajor>;
using Position = Eigen::Map<const Eigen::Vector3d>;
using Rotation = Eigen::Map<const Eigen::Quaterniond>;

// Between poses (x, y, yaw). `root` is a square root of the information.
struct PlanarEdge final : ceres::SizedCostFunction<3, 3, 3> {
  const double* measured;
  Matrix<3, 3> whitener;  // It also turns the error into the measurement's frame.

  PlanarEdge(const double* measured, const double* root) : measured(measured), whitener(root) {
    whitener.leftCols<2>() *= Eigen::Rotation2Dd(-measured[2]).toRotationMatrix();
  }
  bool Evaluate(const double* const* poses, double* residuals, double** jacobians) const override {
    const double *a = poses[0], *b = poses[1], c = std::cos(a[2]), s = std::sin(a[2]);
    const double x = c * (b[0] - a[0]) + s * (b[1] - a[1]), y = c * (b[1] - a[1]) - s * (b[0] - a[0]);
    const double turn = b[2] - a[2] - measured[2];
    Eigen::Vector3d::Map(residuals) =
        whitener * Eigen::Vector3d(x - measured[0], y - measured[1], turn - 2 * M_PI * std::floor(turn / (2 * M_PI) + 0.5));
    if (!jacobians) return true;
    if (jacobians[0]) Matrix<3, 3>::Map(jacobians[0]) = whitener * Matrix<3, 3>{{-c, -s, y}, {s, -c, -x}, {0, 0, -1}};
    if (jacobians[1]) Matrix<3, 3>::Map(jacobians[1]) = whitener * Matrix<3, 3>{{c, s, 0}, {-s, c, 0}, {0, 0, 1}};
    return true;
  }
};

// Right perturbations of (x, y, z, qx, qy, qz, qw). The edges give their Jacobians by those directly, with a
// seventh column of zeros, so the Jacobian of `Plus` has only to drop that column.
struct SpatialManifold final : ceres::Manifold {
  int AmbientSize() const override { return 7; }
  int TangentSize() const override { return 6; }
  bool Plus(const double* pose, const double* step, double* moved) const override {
    const Eigen::Vector3d arc = Position(step) + Position(step + 3).cross(Position(step)) / 2;  // As exp, to second order.
    Eigen::Vector3d::Map(moved) = Position(pose) + Rotation(pose + 3) * arc;
    Eigen::Map<Eigen::Quaterniond> turned(moved + 3);
    turned = (Rotation(pose + 3) * Eigen::Quaterniond(1, step[3] / 2, step[4] / 2, step[5] / 2)).normalized();
    return true;
  }
  bool PlusJacobian(const double*, double* jacobian) const override { return Matrix<7, 6>::Map(jacobian).setIdentity(), true; }
  bool Minus(const double*, const double*, double*) const override { return false; }  // The solver needs neither.
  bool MinusJacobian(const double*, double*) const override { return false; }
};

Eigen::Matrix3d skew(const Eigen::Vector3d& v) {
  return Eigen::Matrix3d{{0, -v.z(), v.y()}, {v.z(), 0, -v.x()}, {-v.y(), v.x(), 0}};
}

// Between poses of SpatialManifold.
struct SpatialEdge final : ceres::SizedCostFunction<6, 7, 7> {
  const double* measured;
  Matrix<6, 6> root;

  SpatialEdge(const double* measured, const double* root) : measured(measured), root(root) {}
  bool Evaluate(const double* const* poses, double* residuals, double** jacobians) const override {
    const Eigen::Quaterniond back = Rotation(poses[0] + 3).conjugate(), undo = Rotation(measured + 3).conjugate();
    const Eigen::Quaterniond turn = back * Rotation(poses[1] + 3);
    const Eigen::Vector3d shift = back * (Position(poses[1]) - Position(poses[0]));
    Eigen::Quaterniond mismatch = undo * turn;
    if (mismatch.w() < 0) mismatch.coeffs() *= -1;
    Eigen::Matrix<double, 6, 1>::Map(residuals) =
        root.leftCols<3>() * (undo * (shift - Position(measured))) + root.rightCols<3>() * (2 * mismatch.vec());
    if (!jacobians) return true;
    const Matrix<6, 3> by_shift = root.leftCols<3>() * undo.toRotationMatrix();
    const Matrix<6, 3> by_turn = root.rightCols<3>() * (mismatch.w() * Eigen::Matrix3d::Identity() + skew(mismatch.vec()));
    const Eigen::Matrix3d rotation = turn.toRotationMatrix();
    const auto zeros = Eigen::Matrix<double, 6, 1>::Zero();
    if (jacobians[0])
      Matrix<6, 7>::Map(jacobians[0]) << -by_shift, by_shift * skew(shift) - by_turn * rotation.transpose(), zeros;
    if (jacobians[1]) Matrix<6, 7>::Map(jacobians[1]) << by_shift * rotation, by_turn, zeros;
    return true;
  }
};

}  // namespace

// Moves all poses but the first until the chi-square is at most `goal`. Returns the CPU seconds of ceres::Solve alone.
extern "C" double solve(int dof, double* poses, int edges, const int* first, const int* second, const double* measured,
                        const double* roots, const char* library, double goal) {
  const int width = dof == 3 ? 3 : 7;
  SpatialManifold manifold;
  ceres::Problem::Options ownership;
  ownership.manifold_ownership = ceres::DO_NOT_TAKE_OWNERSHIP;
  ceres::Problem problem(ownership);
  for (long k = 0; k < edges; ++k) {
    const double *z = measured + k * width, *root = roots + k * dof * dof;
    double *a = poses + long(first[k]) * width, *b = poses + long(second[k]) * width;
    if (dof == 3) problem.AddResidualBlock(new PlanarEdge(z, root), nullptr, a, b);
    else problem.AddResidualBlock(new SpatialEdge(z, root), nullptr, a, b);
    if (dof == 6) problem.SetManifold(a, &manifold), problem.SetManifold(b, &manifold);
  }
  problem.SetParameterBlockConstant(poses);

  // Told the goal, Ceres spends no iteration on finding out that it has arrived.
  struct StopAtGoal final : ceres::IterationCallback {
    double goal;
    ceres::CallbackReturnType operator()(const ceres::IterationSummary& iteration) override {
      return 2 * iteration.cost <= goal ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
    }
  } stop;
  stop.goal = goal;
  ceres::Solver::Options options;
  options.callbacks = {&stop};
  options.linear_solver_type = ceres::SPARSE_NORMAL_CHOLESKY;
  ceres::StringToSparseLinearAlgebraLibraryType(library, &options.sparse_linear_algebra_library_type);
  options.initial_trust_region_radius = options.max_trust_region_radius;  // Gauss-Newton, until a step fails.
  options.use_nonmonotonic_steps = true;
  options.jacobi_scaling = false;
  options.logging_type = ceres::SILENT;
  ceres::Solver::Summary summary;
  const std::clock_t started = std::clock();
  ceres::Solve(options, &problem, &summary);
  return double(std::clock() - started) / CLOCKS_PER_SEC;
}
