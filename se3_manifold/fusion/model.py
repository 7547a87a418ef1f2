"""The graph: its vertices and factors, kept in step with the solver and with the archive."""

import bisect
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.fusion.records import (
    FIRST_INTERVAL,
    MAP,
    Archive,
    Edge,
    Factor,
    Key,
    Link,
    Mount,
    Observation,
    Saved,
    Vertex,
)
from se3_manifold.fusion.status import SourceStatus
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.graph.solver import Solver

# Added to every edge's variances. Information beyond its inverse would drown the digits of weak directions.
_EDGE_FLOOR = 1e-10
_MAX_SHIFT, _MAX_TURN = 0.05, 0.005
_BLOCK = 256  # Work on the whole graph goes in pieces this long, so that the fast path gets its turn.


@dataclass
class Noise:
    """How a source's claims are corrected."""

    scales: Array  # Variance factors: one for each axis, and for odometry a seventh that stays 1.
    correlation_time: float = 0.0  # That its fixes are weighed by.
    evidence: float = 0.0  # Degrees of freedom behind them.
    bias: Array = field(default_factory=lambda: np.zeros(6))  # Variance, by ROS axis, that the graph misses.
    persists: float = 0.0  # The correlation time that `auto` found.


def in_blocks(items: list) -> Iterable[list]:
    return (items[start : start + _BLOCK] for start in range(0, len(items), _BLOCK))


class Model:
    def __init__(
        self, config: FusionConfig, archive: Archive, statuses: dict[str, SourceStatus], learning: list[str]
    ) -> None:
        self.config, self.archive, self.statuses, self.learning = config, archive, statuses, learning
        self.dof, self.space = (3, 2) if config.two_d_mode else (6, 3)
        self.eye = np.eye(self.dof)
        self.solver = Solver(self.dof, 7, anchor=False)
        self.vertices: dict[Key, Vertex] = {MAP: Vertex(MAP, int(self.solver.add_variables(IDENTITY, True)[0]))}
        self.stamps: list[int] = []  # Of the knots, in order, and their variables.
        self.variables: list[int] = []
        self.edges: dict[int, Edge] = {}
        self.observations: dict[int, Observation] = {}
        self.noise: dict[str, Noise] = {}
        self.thinned = False
        self._serial = 0
        self._is_turn = np.diag(np.arange(self.dof) >= self.space).astype(float)
        for name, source in config.sources.items():
            self.noise[name] = Noise(np.ones(7 if source.role == 'odometry' else self.dof), source.correlation_time)

    def noise_of(self, factor: Factor) -> Noise:
        """A saved map may name sources that are no longer configured."""
        if factor.source not in self.noise:
            self.noise[factor.source] = Noise(np.ones(7 if isinstance(factor, Edge) else self.dof))
        return self.noise[factor.source]

    def guessed_odometries(self) -> list[str]:
        """Those under `auto` that make no claim about their noise, or whose claim has been corrected."""
        return [
            name
            for name in self.learning
            if self.config.sources[name].role == 'odometry'
            and (self.statuses[name].mode == 'model' or (self.noise[name].scales != 1).any())
        ]

    def add_vertex(self, key: Key, pose: Array, fixed: bool = False) -> Vertex:
        vertex = self.vertices[key] = Vertex(key, int(self.solver.add_variables(pose, fixed)[0]))
        if isinstance(key, int):
            at = bisect.bisect(self.stamps, key)
            self.stamps.insert(at, key)
            self.variables.insert(at, vertex.variable)
        self.archive.put_vertex(key, pose)
        return vertex

    def add_mount(self, mount: Mount) -> None:
        if mount.key not in self.vertices:
            self.add_vertex(mount.key, mount.pose, fixed=mount.covariance is None)
            if mount.covariance is not None:
                self.add(
                    Link(second=mount.key, measured=mount.pose, matrix=np.linalg.inv(mount.covariance), purpose='mount')
                )

    def remove_vertex(self, key: Key) -> None:
        self.solver.remove_variable(self.vertices.pop(key).variable)
        if isinstance(key, int):
            at = bisect.bisect_left(self.stamps, key)
            del self.stamps[at], self.variables[at]
        self.archive.put_vertex(key, None)

    def pose(self, key: Key | None) -> Array:
        return IDENTITY if key is None or key == MAP else self.solver.poses(self.vertices[key].variable)[0]

    def covariance(self, key: Key) -> Array:
        return self.solver.joint_covariance(self.vertices[key].variable)

    def relative_covariance(self, first: Key, second: Key) -> Array:
        """Of first^-1 second."""
        slots = [self.vertices[first].variable, self.vertices[second].variable, -1, -1]
        probe = self.solver.add_factors(slots, pose_ops.between(self.pose(first), self.pose(second)), self.eye, 0.0)
        covariance = self.solver.error_covariance(probe)
        self.solver.remove_factor(probe[0])
        return covariance

    def ends(self, factor: Factor) -> tuple[Array, Array]:
        """Where the factor says that its second sensor is, and where the estimate has it."""
        first = pose_ops.compose(self.pose(factor.first), self.pose(factor.first_mount))
        return pose_ops.compose(first, factor.measured), pose_ops.compose(
            self.pose(factor.second), self.pose(factor.second_mount)
        )

    def add(self, factor: Factor) -> None:
        self._serial += 1
        factor.serial = self._serial
        slots = self._register(factor)
        handles = self.solver.add_factors(slots, factor.measured, self.information(factor), self.weight(factor))
        factor.handle = int(handles[0])
        self.archive.put_factor(factor.serial, factor)

    def _register(self, factor: Factor) -> list[int]:
        slots = []
        for key in (factor.first, factor.second, factor.first_mount, factor.second_mount):
            slots.append(-1 if key is None else self.vertices[key].variable)
            if key is not None:
                self.vertices[key].factors[factor.serial] = factor
        if isinstance(factor, Edge):
            self.edges[factor.serial] = factor
        elif isinstance(factor, Observation):
            self.observations[factor.serial] = factor
        return slots

    def remove(self, factor: Factor) -> None:
        self.solver.remove_factor(factor.handle)
        factor.handle = -1
        for key in (factor.first, factor.second, factor.first_mount, factor.second_mount):
            if key is not None:
                self.vertices[key].factors.pop(factor.serial, None)
        self.edges.pop(factor.serial, None)
        self.observations.pop(factor.serial, None)
        self.archive.put_factor(factor.serial, None)

    def changed(self, factor: Factor) -> None:
        self.solver.set_factors(factor.handle, factor.measured, self.information(factor), self.weight(factor))
        self.archive.put_factor(factor.serial, factor)

    def count(self, observation: Observation, verdict: str, sign: int = 1) -> None:
        if not observation.earlier_life and observation.source in self.statuses:
            self.statuses[observation.source].in_solver[verdict] += sign * observation.count

    def set_used(self, observation: Observation, used: bool) -> None:
        if observation.used != used:
            observation.used = used
            self.count(observation, 'used', 1 if used else -1)
            self.count(observation, 'outlier', -1 if used else 1)
            self.changed(observation)

    def whitener(self, observation: Observation) -> Array:
        if observation.hung:
            return observation.matrix
        noise = self.noise_of(observation)
        averaged = 1 if noise.correlation_time else observation.count
        return observation.matrix * np.sqrt(averaged / noise.scales)[:, None]

    def share(self, observation: Observation) -> float:
        """The part of an observation that is news, if its error persists: (1 - rho) / (1 + rho)."""
        time = self.noise_of(observation).correlation_time
        if time and observation.interval >= FIRST_INTERVAL:
            return 0.75  # In full it would overlap with its successors, and leave the start overconfident.
        return max(math.tanh(observation.interval / (2 * time)), 1e-6) if time else 1.0

    def weight(self, factor: Factor) -> float:
        return self.share(factor) * factor.used if isinstance(factor, Observation) else 1.0

    def edge_covariances(self, edges: list[Edge]) -> Array:
        parts = np.array([edge.matrix for edge in edges])
        scales = np.array([self.noise_of(edge).scales for edge in edges])
        slack = np.array([(edge.slack + _EDGE_FLOOR, edge.turn_slack - edge.slack) for edge in edges])[:, :, None, None]
        total = (scales[:, None, :] @ parts.reshape(len(edges), 7, -1)).reshape(-1, self.dof, self.dof)
        return total * (1 + 1e-12 * self.eye) + slack[:, 0] * self.eye + slack[:, 1] * self._is_turn

    def information(self, factor: Factor) -> Array:
        if isinstance(factor, Edge):
            return np.linalg.inv(self.edge_covariances([factor])[0])
        if isinstance(factor, Observation):
            rows = self.whitener(factor)
            return rows.T @ rows
        return factor.matrix

    def reweigh(self, sources: set[str]) -> None:
        """Derive these sources' factors again, after their noise has changed."""
        for edges in in_blocks([edge for edge in self.edges.values() if edge.source in sources]):
            self.solver.set_factors(
                [edge.handle for edge in edges], information=np.linalg.inv(self.edge_covariances(edges))
            )
        for block in in_blocks([one for one in self.observations.values() if one.source in sources]):
            information, weights = [self.information(one) for one in block], [self.weight(one) for one in block]
            self.solver.set_factors([one.handle for one in block], information=information, weights=weights)

    def converge(self) -> None:
        if not self.solver.update(4, _MAX_SHIFT, _MAX_TURN):
            self.optimize()

    def optimize(self, initialize: bool = False) -> None:
        self.solver.optimize(initialize, 50, 1e-7)

    def restore(self, saved: Saved) -> None:
        self.thinned = saved.notes['graph']['thinned']
        for name, (scales, correlation_time, evidence, bias) in saved.notes['graph']['noise'].items():
            source = self.config.sources.get(name)
            if source is None or (name in self.learning and len(scales) == len(self.noise[name].scales)):
                self.noise[name] = Noise(
                    np.array(scales), (source and source.correlation_time) or correlation_time, evidence, np.array(bias)
                )
        variables = self.solver.add_variables(np.array([pose for _, pose in saved.vertices])).tolist()
        for (key, _), variable in zip(saved.vertices, variables, strict=True):
            self.vertices[key] = Vertex(key, variable)
            if isinstance(key, str) and key.startswith('offset:'):
                self.solver.set_fixed(variable, True)
        self.stamps = sorted(key for key in self.vertices if isinstance(key, int))
        self.variables = [self.vertices[stamp].variable for stamp in self.stamps]
        for block in in_blocks(saved.factors):
            edges = [factor for factor in block if isinstance(factor, Edge)]
            of_edges = iter(np.linalg.inv(self.edge_covariances(edges)) if edges else ())
            information = [next(of_edges) if isinstance(one, Edge) else self.information(one) for one in block]
            slots = [self._register(factor) for factor in block]
            handles = self.solver.add_factors(slots, [factor.measured for factor in block], information, 0.0)
            self.solver.set_factors(handles, weights=[self.weight(factor) for factor in block])
            for factor, handle in zip(block, handles.tolist(), strict=True):
                factor.handle = handle
        self._serial = max((factor.serial for factor in saved.factors), default=0)
        for observation in self.observations.values():
            observation.earlier_life = True
