"""Takes observations into the union: each once, and through the gate unless it is trusted."""

import math
from dataclasses import fields
from itertools import islice

import numpy as np

from se3_manifold.fusion.back.factor_graph import FactorGraph
from se3_manifold.fusion.back.fleet.union.groups import Groups
from se3_manifold.fusion.back.fleet.union.merges import LEAST_SUPPORT, GroupMerger, where_seen
from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.back.trial import GATE
from se3_manifold.fusion.keys import Landmark
from se3_manifold.fusion.records import Observation
from se3_manifold.geometry import pose_ops

_TWIN_GATE = 10.0  # Times the gate. Two reports of one pair of scans that differ by more are rivals, and both stay.
_SAME = 1e-6  # Metres. Two positions that differ by less are one measurement.
_VAGUE = 1.0  # m². A closure with a wider prediction may bend the graph, so that the next needs a fresh one.
_RETESTED, _RECENT = 3, 50  # After one of those, so many rejected ones among the latest get another test.


class Admission:
    """`add` and `withdraw` only take note. `decide` gives the verdicts."""

    def __init__(self, graph: FactorGraph, groups: Groups, judge: Judge, rejects_outliers: bool) -> None:
        self._graph, self._groups, self._rejects_outliers = graph, groups, rejects_outliers
        self._judge = judge
        self._merger = GroupMerger(graph, groups, self._judge, rejects_outliers)
        self._new: list[Observation] = []
        self.needs_regrouping = False

    def add(self, observation: Observation) -> Observation:
        """Returns the observation that stands for it: itself, or a twin that came before."""
        graph, groups = self._graph, self._groups
        landmark = next((key for key in observation.keys if isinstance(key, Landmark) and key not in graph), None)
        if landmark:
            graph.add_vertex(landmark, where_seen(graph, observation, landmark))
            groups.add(landmark, groups.of[groups.part_at(observation.other_end(landmark))])
            observation.used = True  # There is nothing to test it against.
        elif twin := self._twin_of(observation):
            self._prefer(twin, observation)
            return twin
        else:
            self._new.append(observation)
        graph.add(observation)
        groups.enter(observation)
        return observation

    def withdraw(self, like: Observation) -> None:
        if not like.is_closure and (twin := self._twin_of(like)):
            self.remove(twin)

    def remove(self, observation: Observation) -> None:
        link = self._groups.link_of(observation)
        self._groups.forget(observation)
        # A whole pose ties its ends alone, and it takes a few positions.
        needed = 1 if observation.rank == self._graph.dof else LEAST_SUPPORT
        in_use = (other for other in self._groups.links.get(link, ()) if other.used)
        self.needs_regrouping |= observation.used and len(list(islice(in_use, needed))) < needed
        self._graph.remove(observation)
        for key in observation.keys:
            if isinstance(key, Landmark) and not self._graph.factors_at(key):
                self._groups.remove(key)
                self._graph.remove_vertex(key)

    def decide(self) -> list[Observation]:
        """Leaves the graph solved. Returns the new ones that are not in use."""
        graph, groups = self._graph, self._groups
        new, self._new = [one for one in self._new if one.in_graph], []
        if self.needs_regrouping:
            self.needs_regrouping = False
            self._test(self._merger.regroup())
        self._test([one for one in new if not (one.used or groups.is_crossing(one))])
        self._test(self._merger.merge(new))
        graph.converge()
        return [one for one in new if not one.used]

    def _test(self, observations: list[Observation]) -> None:
        """Those that the graph predicts well move it little, and are tested together. Others go most certain first."""
        graph, judge = self._graph, self._judge
        for one in observations:
            if not (one.role.is_gated and self._rejects_outliers) or self._is_vouched_for(one):
                graph.set_used(one, True)
        if not (gated := [one for one in observations if not one.used]):
            return
        graph.update()
        vagueness = {one: self._vagueness(one) if one.is_closure else 0.0 for one in gated}
        for passed in [one for one in gated if vagueness[one] < _VAGUE and judge.test(one)]:
            graph.set_used(passed, True)
        for closure in sorted((one for one in gated if vagueness[one] >= _VAGUE), key=vagueness.__getitem__):
            self._try(closure)
        if any(one.used and vagueness[one] >= _VAGUE for one in gated):
            latest = islice(reversed(graph.closures.values()), _RECENT)
            rejected = (one for one in latest if not (one.used or one.is_set_aside or self._groups.is_crossing(one)))
            for closure in list(islice(rejected, _RETESTED)):
                self._try(closure)

    def _is_vouched_for(self, sighting: Observation) -> bool:
        """Its writer has tested it against its own sightings of that landmark, and the union uses the one before."""
        if sighting.is_closure:
            return False
        earlier = (
            one for one in reversed(self._groups.links[self._groups.link_of(sighting)]) if one.serial < sighting.serial
        )
        return next((one.used for one in earlier), False)

    def _try(self, closure: Observation) -> None:
        if self._judge.test(closure):
            self._graph.set_used(closure, True)
            self._graph.converge()

    def _vagueness(self, closure: Observation) -> float:
        """The variance of the position that the graph predicts for it, in m²."""
        return float(self._graph.error_covariance([closure]).diagonal()[: self._graph.space].sum())

    def _with_ends_of(self, like: Observation) -> list[Observation]:
        graph, ends = self._graph, {like.first, like.second}
        factors = (
            graph.factors_at(like.knots[0] if like.knots else like.second) if all(map(graph.__contains__, ends)) else ()
        )
        return [one for one in factors if isinstance(one, Observation) and {one.first, one.second} == ends]

    def _twin_of(self, new: Observation) -> Observation | None:
        """Both robots of a pair often report one closure, and every robot that has a survey reports its anchors.

        A fix or a sighting may come again after a restart.
        """
        graph = self._graph
        if not new.knots:
            return next(iter(self._with_ends_of(new)), None)
        if not new.is_closure:
            return next(
                (one for one in self._with_ends_of(new) if math.dist(one.measured[:3], new.measured[:3]) < _SAME), None
            )
        for old in self._with_ends_of(new):
            bases = pose_ops.compose(graph.pose(old.first_mount), old.measured)
            bases = pose_ops.compose(bases, pose_ops.inverse(graph.pose(old.second_mount)))
            bases = bases if old.first == new.first else pose_ops.inverse(bases)
            sensors = pose_ops.between(
                graph.pose(new.first_mount), pose_ops.compose(bases, graph.pose(new.second_mount))
            )
            error = graph.noise.whitener(new) @ pose_ops.log(pose_ops.between(new.measured, sensors), graph.dof)
            if old.is_closure and np.dot(error, error) < _TWIN_GATE * GATE[new.rank]:
                return old
        return None

    def _prefer(self, old: Observation, new: Observation) -> None:
        """Every node keeps the same one of two twins, whichever it heard first."""
        if new.source < old.source and new.is_closure:
            self._graph.remove(old)
            new.used, new.is_set_aside, new.squared_distance = old.used, old.is_set_aside, old.squared_distance
            for field in fields(new):  # In place, since the verdict on the old one is being followed.
                setattr(old, field.name, getattr(new, field.name))
            self._graph.add(old)
