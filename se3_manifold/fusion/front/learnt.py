"""Puts what the back end has learnt of a source's noise and biases into the user's terms."""

import math

import numpy as np

from se3_manifold.fusion.biases import Bias
from se3_manifold.fusion.config import SourceConfig
from se3_manifold.fusion.exchange import Calibration, NoiseEstimate
from se3_manifold.fusion.readings import PLANAR_AXES
from se3_manifold.fusion.status import INFO, Notices, SourceStatus, by_axis, rounded

_WORTH_TELLING = 3.0  # A variance factor beyond this, either way, is more than the scatter of learning.
_CLEAR_SIGMAS = 3.5  # A bias is put into words once it is so many standard deviations from zero,
_NEGLIGIBLE = np.array([1e-3, 1e-3, 1e-3, 1e-4, 1e-4, 1e-4, 1e-4])  # and at least this, by `Bias`.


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


def report_biases(name: str, calibration: Calibration | None, status: SourceStatus, notices: Notices) -> None:
    """The numbers are as `Bias` defines them."""
    status.biases, found = {}, {}
    for bias in Bias:
        if calibration and (stddev := math.sqrt(calibration.covariance[bias, bias])):
            value = float(calibration.mean[bias])
            status.biases |= {bias.name.lower(): value, f'{bias.name.lower()}_stddev': stddev}
            if abs(value) > max(_CLEAR_SIGMAS * stddev, _NEGLIGIBLE[bias]):
                found[bias] = value
    status.calibration = ', '.join(_in_words(bias, value) for bias, value in found.items())
    if found and (roughly := tuple(rounded(value, 1) for value in found.values())) != status.told_biases:
        status.told_biases = roughly
        notices.note(name, 'calibrated', INFO, f'{status.calibration}. That is allowed for.')


def _in_words(bias: Bias, value: float) -> str:
    """What the sensor does wrong. A share is one of the true distance or turn."""
    share = f'{abs(value) / max(abs(1 + value), _NEGLIGIBLE[bias]):.1%}'
    degrees = f'{rounded(abs(math.degrees(value)), 2):g}°'
    side = 'left' if value > 0 else 'right'
    match bias:
        case Bias.SCALE:
            return f'it reads {share} {"short" if value > 0 else "long"}'
        case Bias.TURN_SCALE:
            return f'it turns {share} too {"little" if value > 0 else "much"}'
        case Bias.MOUNT_YAW:
            return f'it is mounted {degrees} to the {side}'
        case Bias.YAW_PER_METRE:
            return f'the robot pulls {degrees} a metre to the {side} of what it reads'
    return f'at rest it reads {value:.4f} rad/s about {"xyz"[bias - Bias.OFFSET_X]}'
