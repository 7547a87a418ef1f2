"""WGS 84 to a local east-north-up frame."""

import math

import numpy as np

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.geometry.arrays import Array

_RADIUS, _FLATTENING = 6378137.0, 1 / 298.257223563  # Of the WGS 84 ellipsoid. The radius is in metres.
_ECCENTRICITY2 = _FLATTENING * (2 - _FLATTENING)


def _earth_centred(latitude_deg: float, longitude_deg: float, altitude: float) -> tuple[Array, Array]:
    """The point, and the east, north and up directions there as rows."""
    sin_lat, cos_lat = math.sin(math.radians(latitude_deg)), math.cos(math.radians(latitude_deg))
    sin_lon, cos_lon = math.sin(math.radians(longitude_deg)), math.cos(math.radians(longitude_deg))
    axes = np.array([
        [-sin_lon, cos_lon, 0.0],
        [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
    ])  # fmt: skip
    normal = _RADIUS / math.sqrt(1 - _ECCENTRICITY2 * sin_lat**2)
    return (normal + altitude) * axes[2] - [0.0, 0.0, _ECCENTRICITY2 * normal * sin_lat], axes


def east_north_up(datum: DatumConfig, latitude_deg: float, longitude_deg: float, altitude: float) -> Array:
    origin, axes = _earth_centred(datum.latitude, datum.longitude, datum.altitude)
    return axes @ (_earth_centred(latitude_deg, longitude_deg, altitude)[0] - origin)
