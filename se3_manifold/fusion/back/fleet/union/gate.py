"""The union's test of one observation."""

import numpy as np

from se3_manifold.fusion.back.outliers import Judge
from se3_manifold.fusion.records import Observation


class Gate(Judge):
    """As a robot's own, but an observation whose test breaks down fails it. One peer must not stop the round."""

    def test(self, observation: Observation) -> bool:
        try:
            # Rounding can make the distance negative where the prediction means nothing.
            return super().test(observation) and observation.squared_distance >= 0
        except np.linalg.LinAlgError:
            return False
