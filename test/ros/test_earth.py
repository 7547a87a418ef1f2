"""`fromLL`, `toLL` and `gps/fused` of the real node over DDS, against pymap3d."""

import math
import os
import sys

import numpy as np
import pytest

pytest.importorskip('rclpy')
if os.getenv('ROS_DISTRO'):  # A sourced ROS may lack the types. With the wheels, `make env` has generated them.
    pytest.importorskip('robot_localization.srv')

import pymap3d
from geographic_msgs.msg import GeoPoint
from geometry_msgs.msg import Point
from nav_msgs.msg import Odometry
from robot_localization.srv import FromLL, ToLL
from sensor_msgs.msg import NavSatFix

from dds import serialized, stamp_of, until
from se3_manifold.fusion.readings import Reading
from se3_manifold.fusion.roles import NAV_SAT_FIX_MSG, ODOMETRY_MSG
from support import ODOM, diagonal, event, parameter_file

SOURCES = {'odom': ODOM, 'fix': {'role': 'gnss', 'covariance': 'message'}}
ANDES, FIJI = (-16.5, -68.15, 3000.0), (-16.8, 179.999, 40.0)
WAYPOINTS = [(240.0, -320.0), (-3000.0, 4000.0), (12_000.0, 16_000.0)]  # Metres east and north.


class Rover:
    """A standing robot's drivers, and a client of its services."""

    def __init__(self, network, **parameters):
        self.network, self.program = network, network.start({'sources': SOURCES, **parameters})
        self.clients = {FromLL: 'fromLL', ToLL: 'toLL'}
        self.clients = {kind: network.node.create_client(kind, name) for kind, name in self.clients.items()}
        assert all(client.wait_for_service(20) for client in self.clients.values())
        self.on_earth, self.fused = network.listen(NavSatFix, 'gps/fused'), network.listen(Odometry, 'odometry/fused')
        self._odom, self._fix = network.publisher(ODOMETRY_MSG, 'odom'), network.publisher(NAV_SAT_FIX_MSG, 'fix')
        self._seconds = 0

    def step(self, fix=None):
        """A tenth of a second goes by."""
        self._seconds += 0.1
        reading = event('odom', self._seconds, child='base_link', twist=1e-4).reading
        self._odom.publish(serialized(ODOMETRY_MSG, reading))
        until(lambda: self.fused and stamp_of(self.fused[-1]) == reading.stamp)
        if fix:
            claim = diagonal([0.04, 0.25, 1.0, 0, 0, 0])
            self._fix.publish(serialized(NAV_SAT_FIX_MSG, Reading(reading.stamp, '', '', (*fix, 0), claim, claim)))

    def localise(self, fix):
        heard = len(self.on_earth)
        self.step(fix)
        until(lambda: self.step() or len(self.on_earth) > heard)
        return self.on_earth[-1]

    def ask_point(self, latitude, longitude, altitude=0.0):
        place = GeoPoint(latitude=float(latitude), longitude=float(longitude), altitude=float(altitude))
        return self.clients[FromLL].call_async(FromLL.Request(ll_point=place))

    def from_ll(self, *place):
        return point_in(self.ask_point(*place))

    def to_ll(self, x, y, z):
        call = self.clients[ToLL].call_async(ToLL.Request(map_point=Point(x=float(x), y=float(y), z=float(z))))
        until(call.done)
        return place_in(call.result().ll_point)


def point_in(call):
    until(call.done)
    point = call.result().map_point
    return np.array([point.x, point.y, point.z])


def place_in(message):
    return message.latitude, message.longitude, message.altitude


def on_ground(east, north, datum, altitude=None):
    """A place near that offset, and where exactly it is from the datum."""
    place = (*pymap3d.enu2geodetic(east, north, 0, *datum)[:2], datum[2] if altitude is None else altitude)
    return place, np.array(pymap3d.geodetic2enu(*place, *datum))


def apart(one, other):
    return np.linalg.norm(pymap3d.geodetic2enu(*one, *other))


def test_calls_wait_for_the_datum_of_each_map_and_are_then_right(network):
    rover = Rover(network)
    place, point = on_ground(*WAYPOINTS[0], ANDES)
    early = [rover.ask_point(*place[:2]) for _ in range(30)]
    until(lambda: rover.step() or 'no datum yet' in rover.program.log)
    assert not any(call.done() for call in early)
    assert not rover.on_earth

    assert apart(place_in(rover.localise(ANDES)), ANDES) < 1e-3
    np.testing.assert_allclose([point_in(call) for call in early], [point] * 30, atol=1e-3)
    for offset in WAYPOINTS:
        place, point = on_ground(*offset, ANDES)
        for altitude in (0.0, math.nan, ANDES[2]):
            np.testing.assert_allclose(rover.from_ll(*place[:2], altitude), point, atol=1e-3)
        assert apart(rover.to_ll(*point), place) < 1e-3
        place, point = on_ground(*offset, ANDES, altitude=3500.0)
        np.testing.assert_allclose(rover.from_ll(*place), point, atol=1e-3)

    swapped, unfilled = (ANDES[1], ANDES[0]), (0, 0)
    for wrong in ((math.nan, ANDES[1]), (ANDES[0], math.inf), (91, 0), (*ANDES[:2], 1e300), swapped, unfilled):
        x, y, _ = rover.from_ll(*wrong)
        assert math.isnan(x)
        assert y == -math.inf  # Below any costmap's origin.
    for wrong in ((math.nan, 0, 0), (0, -math.inf, 0), (1e300, 0, 0)):
        assert np.isnan(rover.to_ll(*wrong)).all()
    until(lambda: 'is no place within 500 km' in rover.program.log)

    assert network.call('/pose_graph/reset').success
    rover.step()
    place, point = on_ground(*WAYPOINTS[0], FIJI)  # It lies across the date line.
    call, heard = rover.ask_point(*place[:2]), len(rover.on_earth)
    for _ in range(20):
        rover.step()
    assert (call.done(), len(rover.on_earth)) == (False, heard)
    rover.localise(FIJI)
    np.testing.assert_allclose(point_in(call), point, atol=1e-3)
    assert apart(rover.to_ll(*point), place) < 1e-3
    assert rover.program.interrupt() == 0
    assert 'Traceback' not in rover.program.log


@pytest.mark.parametrize(('planar', 'datum'), [(True, ANDES), (False, (*ANDES[:2], 0.0))])
def test_under_a_turned_datum_a_waypoint_is_where_the_robot_will_be_on_reaching_it(network, planar, datum):
    """The second datum was given without its altitude."""
    keys = dict(zip(('latitude', 'longitude', 'altitude', 'yaw'), (*datum, 0.7), strict=True))
    rover = Rover(network, two_d_mode=planar, datum=keys)
    rover.step()
    assert not rover.on_earth
    place, (east, north, up) = on_ground(*WAYPOINTS[1], datum, ANDES[2])
    point = [east * np.cos(0.7) + north * np.sin(0.7), north * np.cos(0.7) - east * np.sin(0.7), 0 if planar else up]

    fix = rover.localise(place)
    position = rover.fused[-1].pose.pose.position
    np.testing.assert_allclose([position.x, position.y, position.z], point, atol=5e-3)
    np.testing.assert_allclose(rover.from_ll(*place[:2]), point, atol=5e-3)
    assert apart(rover.to_ll(*point), place) < 1e-3
    assert apart(place_in(fix), place) < 5e-3
    assert (fix.header.frame_id, fix.status.status, fix.position_covariance_type) == ('base_link', 0, 3)
    expected = np.diag([0.04, 0.25, 1e6 if planar else 1.0])
    np.testing.assert_allclose(fix.position_covariance.reshape(3, 3), expected, atol=0.01)


def test_without_the_types_the_log_says_so_once(network):
    config = parameter_file(network.folder / 'c.yaml', sources=SOURCES)
    entry = 'from se3_manifold.ros.main import pose_graph_node; sys.exit(pose_graph_node())'
    hidden = 'import sys; sys.modules["robot_localization"] = None'
    node = network.run(sys.executable, '-c', f'{hidden}; {entry}', '--ros-args', '--params-file', config)
    until(lambda: 'install robot_localization' in node.log)
    assert node.interrupt() == 0
    assert node.log.count('fromLL') == 1
