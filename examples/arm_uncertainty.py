"""How an arm's end-point uncertainty grows from joint to joint: python examples/arm_uncertainty.py [PICTURE]"""

import sys
from itertools import accumulate
from operator import matmul

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from se3_manifold import SE3, UncertainPose

JOINT_STDDEV = np.radians(1.0)
LINKS = [(1.2, 0.5), (-0.6, 0.45), (-0.7, 0.4), (-0.5, 0.3), (-0.4, 0.2)]  # Joint angle, link length.


def link(angle: float, length: float) -> UncertainPose:
    joint = UncertainPose.from_ypr([0, 0, 0, angle, 0, 0], np.diag([0, 0, 0, JOINT_STDDEV**2, 0, 0]))
    return joint @ SE3.from_ypr([length, 0, 0, 0, 0, 0])


def main(path: str) -> None:
    links = [link(*values) for values in LINKS]
    ends = [pose @ [0.0, 0.0, 0.0] for pose in accumulate(links, matmul)]
    sampled = accumulate((one.sample(400, seed) for seed, one in enumerate(links)), matmul)
    figure = Figure((8, 5), tight_layout=True)
    axes = figure.subplots()
    axes.plot(*np.array([[0, 0], *(end.mean[:2] for end in ends)]).T, 'o-', color='0.3', label='arm')
    for number, (end, poses) in enumerate(zip(ends, sampled, strict=True), 1):
        values, vectors = np.linalg.eigh(end.covariance[:2, :2])
        angle, first = np.degrees(np.arctan2(vectors[1, 0], vectors[0, 0])), number == 1
        axes.plot(*poses.translation[:, :2].T, '.', color='C0', markersize=1.5, label='samples' if first else None)
        axes.add_patch(
            Ellipse(
                end.mean[:2],
                *6 * np.sqrt(values.clip(0)),
                angle=angle,
                fill=False,
                color='C1',
                zorder=3,
                label='3σ' if first else None,
            )
        )
        print(f'link {number}: {1000 * np.sqrt(values[-1]):.1f} mm (1 sigma)')
    axes.set(xlabel='x (m)', ylabel='y (m)', aspect='equal', title='One degree of noise in each joint')
    axes.legend()
    figure.savefig(path)


if __name__ == '__main__':
    main(sys.argv[1] if len(sys.argv) > 1 else 'arm_uncertainty.png')
