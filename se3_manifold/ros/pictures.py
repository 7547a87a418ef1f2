"""`path` and `graph`, serialised without a Python loop over the poses.

rclpy serialises a message with placeholder elements, and NumPy puts the real ones in their place.
Every element is a whole number of 8-byte words long, so what follows stays aligned.
"""

import struct

import numpy as np
from geometry_msgs.msg import Point, PoseStamped
from nav_msgs.msg import Path
from rclpy.serialization import serialize_message
from visualization_msgs.msg import Marker, MarkerArray

from se3_manifold.fusion.readings import SECOND
from se3_manifold.fusion.views import View
from se3_manifold.io.messages import set_stamp

_MARK = -1.2345678912345e300
_COLOURS = {'trajectory': (0.16, 0.47, 0.84), 'kept': (0.1, 0.69, 0.48), 'rejected': (0.89, 0.29, 0.28)}


def path_message(view: View, frame: str) -> Path | bytes:
    path = Path()
    path.header.frame_id = frame
    set_stamp(path.header.stamp, int(view.stamps[-1]))
    path.poses = [PoseStamped() for _ in view.stamps[:2]]
    for stamped, stamp, pose in zip(path.poses, view.stamps.tolist(), view.poses.tolist(), strict=False):
        stamped.header.frame_id = frame
        set_stamp(stamped.header.stamp, stamp)
        position, q = stamped.pose.position, stamped.pose.orientation
        position.x, position.y, position.z, q.x, q.y, q.z, q.w = pose
    if len(view.stamps) <= 2:
        return path
    data = bytearray(serialize_message(path))
    header = 12 + len(frame.encode()) + 1
    size = -(-header // 8) * 8 + 56
    rest = np.tile(np.frombuffer(data[-size:], np.uint8), (len(view.stamps) - 2, 1))
    rest[:, :8] = np.column_stack(np.divmod(view.stamps[2:], SECOND)).astype('=u4').view(np.uint8)
    rest[:, -56:] = np.ascontiguousarray(view.poses[2:]).view(np.uint8)
    struct.pack_into('=I', data, 4 + -(-header // 4) * 4, len(view.stamps))
    return bytes(data) + rest.tobytes()


def graph_message(view: View, frame: str) -> bytes:
    positions = view.poses[:, :3]
    lines = {'trajectory': np.stack([positions[:-1], positions[1:]], 1), 'kept': view.kept, 'rejected': view.rejected}
    markers = [Marker(ns=name, type=Marker.LINE_LIST) for name in lines]
    for marker in markers:
        marker.header.frame_id, marker.scale.x, marker.color.a = frame, 0.04, 1.0
        marker.color.r, marker.color.g, marker.color.b = _COLOURS[marker.ns]
        if len(lines[marker.ns]):
            marker.points = [Point(x=_MARK, y=_MARK, z=_MARK)]
        else:
            marker.action = Marker.DELETE
    pieces = [
        bytearray(piece)
        for piece in serialize_message(MarkerArray(markers=markers)).split(struct.pack('=3d', *[_MARK] * 3))
    ]
    for piece, points in zip(pieces, filter(len, lines.values()), strict=False):
        # Colour, lifetime, `frame_locked` and the count fill 32 bytes, so no padding follows the count.
        struct.pack_into('=I', piece, len(piece) - 4, 2 * len(points))
        piece += np.ascontiguousarray(points).tobytes()
    return b''.join(pieces)
