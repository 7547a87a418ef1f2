"""Keeps the numbers of a page within what one solver can hold side by side, whatever a peer's driver has claimed."""

import numpy as np

from se3_manifold.fusion.pages import Contents, EndKind, Settings, SharedObservation, Steps
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.geometry.arrays import Array

# Standard deviations in metres and radians. No sensor is better than the first, and the second says nothing.
_TIGHTEST, _LOOSEST = 1e-4, 300.0
_SCALES = 1e-4, 1e6  # As in `learning.py`.
_FARTHEST = 1e4  # Metres. No robot drives so far in one step, or sees so far.


def is_within_reach(observation: SharedObservation) -> bool:
    return observation.first.kind is EndKind.MAP or np.abs(observation.measured[:3]).max() < _FARTHEST


def bounded(contents: Contents) -> Contents:
    most = _LOOSEST**2
    return contents._replace(
        steps=contents.steps and _bounded_steps(contents.steps),
        observations=tuple(
            one._replace(whitener=_shortened(one.whitener, 1 / _TIGHTEST)) for one in contents.observations
        ),
        slacks=tuple(one._replace(shift=min(one.shift, most), turn=min(one.turn, most)) for one in contents.slacks),
        settings=contents.settings and _bounded_settings(contents.settings),
    )


def _bounded_steps(steps: Steps) -> Steps:
    """One that is too long is taken as unknown motion."""
    roots, motions = _shortened(steps.roots, _LOOSEST), steps.motions
    if (is_far := np.abs(motions[:, :3]).max(axis=1) >= _FARTHEST).any():
        roots = np.where(is_far[:, None, None], _LOOSEST * np.eye(roots.shape[1]), roots)
        motions = np.where(is_far[:, None], IDENTITY, motions)
    return steps._replace(motions=motions, roots=roots)


def _bounded_settings(settings: Settings) -> Settings:
    return settings._replace(
        noise={name: one._replace(scales=one.scales.clip(*_SCALES)) for name, one in settings.noise.items()}
    )


def _shortened(rows: Array, longest: float) -> Array:
    if np.abs(rows).max() <= longest:
        return rows
    return rows * longest / np.maximum(np.abs(rows).max(axis=-1, keepdims=True), longest)
