"""`landmarks.yaml`: the mapped landmarks as a parameter file, which is all that a robot needs to localise by them."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from se3_manifold.fusion.back.queries import LandmarkMap
from se3_manifold.fusion.exchange import Surveyed
from se3_manifold.fusion.status import rounded
from se3_manifold.geometry.poses import SE3
from se3_manifold.io.config_text import comment, scalar, section
from se3_manifold.io.text import replacing

FILE_NAME = 'landmarks.yaml'
_HEADING = 'The landmarks as mapped in'
_DECIMALS, _DIGITS = 5, 3  # Of a pose, which is then good to a hundredth of a millimetre, and of a standard deviation.
_UNKNOWN_STDDEV = 1000.0  # The parameter takes an axis with so large a standard deviation as not known.


def write_landmarks(path: Path, mapped: LandmarkMap, origin: str) -> None:
    """`origin` names the state file or the bag that the map is of."""
    lines = _heading(origin)
    if not mapped.is_localised:
        lines += comment('The robot was never localised, so what it saw has no place in the map, and is left out.')
    if mapped.twins:
        lines += comment(f'These are seen in more than one place, and are left out: {", ".join(mapped.twins)}.')
    lines += ['/**:', '  ros__parameters:']
    if mapped.datum:
        lines += section({'datum': asdict(mapped.datum)}, {}, 2)
    lines.append('    landmarks:' if mapped.landmarks else '    landmarks: {}')
    for name, landmark in sorted(mapped.landmarks.items()):
        entry = ', '.join(f'{key}: {scalar(values)}' for key, values in _entry(landmark).items())
        lines.append(f'      {scalar(name)}: {{{entry}}}')
    with replacing(path) as out:
        out.write('\n'.join(lines) + '\n')


def path_in(folder: Path, origin: str, replaces_others: bool) -> Path:
    """`landmarks.yaml`, unless that is the user's own file. One of another origin is spared too, if so asked."""
    usual, ours = folder / FILE_NAME, f'# {_HEADING}' if replaces_others else '\n'.join(_heading(origin))
    if usual.is_file():
        with open(usual, 'rb') as former:
            if former.read(len(ours.encode())) != ours.encode():
                return folder / f'{origin}.{FILE_NAME}'
    return usual


def _heading(origin: str) -> list[str]:
    return comment(f'{_HEADING} {origin}. This file is replaced each time, so edit a copy.')


def _entry(landmark: Surveyed) -> dict[str, list[Any]]:
    x, y, z, yaw, pitch, roll = SE3._of(landmark.pose).as_ypr().round(_DECIMALS).tolist()
    stddev = [rounded(value, _DIGITS) for value in np.minimum(np.sqrt(landmark.variances), _UNKNOWN_STDDEV)]
    has_orientation = np.isfinite(landmark.variances[3:]).any()
    return {'xyz': [x, y, z], **({'rpy': [roll, pitch, yaw]} if has_orientation else {}), 'stddev': stddev}
