"""Puts what the back end has learnt of a source's noise into the user's terms."""

import numpy as np

from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.exchange import NoiseEstimate
from se3_manifold.fusion.readings import PLANAR_AXES
from se3_manifold.fusion.status import INFO, Notices, SourceStatus, by_axis, rounded

_WORTH_TELLING = 3.0  # A variance factor beyond this, either way, is more than the scatter of learning.


def report_noise(
    name: str, source: SourceConfig, noise: NoiseEstimate, planar_odometry: bool, status: SourceStatus, notices: Notices
) -> None:
    """`planar_odometry` says that of the sensor's six axes only x, y and yaw count."""
    status.noise_factor = tuple(noise.scales[PLANAR_AXES] if planar_odometry else noise.scales[:6])
    status.correlation_time = noise.correlation_time
    found = []
    if noise.is_learnt and np.abs(np.log(status.noise_factor)).max() > np.log(_WORTH_TELLING):
        found.append(f'its variance is {by_axis(status.noise_factor, 1)} times its `{status.mode}` covariance')
    if status.correlation_time and not source.correlation_time:
        found.append(f'its error persists for about {rounded(status.correlation_time, 1):g} s')
    text, told = f'auto found that {", and ".join(found)}.', notices.by_key.get((name, 'learnt'))
    if found and not (told and told.text.endswith(text)):
        notices.note(name, 'learnt', INFO, text)
