"""From a scan matcher's keyframe indices and ICP result to a loop-closure message. It prints the message."""

from typing import Any

import numpy as np

from se3_manifold import SE3, loop_closure_message

POINT_STDDEV = 0.02


def closure(keyframe_stamps: list[Any], old: int, new: int, old_T_new: np.ndarray, matched: np.ndarray) -> Any:
    """`old_T_new` is ICP's 4x4 result, which moves the new scan onto the old. `matched` are the new scan's inliers."""
    pose = SE3.from_matrix(old_T_new)
    jacobians = pose.act_jacobians(matched)[0].reshape(-1, 6)
    # ICP's own covariance takes every point as independent, and is too small. `auto` corrects that from the data.
    covariance = POINT_STDDEV**2 * np.linalg.inv(jacobians.T @ jacobians)
    return loop_closure_message(keyframe_stamps[old], keyframe_stamps[new], pose, covariance, frame='lidar')


if __name__ == '__main__':
    # In nanoseconds. Each scan's header.stamp does as well.
    stamps = [1_712_345_678_250_000_000 + keyframe * 500_000_000 for keyframe in range(100)]
    icp_result = SE3.from_ypr([0.4, -0.1, 0.0, 0.05, 0.0, 0.0]).as_matrix()
    scan = np.random.default_rng(0).uniform(-10, 10, (50, 3))
    print(closure(stamps, 3, 97, icp_result, scan))  # In a node: publisher.publish(...), on the topic loop_closure.
