"""Pose algebra with uncertainty, and a pose-graph solver. Importing it needs no ROS."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from se3_manifold.errors import GraphWarning, InputError
    from se3_manifold.geometry.poses import SE2, SE3
    from se3_manifold.geometry.propagation import unscented_transform
    from se3_manifold.geometry.rotations import SO2, SO3
    from se3_manifold.geometry.uncertain import UncertainPoint, UncertainPose
    from se3_manifold.graph.pose_graph import PoseGraph, Solution
    from se3_manifold.io.closure import loop_closure_message
    from se3_manifold.io.graph_file import GraphFile
    from se3_manifold.io.graph_reader import read_graph

__version__ = '1.0.0'
__all__ = [
    'SE2',
    'SE3',
    'SO2',
    'SO3',
    'GraphFile',
    'GraphWarning',
    'InputError',
    'PoseGraph',
    'Solution',
    'UncertainPoint',
    'UncertainPose',
    'loop_closure_message',
    'read_graph',
    'unscented_transform',
]

# Imported on first use, so that the programs can limit NumPy's threads before it loads.
_HOMES = {
    'errors': 'GraphWarning InputError',
    'geometry.poses': 'SE2 SE3',
    'geometry.propagation': 'unscented_transform',
    'geometry.rotations': 'SO2 SO3',
    'geometry.uncertain': 'UncertainPoint UncertainPose',
    'graph.pose_graph': 'PoseGraph Solution',
    'io.closure': 'loop_closure_message',
    'io.graph_file': 'GraphFile',
    'io.graph_reader': 'read_graph',
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names.split():
                return globals().setdefault(name, getattr(import_module(f'{__name__}.{module}'), name))
        raise AttributeError(f'module {__name__!r} has no attribute {name!r}')

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
