"""Hypothesis strategies that reach the hard places: 0, pi, gimbal lock and a negative scalar part."""

import numpy as np
from hypothesis import strategies as st

ANGLES = st.one_of(
    st.floats(-np.pi, np.pi), st.sampled_from([0.0, 1e-12, 1e-8, 1e-3, np.pi - 1e-7, np.pi, -np.pi, np.pi / 2])
)


def vectors(size, reach=5.0):
    return st.lists(st.floats(-reach, reach), min_size=size, max_size=size).map(np.array)


@st.composite
def tangents(draw, group, angles=ANGLES):
    turns = 1 if group.space_dim == 2 else 3
    axis = draw(vectors(turns, 1.0).filter(lambda v: np.linalg.norm(v) > 0.1))
    return np.append(draw(vectors(group.dof - turns)), draw(angles) * axis / np.linalg.norm(axis))


def elements(group, angles=ANGLES):
    return tangents(group, angles).map(group.exp)


@st.composite
def yprs(draw):
    pitch = st.one_of(st.floats(-1.5, 1.5), st.sampled_from([np.pi / 2, -np.pi / 2]))
    return np.array([*draw(vectors(3)), draw(ANGLES), draw(pitch), draw(ANGLES)])


@st.composite
def quats(draw):
    """Of either sign, and not of unit length."""
    from se3_manifold import SE3

    values = SE3.from_ypr(draw(yprs())).as_quat_wxyz()
    values[3:] *= draw(st.sampled_from([1.0, -1.0, 1.3, -0.7]))
    return values
