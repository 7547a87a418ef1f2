"""Errors that persist, as states of the graph: each fix or sighting in use has one, tied to that of the one before.

The error is first-order Gauss-Markov, along the axes in which the messages give their covariance. The states are in
its own standard deviations. Their size follows the claims: it rises with a claim at once, and falls with the
correlation time, so that a claim which merely flickers does not give the error away.
"""

import bisect
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from se3_manifold.fusion.back.linear_states import LinearStates, Vector
from se3_manifold.fusion.back.noise import NoiseModels
from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.records import NOT_IN_GRAPH, Noise, Observation, Witness
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, apply, transpose

# A claim that falls below this share of the variance is another kind of solution, as when RTK is fixed again. The
# error then starts afresh.
_NEW_SOLUTION = 1 / 9
_USUAL_CHANGE = 2.0  # Chi-square per axis. A state that changes by more has jumped.
_ORDINARY_STEP = 0.3  # Share of the variance. Errors that persist do jump, so the gate allows for at least this.
_AS_LIKELY_A_SLIP = 12.0  # Chi-square in the plane. One error in 400 is so large. Slips are taken to be as rare.
_SHORTEST_INTERVAL = 1e-3  # Seconds. Two states that are closer in time could not be told apart.
_ROUNDED_SHARE = 1e-9  # A direction with a smaller share of a whitener is not measured by it.


def claimed_variances(observations: Sequence[Observation]) -> Array:
    """For each: along the axes of its first frame, and zero for one that it leaves open."""
    if new := [one for one in observations if one.variances is None]:
        rows = np.array([one.whitener @ pose_ops.to_fixed_axes(one.measured, len(one.whitener)).T for one in new])
        information = np.square(rows).sum(axis=1)
        is_measured = information > _ROUNDED_SHARE**2 * information.max(axis=1, keepdims=True)
        units = np.where(is_measured, information, np.inf) ** -0.5
        rows *= units[:, None]
        values, vectors = np.linalg.eigh(transpose(rows) @ rows)
        inverses = 1 / np.where(values > _ROUNDED_SHARE * values[:, -1:], values, np.inf)
        for one, variances in zip(new, apply(vectors**2, inverses) * units**2, strict=True):
            one.variances = variances
    return np.array([one.variances for one in observations])


def next_size(size: Array, claim: Array, decay: float) -> tuple[Array, Array]:
    """The error's variance after a claim, and the share of its state that is carried over, apart from the decay."""
    goes_on = claim > _NEW_SOLUTION * size
    grown = claim + decay**2 * (size - claim).clip(0) * goes_on
    return grown, np.sqrt(np.divide(size, grown, out=np.zeros_like(size), where=goes_on))


@dataclass(eq=False, slots=True)
class _Member:
    """An observation's state."""

    observation: Observation
    vector: Vector
    size: Array  # The variances that it stands for, in units of the claims.
    tie: int = NOT_IN_GRAPH  # The handle of the factor that ties it to the state before.


def _place(observation: Observation) -> tuple[int, int]:
    return observation.stamp, observation.serial


class PersistentErrors:
    """Keeps a state for each observation that needs one. Each source, and each landmark in it, has its own chain."""

    def __init__(self, states: LinearStates, noise: NoiseModels, dof: int) -> None:
        self._states, self._noise, self._dof = states, noise, dof
        self._chains: dict[tuple[str, Witness], list[_Member]] = {}
        self._members: dict[Observation, _Member] = {}

    def update(self, observation: Observation) -> None:
        """Call it when it enters or leaves the graph, or its verdict changes."""
        if self._needs_state(observation) != (observation in self._members):
            self.renew([observation])

    def renew(self, observations: Iterable[Observation]) -> None:
        """Derives their states again, after their noise has changed."""
        ordered = sorted(observations, key=_place)
        for observation in reversed(ordered):
            if observation in self._members and not self._needs_state(observation):
                self._remove(observation)
        if needed := [one for one in ordered if self._needs_state(one)]:
            claimed_variances(needed)  # It is quicker for all at once.
            members = [self._members.get(one) or self._insert(one) for one in needed]
            self._tie(members, resize=True)
            handles, vectors = [one.handle for one in needed], [member.vector for member in members]
            self._states.couple(handles, vectors, np.array([self._slope(member) for member in members]))

    def step_distance(self, observation: Observation) -> float:
        """The squared distance of one that is not in use from where its predecessor's error puts it, or else 0.

        A step can be far out of the ordinary although it ends within the size of the error.
        """
        if observation.used or not self._noise.has_state(observation):
            return 0.0
        chain, at = self._find(observation)
        if not at:
            return 0.0
        noise, earlier = self._noise.of(observation), chain[at - 1]
        size, kept = self._following(earlier, observation)
        slope = self._slope(_Member(observation, (), size))
        self._states.couple([observation.handle], [earlier.vector], (slope * kept)[None])
        error, covariance = (
            self._states.errors([observation.handle])[0],
            self._states.error_covariance(observation.handle),
        )
        self._states.uncouple([observation.handle])
        whitener = self._noise.whitener(observation)
        covariance = whitener @ (self._noise.caution() * covariance + slope * (1 - kept**2) @ slope.T) @ whitener.T
        covariance += max(1 - noise.persistent_share, _ORDINARY_STEP) * np.eye(self._dof)
        return float(whitener @ error @ np.linalg.solve(covariance, whitener @ error))

    def allow_for_jump(self, observation: Observation) -> bool:
        """Call it once a new one has been solved for. True if its state has been loosened from the one before.

        Multipath comes and goes in jumps, which would otherwise pass for a turn of the robot.
        """
        if (member := self._members.get(observation)) is None:
            return False
        _, at = self._find(observation)
        square = float(np.square(self._states.errors([member.tie])).sum()) / observation.rank
        if not at or square <= _USUAL_CHANGE:
            return False
        observation.jump = square / _USUAL_CHANGE
        self._tie([member])
        return True

    def weight_alone(self, observation: Observation) -> float:
        """The weight that stands for it without its state: the information on a constant that goes with it."""
        if observation not in self._members:
            return self._noise.weight(observation)
        chain, at = self._find(observation)
        noise = self._noise.of(observation)
        before = _decay(noise, chain[at - 1].observation, observation) if at else 0.0
        after = _decay(noise, observation, chain[at + 1].observation) if at + 1 < len(chain) else 0.0
        shares = [(1 - decay) / (1 + decay) for decay in (before, after, before * after)]
        return self._noise.weight_at_share(observation, shares[0] + shares[1] - shares[2])

    def estimated_error(self, observation: Observation) -> Array:
        """What its state adds to its error in the solver."""
        if (member := self._members.get(observation)) is None:
            return np.zeros(self._dof)
        return self._slope(member) @ self._states.means([member.vector])[0]

    def slip_variance(self, source: str) -> Array:
        """The pose's extra variance by ROS axis, in case what seems this source's error is a slip of the odometry.

        A slip builds up as smoothly as the error does. So the further out the error is, the likelier is a slip.
        """
        variances = np.zeros(6)
        if chain := self._chains.get((source, source)):  # A source of fixes is its own witness.
            state = self._states.means([chain[-1].vector])[0, :2]
            chance = 1 / (1 + math.exp((_AS_LIKELY_A_SLIP - state @ state) / 2))
            variances[:2] = chance * (state * self._stddevs(chain[-1])[:2]) ** 2
        return variances

    def _needs_state(self, observation: Observation) -> bool:
        return observation.in_graph and observation.used and self._noise.has_state(observation)

    def _find(self, observation: Observation) -> tuple[list[_Member], int]:
        chain = self._chains.setdefault((observation.source, observation.witness), [])
        return chain, bisect.bisect_left(chain, _place(observation), key=lambda member: _place(member.observation))

    def _stddevs(self, member: _Member) -> Array:
        noise = self._noise.of(member.observation)
        return np.sqrt(noise.persistent_share * noise.scales * member.size)

    def _slope(self, member: _Member) -> Array:
        return pose_ops.to_fixed_axes(member.observation.measured, self._dof).T * self._stddevs(member)

    def _following(self, earlier: _Member | None, observation: Observation) -> tuple[Array, Array]:
        """The size of its state, and the share of the earlier state that this keeps."""
        claim = claimed_variances([observation])[0]
        if earlier is None:
            return claim, np.zeros(self._dof)
        decay = _decay(self._noise.of(observation), earlier.observation, observation)
        size, carried = next_size(earlier.size, claim, decay)
        return size, decay * carried

    def _insert(self, observation: Observation) -> _Member:
        """It has yet to be tied to the state before it, and coupled to its observation."""
        chain, at = self._find(observation)
        size = self._following(chain[at - 1] if at else None, observation)[0]
        member = _Member(observation, self._states.add(self._dof), size, self._states.add_tie())
        self._members[observation] = member
        chain.insert(at, member)
        self._tie(chain[at + 1 : at + 2])
        return member

    def _remove(self, observation: Observation) -> None:
        chain, at = self._find(observation)
        member = self._members.pop(observation)
        del chain[at]
        self._tie(chain[at : at + 1])
        if observation.in_graph:
            self._states.uncouple([observation.handle])
        self._states.remove_factors([member.tie])
        self._states.remove(member.vector)

    def _tie(self, members: list[_Member], resize: bool = False) -> None:
        """Ties each to the state before it. Give them oldest first."""
        if not members:
            return
        ends, shares = [], []
        for member in members:
            chain, at = self._find(member.observation)
            earlier = chain[at - 1] if at else None
            size, kept = self._following(earlier, member.observation)
            member.size = size if resize else member.size
            ends.append((earlier.vector if earlier else None, member.vector))
            shares.append(kept)
        kept = np.array(shares)
        self._states.set_ties([member.tie for member in members], ends, kept, 1 - kept**2)


def _decay(noise: Noise, earlier: Observation, later: Observation) -> float:
    """The correlation between their errors. A camera's error changes with the view, even in an instant."""
    if not noise.correlation_time:  # The error no longer persists, and the states are being taken out.
        return 0.0
    exponent = max((later.stamp - earlier.stamp) / SECOND, _SHORTEST_INTERVAL) / noise.correlation_time
    if noise.correlation_distance:
        exponent += math.dist(earlier.measured[:3], later.measured[:3]) / noise.correlation_distance
    return math.exp(-exponent * later.jump)
