"""The anchors that have been seen, and the priors by which some of them hold their vertices."""

from collections.abc import Mapping
from itertools import islice

import numpy as np

from se3_manifold.fusion.back.anchors.atlas import Anchor, Atlas, Known, has_orientation
from se3_manifold.fusion.back.anchors.consensus import votes_of
from se3_manifold.fusion.back.anchors.map_errors import MapErrors
from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.gauge import Gauge
from se3_manifold.fusion.keys import MAP, Landmark, Place
from se3_manifold.fusion.readings import UNUSED_VARIANCE
from se3_manifold.fusion.records import Prior, PriorKind
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, sandwich

_SAME = 1e-4  # Metres, or a share of an information. A map that is solved again differs by less.
_SHARING = 50  # So many landmarks show how good a survey is. It bounds the time.


def information_of(anchor: Anchor) -> Array:
    axes = pose_ops.to_fixed_axes(anchor.pose, len(anchor.variances))
    return axes.T / anchor.variances @ axes


def _anchor_in(prior: Prior) -> Anchor:
    axes = pose_ops.to_fixed_axes(prior.measured, len(prior.information))
    weights = sandwich(axes, prior.information).diagonal()
    return Anchor(
        prior.measured, np.divide(1, weights, out=np.full(len(weights), np.inf), where=weights > 1 / UNUSED_VARIANCE)
    )


def subject_of(key: Known) -> str | Place:
    """What an anchor is of. A landmark has one, however many places it has in the graph."""
    return key.name if isinstance(key, Landmark) else key


class Ties:
    """A prior without information marks an anchor that has been found wrong, so that a restart knows that too."""

    def __init__(self, graph: FactorGraph, gauge: Gauge, atlas: Atlas) -> None:
        self._graph, self._gauge, self._map_errors = graph, gauge, MapErrors(graph.states, atlas)
        self._priors: dict[str | Place, Prior] = {}
        self.anchors: dict[Known, Anchor] = {}  # Those that hold, by vertex.
        self.waiting: dict[Known, Anchor] = {}  # Those that have no prior. The one that was seen last is last.

    def __contains__(self, key: Known) -> bool:
        """Whether its anchor has a prior, on this vertex or on another place of the same landmark."""
        return subject_of(key) in self._priors

    def prior_of(self, key: Known) -> Prior:
        return self._priors[subject_of(key)]

    def is_seen(self, key: Known) -> bool:
        return next(self._graph.evidence_at(key), None) is not None

    def rivals(self) -> list[Known]:
        """Those that are waiting, and have been seen."""
        return list(filter(self.is_seen, self.waiting))

    def votes(self, anchors: Mapping[Known, Anchor]) -> int:
        return sum(votes_of(self._graph, key, anchor) for key, anchor in anchors.items() if self.is_seen(key))

    def put_back(self, keys: list[Known]) -> None:
        """Unties them, and lets them wait."""
        for key in keys:
            self.waiting[key] = self.anchors[key]
            self.untie(key)

    def tie(self, key: Known, anchor: Anchor) -> None:
        """Makes the vertex if need be."""
        graph = self._graph
        if key not in graph:
            graph.add_vertex(key, anchor.pose)
        elif not has_orientation(graph, key):  # It may be turned any way, which is too far for the solver.
            graph.set_poses([key], np.append(graph.pose(key)[:3], anchor.pose[3:])[None])
        self._take(self._add_prior(key, anchor.pose, information_of(anchor)), key, anchor)

    def untie(self, key: Known) -> None:
        prior = self._priors.pop(subject_of(key))
        self._graph.remove(prior)
        self._map_errors.remove(prior)
        self.anchors.pop(key, None)
        self._graph.anchored.discard(key)
        self._allow_for_shared_error()

    def mark_as_wrong(self, key: Known, anchor: Anchor) -> None:
        self._add_prior(key, anchor.pose, 0 * self._graph.eye)

    def restore(self) -> None:
        """Each anchor is taken from its prior, until `renew` is given another."""
        for prior in self._graph.factors_at(MAP):
            if isinstance(prior, Prior) and prior.kind is PriorKind.ANCHOR and isinstance(prior.second, Known):
                self._priors[subject_of(prior.second)] = prior
                if prior.information.any():
                    self._take(prior, prior.second, _anchor_in(prior))

    def renew(self, key: Known, anchor: Anchor) -> bool:
        """For one with a prior. If the anchor is no longer what that says, the prior goes, and it returns False."""
        prior, graph = self.prior_of(key), self._graph
        assert isinstance(prior.second, Known)
        is_same = np.abs(pose_ops.log(pose_ops.between(prior.measured, anchor.pose), graph.dof)).max() < _SAME
        if is_same and not prior.information.any():
            return True
        if is_same and np.allclose(prior.information, information_of(anchor), rtol=_SAME, atol=_SAME):
            if anchor.site and not self.anchors[prior.second].site:
                self._take(prior, prior.second, anchor)
            return True
        self.untie(prior.second)
        return False

    def _add_prior(self, key: Known, pose: Array, information: Array) -> Prior:
        prior = Prior(second=key, measured=pose, information=information, kind=PriorKind.ANCHOR)
        self._graph.add(prior)
        self._priors[subject_of(key)] = prior
        return prior

    def _take(self, prior: Prior, key: Known, anchor: Anchor) -> None:
        self.anchors[key] = anchor
        self._graph.anchored.add(key)
        if anchor.site:
            self._map_errors.add(prior, anchor)
        self._allow_for_shared_error()

    def _allow_for_shared_error(self) -> None:
        """The graph averages the errors of surveyed landmarks, which those of `landmarks.yaml` mostly share.

        So the output gets back what averaging has taken from the latest few.
        """
        space, latest = self._graph.space, islice(reversed(self.anchors.values()), _SHARING)
        variances = [np.where(one.known_axes, one.variances, 0)[:space] for one in latest if not one.site]
        self._gauge.survey_variance = (
            np.median(variances, 0) * (1 - 1 / len(variances)) if variances else np.zeros(space)
        )
