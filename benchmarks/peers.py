"""Ceres, GTSAM and g2o on a GraphFile, each timed in CPU seconds from data that is already in its own types."""

import ctypes
import functools
import os
import subprocess
import time
from pathlib import Path

import g2opy as g2o
import gtsam
import numpy as np

from se3_manifold import SE2, SE3

ROTATION_FIRST = [3, 4, 5, 0, 1, 2]
TO_HALF_ANGLE = np.outer([1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2])


def cost_of(data, poses):
    """g2o's chi-square at these poses, in NumPy."""
    mismatch = data.measured.inverse() @ (poses[data.first].inverse() @ poses[data.second])
    error = mismatch.as_xy_yaw() if isinstance(poses, SE2) else mismatch.as_quat_xyzw()[:, :6] * [1, 1, 1, 2, 2, 2]
    return float(np.einsum('ni,nij,nj->', error, data.information, error))


@functools.cache
def ceres_driver():
    """The function in ceres_driver.cc, which is compiled if it has changed. None if that fails."""
    source = Path(__file__).with_name('ceres_driver.cc')
    library = source.with_suffix('.so')
    if not library.exists() or library.stat().st_mtime < source.stat().st_mtime:
        flags = ['-std=c++17', '-O3', '-DNDEBUG', '-shared', '-fPIC', '-I/usr/include/eigen3']
        # Debian's Ceres brings ATLAS with it. The system's BLAS goes first, since OpenBLAS is much faster.
        libraries = ['-Wl,--no-as-needed', '-lblas', '-llapack', '-lceres', '-lglog']
        compiler = subprocess.run(['g++', *flags, source, '-o', library, *libraries], capture_output=True, text=True)
        if compiler.returncode:
            print(compiler.stderr.splitlines()[0])
            print('Ceres is left out. It needs version 2.1 or later: apt-get install libceres-dev libopenblas0-serial')
            return None
    os.environ['OMP_THREAD_LIMIT'] = '1'  # CHOLMOD asks for four threads, whatever OMP_NUM_THREADS says.
    solve = ctypes.CDLL(str(library)).solve
    floats, ints = (np.ctypeslib.ndpointer(kind, flags='C') for kind in (np.float64, np.intc))
    solve.argtypes = ctypes.c_int, floats, ctypes.c_int, ints, ints, floats, floats, ctypes.c_char_p, ctypes.c_double
    solve.restype = ctypes.c_double
    return solve


class Ceres:
    LIBRARIES = ('SUITE_SPARSE', 'EIGEN_SPARSE')

    def __init__(self, data):
        self.data = data
        roots = np.linalg.cholesky(data.information).swapaxes(1, 2)
        ends = data.first.astype(np.intc), data.second.astype(np.intc)
        self.edges = [np.ascontiguousarray(part) for part in (*ends, data.measured._values, roots)]

    def batch(self, library, goal):
        data, poses = self.data, self.data.poses._values.copy()
        seconds = ceres_driver()(data.poses.dof, poses, len(data.first), *self.edges, library.encode(), goal)
        return seconds, cost_of(data, type(data.poses)._of(poses))


class Gtsam:
    OPTIONS = (
        ('GaussNewton', 'LevenbergMarquardt'),
        ('MULTIFRONTAL_CHOLESKY', 'SEQUENTIAL_CHOLESKY'),
        ('COLAMD', 'METIS'),
    )

    def __init__(self, data):
        self.data, self.planar = data, isinstance(data.poses, SE2)
        between = gtsam.BetweenFactorPose2 if self.planar else gtsam.BetweenFactorPose3
        prior = gtsam.PriorFactorPose2 if self.planar else gtsam.PriorFactorPose3
        information = data.information if self.planar else data.information[:, ROTATION_FIRST][:, :, ROTATION_FIRST]
        self.poses = self.convert(data.poses)
        self.factors = [
            between(int(i), int(j), z, gtsam.noiseModel.Gaussian.Information(omega))
            for i, j, z, omega in zip(data.first, data.second, self.convert(data.measured), information, strict=True)
        ]
        self.prior = prior(0, self.poses[0], gtsam.noiseModel.Isotropic.Sigma(data.poses.dof, 1e-4))

    def convert(self, poses):
        if self.planar:
            return [gtsam.Pose2(*row) for row in poses.as_xy_yaw()]
        return [gtsam.Pose3(matrix) for matrix in poses.as_matrix()]

    def cost(self, values):
        read = values.atPose2 if self.planar else values.atPose3
        matrices = [read(k).matrix() for k in range(len(self.poses))]
        return cost_of(self.data, (SE2 if self.planar else SE3).from_matrix(matrices))

    def batch(self, method, solver, ordering):
        graph, guess = gtsam.NonlinearFactorGraph(), gtsam.Values()
        for factor in [self.prior, *self.factors]:
            graph.add(factor)
        for key, pose in enumerate(self.poses):
            guess.insert(key, pose)
        parameters = getattr(gtsam, f'{method}Params')()
        parameters.setLinearSolverType(solver)
        parameters.setOrderingType(ordering)
        started = time.process_time()
        result = getattr(gtsam, f'{method}Optimizer')(graph, guess, parameters).optimize()
        return time.process_time() - started, self.cost(result)

    def incremental(self, factorization):
        """Seconds of each update, with the newest pose and its covariance read, and the final cost."""
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization(factorization)
        isam, seconds = gtsam.ISAM2(parameters), []
        read = isam.calculateEstimatePose2 if self.planar else isam.calculateEstimatePose3
        arriving = [[] for _ in self.poses]
        for i, j, factor in zip(self.data.first, self.data.second, self.factors, strict=True):
            arriving[max(i, j)].append((min(i, j), i < j, factor))
        newest = self.poses[0]
        for key, edges in enumerate(arriving):
            started = time.process_time()
            graph, guess = gtsam.NonlinearFactorGraph(), gtsam.Values()
            for factor in [factor for _, _, factor in edges] or [self.prior]:
                graph.add(factor)
            if edges:
                _, forwards, step = max(edges, key=lambda edge: edge[0])
                newest = newest.compose(step.measured() if forwards else step.measured().inverse())
            guess.insert(key, newest)
            isam.update(graph, guess)
            newest = read(key)
            isam.marginalCovariance(key)
            seconds.append(time.process_time() - started)
        return np.array(seconds), self.cost(isam.calculateEstimate())


class G2o:
    def __init__(self, data):
        self.data, self.planar = data, isinstance(data.poses, SE2)

    @staticmethod
    def solvers():
        return [name for name in ('Eigen', 'CSparse', 'Cholmod') if hasattr(g2o, f'LinearSolver{name}SE3')]

    def convert(self, poses):
        if self.planar:
            return [g2o.SE2(*row) for row in poses.as_xy_yaw()]
        return [g2o.Isometry3d(matrix) for matrix in poses.as_matrix()]

    def build(self, solver):
        data, kind = self.data, 'SE2' if self.planar else 'SE3'
        linear = getattr(g2o, f'LinearSolver{solver}{kind}')()
        linear.set_block_ordering(True)
        optimizer = g2o.SparseOptimizer()
        optimizer.set_algorithm(g2o.OptimizationAlgorithmGaussNewton(getattr(g2o, f'BlockSolver{kind}')(linear)))
        for key, pose in enumerate(self.convert(data.poses)):
            vertex = getattr(g2o, f'Vertex{kind}')()
            vertex.set_id(key)
            vertex.set_estimate(pose)
            vertex.set_fixed(key == 0)
            optimizer.add_vertex(vertex)
        information = data.information if self.planar else data.information * TO_HALF_ANGLE
        for i, j, z, omega in zip(data.first, data.second, self.convert(data.measured), information, strict=True):
            edge = getattr(g2o, f'Edge{kind}')()
            edge.set_vertex(0, optimizer.vertex(int(i)))
            edge.set_vertex(1, optimizer.vertex(int(j)))
            edge.set_measurement(z)
            edge.set_information(omega)
            optimizer.add_edge(edge)
        return optimizer

    def iterations_to(self, cost):
        """Found untimed, since g2o has no stopping rule."""
        optimizer = self.build('Eigen')
        optimizer.initialize_optimization()
        for count in range(1, 30):
            optimizer.optimize(1)
            optimizer.compute_active_errors()
            if optimizer.active_chi2() <= cost:
                return count
        return 30

    def batch(self, solver, iterations):
        optimizer = self.build(solver)
        started = time.process_time()
        optimizer.initialize_optimization()
        optimizer.optimize(iterations)
        seconds = time.process_time() - started
        optimizer.compute_active_errors()
        return seconds, optimizer.active_chi2()
