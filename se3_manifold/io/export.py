"""The engine's graph as a plain pose graph."""

from pathlib import Path

import numpy as np

from se3_manifold.errors import InputError
from se3_manifold.fusion.config import FusionConfig, SourceConfig
from se3_manifold.fusion.links import between_bases
from se3_manifold.fusion.model import Model
from se3_manifold.fusion.records import MAP, Key
from se3_manifold.geometry import pose_ops
from se3_manifold.geometry.arrays import Array, symmetric
from se3_manifold.geometry.poses import SE2, SE3
from se3_manifold.io import graph_file
from se3_manifold.io.state import Store, read_state


def graph_of(model: Model, held: bool) -> graph_file.GraphFile:
    """Knots in time order, then landmarks. Mounts are folded into the edges, and outliers left out."""
    keys: list[Key] = [*model.stamps, *(key for key in model.vertices if str(key).startswith('landmark:'))]
    index = {MAP: graph_file.MAP, **{key: at for at, key in enumerate(keys)}}
    poses = model.solver.poses([model.vertices[key].variable for key in [*keys, MAP]])
    every = {serial: factor for key in keys for serial, factor in model.vertices[key].factors.items()}
    factors = [
        every[serial]
        for serial in sorted(every)
        if every[serial].first != every[serial].second and model.weight(every[serial]) > 0
    ]
    _, measured, information, weights = model.solver.get_factors([factor.handle for factor in factors])
    information *= weights[:, None, None]
    ends = np.array([(index[factor.first], index[factor.second]) for factor in factors], int).reshape(-1, 2)
    for row, factor in enumerate(factors):
        if factor.first_mount or factor.second_mount or factor.second == MAP:
            relation = between_bases(model, factor, information[row], pose_ops.between(*poses[ends[row]]), {})
            if factor.second == MAP:
                relation, ends[row] = relation.reversed(), ends[row, ::-1].copy()
            measured[row], information[row] = relation.as_factor(pose_ops.between(*poses[ends[row]]))

    def on_group(rows: Array) -> SE2 | SE3:
        return SE3._of(rows) if model.dof == 6 else SE2.from_xy_yaw(SE3._of(rows).as_ypr()[:, [0, 1, 3]])

    fixed = np.arange(int(held and bool(keys)))
    return graph_file.GraphFile(
        np.arange(len(keys)),
        on_group(poses[:-1]),
        fixed,
        ends[:, 0],
        ends[:, 1],
        on_group(measured),
        symmetric(information),
    )


def read_state_graph(path: str | Path) -> graph_file.GraphFile:
    saved = read_state(path)
    if saved is None:
        raise InputError(f'{path}: the state file holds no map yet.')
    config = FusionConfig(two_d_mode=saved.notes['two_d_mode'], sources={'': SourceConfig('odometry')})
    store = Store(config.two_d_mode)
    model = Model(config, store, {}, [])
    model.restore(saved)
    store.close()
    return graph_of(model, held=not saved.notes['graph']['gauge']['free'])
