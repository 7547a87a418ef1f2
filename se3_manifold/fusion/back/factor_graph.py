"""The graph's vertices and factors, kept in step with the solver and the archive. Only it has the solver."""

import bisect
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence, ValuesView
from dataclasses import dataclass
from itertools import count, islice, takewhile
from operator import attrgetter
from typing import Generic, NamedTuple

import numpy as np

from se3_manifold.fusion.back.calibration import BiasChain
from se3_manifold.fusion.back.linear_states import LinearStates
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.back.persistence import PersistentErrors
from se3_manifold.fusion.back.tallies import Tallies
from se3_manifold.fusion.back.turns import EDGES_PER_TURN, OBSERVATIONS_PER_TURN, F, Work, in_pieces
from se3_manifold.fusion.config import FusionConfig
from se3_manifold.fusion.exchange import Calibration, Placement
from se3_manifold.fusion.keys import MAP, Key, Knot, Landmark, Mount, Offset, Place, SensorKey
from se3_manifold.fusion.readings import IDENTITY, PLANAR_AXES
from se3_manifold.fusion.records import NOT_IN_GRAPH, Alias, Archive, Edge, Factor, Observation, Prior, PriorKind, Saved
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, transpose
from se3_manifold.geometry.poses import SE3
from se3_manifold.graph.solver import NO_VARIABLE, Solver

# A vertex is linearised again once it has moved this far, in metres and radians. What the linear model
# leaves out, their product, is then a quarter of a millimetre.
_MAX_SHIFT, _MAX_TURN = 0.05, 0.005
_ROUNDS = 4  # Of linearising again. An update that has not settled by then needs the damping of a batch solve.
_BATCH_ITERATIONS = 50  # A solve from a fair guess takes under ten, so this only bounds the time of a bad one.
_BATCH_TOLERANCE = 1e-7  # A batch solve ends when a step promises less than this share of the cost.
_SMALL = 400  # Edges and observations. With no more, a whole review fits into one turn.
_SOLVED_TOGETHER = 3000  # Factors. Each call for their covariances also pays for the top of the tree, so it takes many.
_SAME_MOUNT = 1e-9  # Metres, or parts of a quaternion. Configured mounts that differ by less were rounded differently.
_MOST_PLACES = 4  # Of one landmark. One that is seen in more is moving, and no landmark at all.


def _handles(factors: Iterable[Factor]) -> list[int]:
    return [factor.handle for factor in factors]


class _Vertex(NamedTuple):
    """A vertex's id in the solver, and its factors by serial, oldest first."""

    variable: int
    factors: dict[int, Factor]


@dataclass(frozen=True)
class Residuals(Generic[F]):
    """Some factors as they stood at one moment, with a row for each."""

    factors: list[F]
    errors: Array
    covariances: Array  # That the estimate gives each error. It is zero for a factor that is switched off.
    information: Array  # Times the weight.


class Marginals:
    """Covariances from one pass over the whole graph. They hold until the graph is next changed."""

    def __init__(self, solver: Solver, vertices: dict[Key, _Vertex]) -> None:
        self._vertices = vertices
        self._of_variables, _, self._between_ends = solver.all_covariances(True)

    def of_vertex(self, key: Key) -> Array:
        return self._of_variables[self._vertices[key].variable]

    def between_ends(self, edge: Edge) -> Array:
        return self._between_ends[edge.handle]


class FactorGraph:
    """One map. Poses are rows of x, y, z, qx, qy, qz, qw, and covariances are of right perturbations."""

    def __init__(self, config: FusionConfig, noise: NoiseModels, archive: Archive, tallies: Tallies) -> None:
        self.config, self.noise, self.archive, self._tallies = config, noise, archive, tallies
        self.planar = config.two_d_mode
        self.dof, self.space = (3, 2) if self.planar else (6, 3)  # Axes of a pose, and of its position.
        self.ros_axes = PLANAR_AXES if self.planar else list(range(6))  # Which of ROS's six those are.
        self.eye = np.eye(self.dof)
        self._per_limit = np.column_stack([self.by_axis(_MAX_SHIFT**-2, 0.0), self.by_axis(0.0, _MAX_TURN**-2)])
        self.knots: list[Knot] = []  # In time order.
        self.stamps: list[int] = []  # Theirs.
        self.edges: dict[int, Edge] = {}  # By serial, oldest first.
        self.observations: dict[int, Observation] = {}
        self.closures: dict[int, Observation] = {}  # They are among the observations too.
        self.edges_of: defaultdict[str, dict[int, Edge]] = defaultdict(dict)  # The same, by source.
        self.observations_of: defaultdict[str, dict[int, Observation]] = defaultdict(dict)
        self.thinned = False  # Some knot has been thinned away.
        self.hangings: dict[str, Array] = {}  # By landmark: its height, and the rotation that levels it.
        self.datum = config.datum
        self.anchored: set[Key] = set()  # The vertices that a survey or `map_file` holds in place.
        self._solver = Solver(self.dof, len(IDENTITY), anchor=False, shallow=True)
        self._vertices: dict[Key, _Vertex] = {MAP: _Vertex(int(self._solver.add_variables(IDENTITY, True)[0]), {})}
        self._others: dict[Key, None] = {}  # The vertices that are neither knots nor the map, oldest first.
        self.states = LinearStates(self._solver)
        self.calibrations: dict[str, BiasChain] = {}  # By source, once it has edges and biases that are estimated.
        self.persistent_errors = PersistentErrors(self.states, noise, self.dof)
        self.last_serial = 0
        self.on_change: Callable[[Factor], object] | None = None  # Hears of each factor that is added or refreshed.
        self._mounts: dict[tuple[Mount, tuple[float, ...]], Mount] = {}  # The vertex for each configured pose.

    # Structure.

    def __contains__(self, key: Key) -> bool:
        return key in self._vertices

    @property
    def is_small(self) -> bool:
        return len(self.edges) + len(self.observations) <= _SMALL

    def vertices(self) -> list[Key]:
        return list(self._vertices)

    def other_vertices(self) -> list[Key]:
        """The landmarks, places and sensors."""
        return list(self._others)

    def landmarks(self) -> list[Landmark]:
        return [key for key in self._others if isinstance(key, Landmark)]

    def places(self) -> list[Place]:
        return [key for key in self._others if isinstance(key, Place)]

    def newest_in_use(self) -> list[Observation]:
        """One observation of each source that has any in use."""
        own = (reversed(observations.values()) for observations in self.observations_of.values())
        return [one for newest_first in own if (one := next((one for one in newest_first if one.used), None))]

    def evidence_at(self, key: Key) -> Iterator[Factor]:
        """Its factors in use, apart from priors: what has been seen of it, and what thinning has left of that."""
        return (one for one in self.factors_at(key) if not isinstance(one, Prior) and self.noise.weight(one))

    def observations_from(self, sources: Iterable[str]) -> list[Observation]:
        """Oldest first."""
        own = [self.observations_of[source].values() for source in sources]
        return list(own[0]) if len(own) == 1 else sorted(itertools.chain(*own), key=attrgetter('serial'))

    def observations_among(self, serials: Iterable[int]) -> list[Observation]:
        """Those that are still in the graph."""
        return [self.observations[serial] for serial in serials if serial in self.observations]

    def factors_at(self, key: Key) -> ValuesView[Factor]:
        """Oldest first."""
        return self._vertices[key].factors.values()

    def newest_factors_at(self, key: Key, most: int) -> Iterator[Factor]:
        """Newest first."""
        return islice(reversed(self._vertices[key].factors.values()), most)

    def by_axis(self, position: float, rotation: float) -> Array:
        """A value for each axis of a pose: one for those of its position, and one for those of its rotation."""
        return np.array([position] * self.space + [rotation] * (self.dof - self.space))

    def factorisation_flops(self) -> float:
        return self._solver.size()[1]

    # Editing.

    def add_vertex(self, key: Key, pose: Array, fixed: bool = False) -> None:
        self._vertices[key] = _Vertex(int(self._solver.add_variables(pose, fixed)[0]), {})
        if isinstance(key, Knot):
            at = bisect.bisect(self.stamps, key.stamp)
            self.knots.insert(at, key)
            self.stamps.insert(at, key.stamp)
        else:
            self._others[key] = None
        self.archive.put_vertex(key, pose)

    def add_sensor(self, placement: Placement) -> SensorKey:
        """Returns its vertex, which is made unless it is there already."""
        key = placement.key
        if isinstance(key, Offset):
            if key not in self._vertices:
                self.add_vertex(key, placement.pose, fixed=True)
            return key
        if (key, placement.configured) not in self._mounts:
            self._mounts[key, placement.configured] = self._add_mount(key.frame, placement)
        return self._mounts[key, placement.configured]

    def placement_of(self, sensor: SensorKey) -> Placement:
        """As it was configured, and not as it is estimated."""
        prior = next((factor for factor in self.factors_at(sensor) if isinstance(factor, Prior)), None)
        if prior is None:
            return Placement(sensor, self.pose(sensor))
        return Placement(sensor, prior.measured, np.linalg.inv(prior.information), prior.configured)

    def put_alias(self, alias: Alias) -> None:
        self.archive.put_alias(alias, now=self.stamps[-1])

    def remove_knot(self, knot: Knot) -> None:
        self._solver.remove_variable(self._vertices.pop(knot).variable)
        at = self.knots.index(knot, bisect.bisect_left(self.stamps, knot.stamp))  # Robots may share a stamp.
        del self.knots[at], self.stamps[at]
        self.archive.put_vertex(knot, None)

    def remove_vertex(self, key: Place | Landmark) -> None:
        self._solver.remove_variable(self._vertices.pop(key).variable)
        del self._others[key]
        self.archive.put_vertex(key, None)

    def set_fixed(self, key: Key, fixed: bool) -> None:
        self._solver.set_fixed(self._vertices[key].variable, fixed)

    def set_poses(self, keys: Sequence[Key], poses: Array) -> None:
        self._solver.set_poses(self._variables(keys), poses)

    def move(self, keys: Sequence[Key], motion: Array) -> None:
        """Moves these vertices rigidly, in the map's frame."""
        self.set_poses(keys, (SE3._of(motion) @ SE3._of(self.poses(keys)))._values)

    def add(self, factor: Factor) -> None:
        information, weight = self.noise.information(factor), self.noise.weight(factor)
        factor.handle = int(self._solver.add_factors(self._slots(factor), factor.measured, information, weight)[0])
        factor.serial = self.last_serial = self.last_serial + 1
        self._register(factor)
        if isinstance(factor, Edge) and self.noise.of(factor).bias_stddevs.any():
            self._chain_of(factor.source).attach([factor])
        elif isinstance(factor, Observation):
            self.persistent_errors.update(factor)
        self._note_change(factor)

    def remove(self, factor: Factor) -> None:
        self._solver.remove_factor(factor.handle)
        factor.handle = NOT_IN_GRAPH
        for key in factor.keys:
            if key is not None:
                self._vertices[key].factors.pop(factor.serial, None)
        if isinstance(factor, Edge):
            del self.edges[factor.serial], self.edges_of[factor.source][factor.serial]
            if factor.source in self.calibrations:
                self.calibrations[factor.source].forget(factor)
        elif isinstance(factor, Observation):
            del self.observations[factor.serial], self.observations_of[factor.source][factor.serial]
            self.closures.pop(factor.serial, None)
            self.persistent_errors.update(factor)
        self.archive.put_factor(factor.serial, None)

    def refresh(self, factor: Factor) -> None:
        """Call it after changing a factor's fields."""
        noise = self.noise
        self._solver.set_factors(factor.handle, factor.measured, noise.information(factor), noise.weight(factor))
        self._note_change(factor)

    def set_used(self, observation: Observation, used: bool) -> None:
        if observation.used != used:
            observation.used, observation.is_set_aside = used, observation.is_set_aside and not used
            verdict, former = ('used', 'outlier') if used else ('outlier', 'used')
            self._tallies.count(observation, verdict, instead_of=former)
            self.refresh(observation)
            self.persistent_errors.update(observation)

    def set_aside(self, rejected: Iterable[Observation], is_set_aside: bool) -> None:
        for observation in rejected:
            if observation.is_set_aside != is_set_aside:
                observation.is_set_aside = is_set_aside
                self.archive.put_factor(observation.serial, observation)

    def set_frozen(self, rejected: Observation) -> None:
        rejected.is_frozen = True
        self._tallies.count(rejected, 'frozen', instead_of='outlier')
        self.set_aside([rejected], True)

    def places_of(self, name: str) -> list[Landmark]:
        """The vertices of the landmark with this name. There are several if it was moved, or has a twin."""
        return list(takewhile(self.__contains__, (Landmark(name, revision) for revision in count())))

    def remap_landmark(self, sightings: list[Observation]) -> bool:
        """Gives these rejected sightings a vertex of their own. False if their landmark has too many already."""
        name = sightings[0].landmark
        landmark = Landmark(name, len(self.places_of(name)))
        if landmark.revision >= _MOST_PLACES:
            return False
        self.add_vertex(landmark, self.ends(sightings[-1])[0])
        for sighting in sightings:
            self.remove(sighting)
            sighting.second, sighting.innovation = landmark, None
            self.add(sighting)
            self.set_used(sighting, True)
        return True

    def reweigh(self, sources: Collection[str]) -> Work[None]:
        """Derives these sources' factors again, after their noise has changed."""
        noise = self.noise
        for source in sorted(sources):
            for edges in in_pieces(self.edges_of[source].values(), EDGES_PER_TURN):
                self._solver.set_factors(_handles(edges), information=noise.edge_informations(edges))
                yield
        for piece in in_pieces(self.observations_from(sources), OBSERVATIONS_PER_TURN):
            whiteners, weights = noise.whiteners(piece), [noise.weight(one) for one in piece]
            self._solver.set_factors(_handles(piece), information=transpose(whiteners) @ whiteners, weights=weights)
            self.persistent_errors.renew(piece)
            yield

    def set_bias_stddevs(self, source: str, stddevs: Array) -> None:
        """Chooses the biases that are estimated, and their priors."""
        self.noise[source].bias_stddevs = stddevs
        if stddevs.any():
            self.attach_to_biases(self.edges_of[source].values(), denoised=False)
            if source in self.calibrations:
                self.calibrations[source].renew_prior()
        elif source in self.calibrations:
            self.calibrations.pop(source).dissolve()

    def attach_to_biases(self, edges: Iterable[Edge], denoised: bool) -> None:
        """As `BiasChain.attach`, for the edges of any sources."""
        by_source: dict[str, list[Edge]] = {}
        for edge in sorted(edges, key=lambda edge: edge.first.stamp):
            by_source.setdefault(edge.source, []).append(edge)
        for source, own in by_source.items():
            if self.noise[source].bias_stddevs.any():
                self._chain_of(source).attach(own, denoised)

    # Solving.

    def update(self) -> None:
        """Takes in the edits with one linear step."""
        self._solver.update()

    def converge(self) -> None:
        """Takes in the edits incrementally, or in batch if that does not settle."""
        if not self._solver.update(_ROUNDS, _MAX_SHIFT, _MAX_TURN):
            self.optimize()

    def optimize(self, initialize: bool = False) -> float:
        """Solves in batch, and returns the chi-square. `initialize` also tries a start that ignores the estimate."""
        return self._solver.optimize(initialize, _BATCH_ITERATIONS, _BATCH_TOLERANCE)[1]

    def try_measured(self, factors: Sequence[Factor], measured: Array) -> None:
        """One linear step with other measurements, in the solver alone. Trying the true ones again undoes it."""
        self._solver.set_factors(_handles(factors), measured)
        self._solver.update()

    # The estimate.

    def pose(self, key: Key | None) -> Array:
        """A missing mount, like the map, is the identity."""
        return IDENTITY if key is None or key == MAP else self._solver.poses(self._vertices[key].variable)[0]

    def poses(self, keys: Sequence[Key]) -> Array:
        return self._solver.poses(self._variables(keys))

    def strayed(self, keys: Sequence[Key]) -> float:
        """How far they are from where they were linearised: the most of any, as a multiple of the limits.

        What the linear model leaves out is the shift times the turn, so a shift alone counts by its square root.
        """
        squares = self._solver.progress(self._variables(keys))[1] ** 2 @ self._per_limit
        return math.sqrt(
            max((max(turn, math.sqrt(shift * max(turn, 1.0))) for shift, turn in squares.tolist()), default=0)
        )

    def ends(self, factor: Factor) -> tuple[Array, Array]:
        """Where the factor says that its second sensor is, and where the estimate has it."""
        first = pose_ops.compose(self.pose(factor.first), self.pose(factor.first_mount))
        second = pose_ops.compose(self.pose(factor.second), self.pose(factor.second_mount))
        return pose_ops.compose(first, factor.measured), second

    def errors(self, factors: Sequence[Factor]) -> Array:
        return self._solver.errors(_handles(factors))[0]

    def costs(self, factors: Sequence[Factor]) -> Array:
        """Each one's chi-square, before its weight."""
        return self._solver.errors(_handles(factors))[1]

    def as_solved(self, factors: Sequence[Factor]) -> tuple[Array, Array]:
        """Their measurements, and their information times their weight, as the solver holds them."""
        _, measured, information, weights = self._solver.get_factors(_handles(factors))
        return measured, information * weights[:, None, None]

    def covariance(self, key: Key) -> Array:
        return self._solver.joint_covariance(self._vertices[key].variable)

    def joint_covariance(self, keys: Sequence[Key]) -> Array:
        return self._solver.joint_covariance(self._variables(keys))

    def with_calibrations(self, knot: Knot) -> tuple[Array, dict[str, Calibration]]:
        """The knot's covariance, and each source's latest biases jointly with it."""
        variables, dof = [self._vertices[knot].variable], self.dof
        joint = self._solver.joint_covariance(
            variables + [variable for chain in self.calibrations.values() for variable in chain.newest]
        )
        calibrations, start = {}, dof
        for source, chain in self.calibrations.items():
            own = slice(start, start := start + dof * len(chain.newest))
            calibrations[source] = chain.estimate(joint[own, own], joint[:dof, own])
        return np.ascontiguousarray(joint[:dof, :dof]), calibrations

    def corrected(self, source: str, motions: Array, starts: Array, ends: Array) -> Array:
        """An odometry's motions between these stamps, without what is known of its biases."""
        chain = self.calibrations.get(source)
        return chain.corrected(motions, starts, ends) if chain else motions

    def relative_covariance(self, first: Key, second: Key) -> Array:
        """Of first^-1 @ second."""
        slots = [*self._variables([first, second]), NO_VARIABLE, NO_VARIABLE]
        probe = self._solver.add_factors(slots, pose_ops.between(self.pose(first), self.pose(second)), self.eye, 0.0)
        covariance = self._solver.error_covariance(probe)
        self._solver.remove_factor(probe[0])
        return covariance

    def error_covariance(self, factors: Sequence[Factor]) -> Array:
        """The joint covariance that the estimate gives their errors, whether they are in use or not."""
        return self._solver.error_covariance(_handles(factors))

    def error_covariances(self, factors: Sequence[Factor]) -> Array:
        """As `error_covariance`, for each one alone. It is zero for one that is switched off."""
        return self._solver.error_covariances(_handles(factors))

    def residuals(self, factors: Iterable[F], size: int) -> Iterator[Residuals[F]]:
        """In pieces of this size, between which the caller may pause."""
        for listed in in_pieces(factors, _SOLVED_TOGETHER):
            columns = self.errors(listed), self.error_covariances(listed), self.as_solved(listed)[1]
            for piece in (slice(start, start + size) for start in range(0, len(listed), size)):
                yield Residuals(listed[piece], *(column[piece] for column in columns))

    def marginals(self) -> Marginals:
        return Marginals(self._solver, self._vertices)

    # Restarting.

    def restore(self, saved: Saved) -> None:
        noise = self.noise
        noise.restore(saved.state.noise)
        self.thinned = saved.state.thinned
        variables = self._solver.add_variables(np.array([pose for _, pose in saved.vertices])).tolist()
        for (key, _), variable in zip(saved.vertices, variables, strict=True):
            self._vertices[key] = _Vertex(variable, {})
            if isinstance(key, Offset):
                self._solver.set_fixed(variable, True)
        self.knots = sorted(key for key in self._vertices if isinstance(key, Knot))
        self.stamps = [knot.stamp for knot in self.knots]
        self._others = {key: None for key, _ in saved.vertices if not isinstance(key, Knot)}
        for start in range(0, len(saved.factors), EDGES_PER_TURN):  # In pieces, to bound the memory.
            block = saved.factors[start : start + EDGES_PER_TURN]
            edges = [factor for factor in block if isinstance(factor, Edge)]
            of_edges = iter(noise.edge_informations(edges) if edges else ())
            information = [next(of_edges) if isinstance(one, Edge) else noise.information(one) for one in block]
            slots, measured = [self._slots(factor) for factor in block], [factor.measured for factor in block]
            handles = self._solver.add_factors(slots, measured, information, 0.0)
            self._solver.set_factors(handles, weights=[noise.weight(factor) for factor in block])
            for factor, handle in zip(block, handles.tolist(), strict=True):
                factor.handle = handle
                self._register(factor)
        self.last_serial = max((factor.serial for factor in saved.factors), default=0)
        for source, spans in saved.bias_spans.items():
            if source in noise.by_source and noise[source].bias_stddevs.any():
                self._chain_of(source).restore(spans)
            else:
                for span in spans:
                    self.archive.put_bias_span(source, span.start, None)
        self.attach_to_biases(self.edges.values(), denoised=False)
        self.persistent_errors.renew(self.observations.values())

    def _note_change(self, factor: Factor) -> None:
        self.archive.put_factor(factor.serial, factor)
        if self.on_change:
            self.on_change(factor)

    def _chain_of(self, source: str) -> BiasChain:
        if source not in self.calibrations:
            self.calibrations[source] = BiasChain(source, self.noise[source], self.states, self.archive, self.planar)
        return self.calibrations[source]

    def _add_mount(self, frame: str, placement: Placement) -> Mount:
        """What was learnt of a mount holds only while it is configured at the same pose."""
        assert placement.covariance is not None
        pose, information, configured = placement.pose, np.linalg.inv(placement.covariance), placement.configured
        for key in (Mount(frame, revision) for revision in count()):
            if key not in self._vertices:
                break
            prior = next(factor for factor in self.factors_at(key) if isinstance(factor, Prior))
            ours, theirs = (configured, prior.configured) if prior.configured else (pose, prior.measured)
            if np.allclose(ours, theirs, rtol=0, atol=_SAME_MOUNT):
                prior.information, prior.configured = information, configured
                self.refresh(prior)
                return key
        self.add_vertex(key, pose)
        self.add(Prior(second=key, measured=pose, information=information, kind=PriorKind.MOUNT, configured=configured))
        return key

    def _variables(self, keys: Iterable[Key]) -> list[int]:
        return [self._vertices[key].variable for key in keys]

    def _slots(self, factor: Factor) -> list[int]:
        return [NO_VARIABLE if key is None else self._vertices[key].variable for key in factor.keys]

    def _register(self, factor: Factor) -> None:
        for key in factor.keys:
            if key is not None:
                self._vertices[key].factors[factor.serial] = factor
        if isinstance(factor, Edge):
            self.edges[factor.serial] = self.edges_of[factor.source][factor.serial] = factor
        elif isinstance(factor, Observation):
            self.observations[factor.serial] = self.observations_of[factor.source][factor.serial] = factor
            if factor.is_closure:
                self.closures[factor.serial] = factor
