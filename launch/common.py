"""What the launch files share, so that each can be included in a robot's own launch file."""

import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, EmitEvent, IncludeLaunchDescription, OpaqueFunction, TimerAction
from launch.conditions import evaluate_condition_expression
from launch.events import matches_action
from launch.events.process import ShutdownProcess
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import Parameter

from se3_manifold.errors import InputError

_HERE = Path(__file__).resolve().parent
_CONFIG = _HERE.parent / 'config'
_WRONG_CONFIGURATION = 2  # A node's exit status. Starting it again would only fail again.
_RESPAWN_DELAY = 2.0  # Seconds, as in Nav2, so that a node that keeps crashing does not take a whole core.
_TF_IN_NAMESPACE = [('/tf', 'tf'), ('/tf_static', 'tf_static'), ('/initialpose', 'initialpose')]


def arguments(name: str, use_sim_time: str = '') -> list[DeclareLaunchArgument]:
    """Those that `node` reads."""
    return [
        DeclareLaunchArgument('config', default_value=str(_CONFIG / f'{name}.yaml'), description='A parameter file'),
        DeclareLaunchArgument('namespace', default_value='', description='Of the node, its topics and its /tf'),
        DeclareLaunchArgument(
            'use_sim_time', default_value=use_sim_time, description='Follow /clock. If empty, the parameters decide'
        ),
        DeclareLaunchArgument('use_respawn', default_value='false', description='Start the node again if it dies'),
    ]


def description(declared: list[DeclareLaunchArgument], actions: Callable[[LaunchContext], list]) -> LaunchDescription:
    """Runs `actions(context)`, and then leaves the declared arguments as the parent launch file had them."""
    snapshots = _configurations_before_the_include()

    def remember(context: LaunchContext) -> None:
        if not snapshots:
            snapshots.append(dict(context.launch_configurations))

    def restore(context: LaunchContext) -> None:
        before = snapshots.pop()
        for name in (argument.name for argument in declared):
            context.launch_configurations.pop(name)
            if name in before:
                context.launch_configurations[name] = before[name]

    first, main, last = (OpaqueFunction(function=function) for function in (remember, actions, restore))
    return LaunchDescription([first, *declared, main, last])


def _configurations_before_the_include() -> list[dict[str, Any]]:
    """One copy, or none if no include is loading one of our files.

    An include writes its arguments over the parent's own before our first action runs, so a GroupAction here would
    come too late. It loads the file before that, but launch passes no context to it: only the call stack has one.
    """
    for frame, _ in traceback.walk_stack(None):
        include, context = frame.f_locals.get('self'), frame.f_locals.get('context')
        if isinstance(include, IncludeLaunchDescription) and isinstance(context, LaunchContext):
            is_ours = Path(include.launch_description_source.location).resolve().parent == _HERE
            return [dict(context.launch_configurations)] if is_ours else []
    return []


def node(
    context: LaunchContext,
    name: str,
    remappings: list,
    companions: Sequence[Any] = (),
    files: Sequence[Path] = (),
    parameters: Sequence[Parameter] = (),
) -> Node:
    """When it ends for good, its companions are stopped. A launch that holds nothing else then ends by itself.

    `files` are further parameter files, which override `config`, and `parameters` override them all.
    """
    words = [word for path in (_config(context, name), *files) for word in ('--params-file', str(path))]
    respawns = _is_true(context, 'use_respawn')

    def on_exit(event: Any, context: LaunchContext) -> list[EmitEvent]:
        if context.is_shutdown or (respawns and event.returncode != _WRONG_CONFIGURATION):
            return []
        for companion in companions:
            if isinstance(companion, TimerAction):
                companion.cancel()
        ended = [event.action, *companions] if respawns else companions  # Stopping the node calls its respawn off.
        return [EmitEvent(event=ShutdownProcess(process_matcher=matches_action(action))) for action in ended]

    return Node(
        package='se3_manifold',
        executable=f'{name}_node',
        name=name,
        namespace=LaunchConfiguration('namespace'),
        # As an argument, since launch would skip a missing file with a mere warning.
        arguments=['--ros-args', *words],
        parameters=[*_sim_time(context), *parameters],
        remappings=remappings,
        output='screen',
        respawn=respawns,
        respawn_delay=_RESPAWN_DELAY,
        on_exit=on_exit,
    )


def pose_graph_arguments(use_sim_time: str = '') -> list[DeclareLaunchArgument]:
    rviz = DeclareLaunchArgument('rviz', default_value='false', description='Also start RViz')
    landmarks = DeclareLaunchArgument('landmarks', default_value='', description='A landmarks.yaml to localise by')
    base_station = DeclareLaunchArgument(
        'base_station', default_value='', description='Only watch a fleet. If empty, the parameters decide'
    )
    return [*arguments('pose_graph', use_sim_time), rviz, landmarks, base_station]


def pose_graph(context: LaunchContext, companions: Sequence[Any] = ()) -> list[Node]:
    """The node, and RViz if it is asked for."""
    viewers = [_rviz(context)] if _is_true(context, 'rviz') else []
    landmarks = LaunchConfiguration('landmarks').perform(context)
    files = [Path(landmarks).expanduser()] if landmarks else []
    role = _switch(context, 'base_station', 'fleet.base_station')
    return [node(context, 'pose_graph', _TF_IN_NAMESPACE, [*viewers, *companions], files, role), *viewers]


def _rviz(context: LaunchContext) -> Node:
    """On the node's clock. It cannot be given the node's file, which may hold lists that only our reader takes."""
    is_simulated = _in_file(context, any_namespace=True).get('use_sim_time') is True
    follows_clock = ['--ros-args', '-p', 'use_sim_time:=true'] if is_simulated else []
    view = 'fleet.rviz' if _is_base_station(context) else 'pose_graph.rviz'
    return Node(
        package='rviz2',
        executable='rviz2',
        namespace=LaunchConfiguration('namespace'),
        arguments=['-d', str(_CONFIG / view), *follows_clock],
        parameters=_sim_time(context),
        remappings=_TF_IN_NAMESPACE,
    )


def _in_file(context: LaunchContext, any_namespace: bool = False) -> dict[str, Any]:
    """The values that `config` gives the node."""
    from se3_manifold.io.parameters import Parameters

    in_file, parts = Parameters(), [LaunchConfiguration('namespace').perform(context).strip('/'), 'pose_graph']
    with suppress(InputError):  # The node reports it.
        in_file.read(_config(context, 'pose_graph'), '/' + '/'.join(filter(None, parts)), any_namespace)
    return in_file.values


def _is_base_station(context: LaunchContext) -> bool:
    if LaunchConfiguration('base_station').perform(context):
        return _is_true(context, 'base_station')
    return _in_file(context).get('fleet.base_station') is True


def _is_true(context: LaunchContext, argument: str) -> bool:
    return evaluate_condition_expression(context, [LaunchConfiguration(argument)])


def _config(context: LaunchContext, name: str) -> Path:
    return Path(LaunchConfiguration('config').perform(context) or _CONFIG / f'{name}.yaml').expanduser()


def _sim_time(context: LaunchContext) -> list[Parameter]:
    return _switch(context, 'use_sim_time', 'use_sim_time')


def _switch(context: LaunchContext, argument: str, parameter: str) -> list[Parameter]:
    """A Parameter becomes a `-p` after those of a parent's SetParameter, and so wins over them and the files."""
    if not LaunchConfiguration(argument).perform(context):
        return []
    return [Parameter(parameter, _is_true(context, argument), value_type=bool)]
