"""Between WGS 84 and the map, which is an east-north-up frame at the datum, turned by the datum's yaw."""

import math
from typing import NamedTuple

import numpy as np

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.readings import IDENTITY
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array
from se3_manifold.geometry.poses import SE3
from se3_manifold.geometry.rotations import SO3

_RADIUS, _FLATTENING = 6378137.0, 1 / 298.257223563  # Of the WGS 84 ellipsoid. The radius is in metres.
_ECCENTRICITY2 = _FLATTENING * (2 - _FLATTENING)
# Each round gains two digits of latitude near the ground, so these leave far less than a millimetre.
_LATITUDE_ROUNDS = 6
_HEIGHT_ROUNDS = 4  # Each round shrinks the error in height 8,000 times at 100 km from the datum, and more nearer by.


class GeoPoint(NamedTuple):
    """A point on the Earth: degrees north and east, and metres above the ellipsoid."""

    latitude: float
    longitude: float
    altitude: float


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


def _map_axes(datum: DatumConfig) -> Array:
    """The map's axes as rows, in east, north and up at the datum."""
    sin, cos = math.sin(datum.yaw), math.cos(datum.yaw)
    return np.array([[cos, sin, 0.0], [-sin, cos, 0.0], [0.0, 0.0, 1.0]])


def point_of(datum: DatumConfig, place: GeoPoint) -> Array:
    """Its x, y and z in the map."""
    return _map_axes(datum) @ east_north_up(datum, *place)


def place_of(datum: DatumConfig, point: Array) -> GeoPoint:
    """The inverse of `point_of`. The longitude is from -180 to 180."""
    origin, axes = _earth_centred(datum.latitude, datum.longitude, datum.altitude)
    x, y, z = (origin + point @ _map_axes(datum) @ axes).tolist()
    from_axis = math.hypot(x, y)
    latitude = math.atan2(z, from_axis * (1 - _ECCENTRICITY2))
    for _ in range(_LATITUDE_ROUNDS):
        sin = math.sin(latitude)
        latitude = math.atan2(z + _ECCENTRICITY2 * sin * _RADIUS / math.sqrt(1 - _ECCENTRICITY2 * sin**2), from_axis)
    sin, cos = math.sin(latitude), math.cos(latitude)
    altitude = from_axis * cos + z * sin - _RADIUS * math.sqrt(1 - _ECCENTRICITY2 * sin**2)
    return GeoPoint(math.degrees(latitude), math.degrees(math.atan2(y, x)), altitude)


def level_place_of(datum: DatumConfig, x: float, y: float) -> GeoPoint:
    """The place at the datum's altitude that has this x and y. The Earth curves away below the map's plane."""
    z = 0.0
    for _ in range(_HEIGHT_ROUNDS):
        place = place_of(datum, np.array([x, y, z]))
        z -= place.altitude - datum.altitude
    return place._replace(altitude=datum.altitude)


def map_T_other(datum: DatumConfig | None, other: DatumConfig | None, planar: bool) -> Array:
    """The pose of the map at another datum. A map without one is taken to be the same map."""
    if datum is None or other is None or datum == other:
        return IDENTITY
    place = GeoPoint(other.latitude, other.longitude, other.altitude)
    rotation = (_map_axes(other) @ map_to_local_axes(datum, place)).T
    pose = SE3.from_parts(SO3.from_matrix(rotation), point_of(datum, place))._values
    return pose_ops.flatten(pose) if planar else pose


def map_to_local_axes(datum: DatumConfig, place: GeoPoint) -> Array:
    """The rotation that takes a direction in the map to east, north and up at this place."""
    at_datum = _earth_centred(datum.latitude, datum.longitude, datum.altitude)[1]
    return _earth_centred(*place)[1] @ (_map_axes(datum) @ at_datum).T
