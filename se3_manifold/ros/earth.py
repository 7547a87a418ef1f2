"""The map on the Earth: `gps/fused`, `fromLL` and `toLL`."""

import math
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.qos import QoSProfile
from sensor_msgs.msg import NavSatFix, NavSatStatus

from se3_manifold.fusion.config import DatumConfig
from se3_manifold.fusion.covariances import UNKNOWN_POSITION
from se3_manifold.fusion.front.frontend import Frontend
from se3_manifold.fusion.geodesy import GeoPoint, level_place_of, map_to_local_axes, place_of, point_of
from se3_manifold.fusion.readings import Estimate
from se3_manifold.fusion.status import INFO, WARNING
from se3_manifold.geometry.arrays import Array, sandwich
from se3_manifold.io.messages import set_stamp

_DEPTH = 100  # Messages: half a second at 200 Hz, for a subscriber that is held up.
_MOST_WAITING = 1000  # Calls of each service that may wait for a datum: a long route, sent all at once.
# Metres from the datum. No robot drives so far on one flat map, but a latitude and longitude that were swapped or
# left at zero lie further off.
_REACH = 500e3
# Metres. Ground that is this far above or below the datum moves a waypoint by 1.6 cm for each kilometre of distance.
_SAME_LEVEL = 100.0
# A response cannot say that it failed. NaN alone will not do: Nav2's costmap casts it to cell 0, and plans to that
# corner. It does refuse a coordinate that lies below its origin.
_NO_POINT = (math.nan, -math.inf, math.nan)
_NO_PLACE = GeoPoint(math.nan, math.nan, math.nan)


class _Gated(ReentrantCallbackGroup):
    """While it is shut, the executor leaves its calls in the middleware's queue, where they cost nothing."""

    def __init__(self, is_open: Callable[[], bool]) -> None:
        super().__init__()
        self._is_open = is_open

    def can_execute(self, entity: Any) -> bool:
        return self._is_open()


class Earth:
    """While there is no datum, nothing is published, and calls wait for their answer, as Nav2's follower does."""

    def __init__(self, node: Node, front: Frontend) -> None:
        self._node, self._front, self._planar = node, front, front.config.two_d_mode
        self._publisher = node.create_publisher(NavSatFix, 'gps/fused', _DEPTH)
        self._fix = NavSatFix(position_covariance_type=NavSatFix.COVARIANCE_TYPE_KNOWN)
        self._fix.header.frame_id = front.config.base_frame
        self._fix.status.status, self._fix.status.service = NavSatStatus.STATUS_FIX, NavSatStatus.SERVICE_GPS
        self._robot: tuple[DatumConfig, Array] | None = None  # Its latest position, and the datum that this is under.
        self._has_told_of_wait = False
        self._has_services = self._offer_services()
        self.tick()

    def publish(self, estimate: Estimate) -> None:
        if (datum := self._front.datum) is None or not estimate.localised:
            return
        self._robot = datum, estimate.pose[:3]
        if not self._publisher.get_subscription_count():
            return
        fix, place = self._fix, self._place_of(datum, estimate.pose[:3])
        covariance = sandwich(map_to_local_axes(datum, place), estimate.covariance.reshape(6, 6)[:3, :3])
        if self._planar:  # The altitude is only the datum's.
            covariance[2, 2] = UNKNOWN_POSITION
        set_stamp(fix.header.stamp, estimate.stamp)
        fix.latitude, fix.longitude, fix.altitude = map(float, place)
        fix.position_covariance[:] = covariance.ravel()
        self._publisher.publish(fix)

    def tick(self) -> None:
        front = self._front
        must_wait = self._has_services and front.config.awaits_datum and front.datum is None
        if must_wait and not self._has_told_of_wait:
            text = 'there is no datum yet, so calls of fromLL and toLL wait for the first fix.'
            front.notices.note('fromLL', 'no_datum', INFO, text)
        self._has_told_of_wait = must_wait

    def _offer_services(self) -> bool:
        """False if their types are not installed."""
        try:
            types = import_module('robot_localization.srv')
        except ImportError:
            text = 'it and toLL are not offered. For GPS waypoints, install robot_localization, which has their types.'
            if self._front.datum or self._front.config.awaits_datum:
                self._front.notices.note('fromLL', 'no_types', INFO, text)
            return False
        group, qos = _Gated(lambda: self._front.datum is not None), QoSProfile(depth=_MOST_WAITING)
        self._node.create_service(types.FromLL, 'fromLL', self._from_ll, qos_profile=qos, callback_group=group)
        self._node.create_service(types.ToLL, 'toLL', self._to_ll, qos_profile=qos, callback_group=group)
        return True

    def _from_ll(self, request: Any, response: Any) -> Any:
        asked, answer = request.ll_point, response.map_point
        place = GeoPoint(asked.latitude, asked.longitude, asked.altitude)
        if (point := self._point_of(place)) is None:
            self._note_refusal('fromLL', 'latitude {:g}, longitude {:g}, altitude {:g}'.format(*place))
        answer.x, answer.y, answer.z = _NO_POINT if point is None else point.tolist()
        return response

    def _to_ll(self, request: Any, response: Any) -> Any:
        asked, answer, datum, place = request.map_point, response.ll_point, self._front.datum, _NO_PLACE
        if datum and math.hypot(asked.x, asked.y, asked.z) <= _REACH:
            place = self._place_of(datum, np.array([asked.x, asked.y, asked.z]))
        else:
            self._note_refusal('toLL', f'x {asked.x:g}, y {asked.y:g}, z {asked.z:g}')
        answer.latitude, answer.longitude, answer.altitude = map(float, place)
        return response

    def _note_refusal(self, service: str, what: str) -> None:
        text = f'{what} is no place within {_REACH / 1000:g} km of the datum, so the answer is not a number.'
        self._front.notices.note(service, 'no_place', WARNING, text)

    def _point_of(self, place: GeoPoint) -> Array | None:
        if (datum := self._front.datum) is None:
            return None
        if place.altitude == 0 or math.isnan(place.altitude):
            place = place._replace(altitude=self._ground_altitude(datum))
        if not (abs(place.latitude) <= 90 and abs(place.longitude) <= 360):
            return None
        if abs(place.altitude - datum.altitude) > _REACH or np.linalg.norm(point := point_of(datum, place)) > _REACH:
            return None
        return np.array([*point[:2], 0.0]) if self._planar else point

    def _place_of(self, datum: DatumConfig, point: Array) -> GeoPoint:
        return level_place_of(datum, *point[:2].tolist()) if self._planar else place_of(datum, point)

    def _ground_altitude(self, datum: DatumConfig) -> float:
        """The datum's, so that a waypoint always gets the same answer, unless the robot is on quite another level."""
        if self._robot is None or self._robot[0] != datum:
            return datum.altitude
        altitude = self._place_of(*self._robot).altitude
        return altitude if abs(altitude - datum.altitude) > _SAME_LEVEL else datum.altitude
