"""Real programs and a real node to talk to them, on loopback and in a domain of their own."""

import contextlib
import functools
import itertools
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import rclpy
from rcl_interfaces.msg import Parameter as ParameterMessage
from rcl_interfaces.srv import DescribeParameters, GetParameters, ListParameters, SetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.parameter import Parameter
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.serialization import serialize_message
from rclpy.signals import SignalHandlerOptions
from std_srvs.srv import Trigger

from se3_manifold.fusion.roles import IMU_MSG, ODOMETRY_MSG, POSE_WITH_COVARIANCE_MSG, TF_MSG
from se3_manifold.io.bag_writer import message_of
from se3_manifold.ros.inputs import message_class
from support import parameter_file

BEST_EFFORT = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)
KINDS = {'odom': ODOMETRY_MSG, 'loop_closure': POSE_WITH_COVARIANCE_MSG, 'pose': POSE_WITH_COVARIANCE_MSG, 'tf': TF_MSG}
KINDS['imu'] = IMU_MSG
_CASTS = {'double': float, 'double[9]': np.float64, 'double[36]': np.float64, 'int32': int, 'uint32': int}
_DOMAINS = itertools.cycle(range(20, 100))

# A shell's background job ignores SIGINT. `ros2 launch` would inherit that, and could not be stopped.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, lambda *_: None)


def _claim_domain():
    """One that no other test on this machine has, for as long as the socket stays open. Nothing is sent on it."""
    claim = socket.socket(socket.AF_UNIX)
    for domain in _DOMAINS:
        with contextlib.suppress(OSError):
            claim.bind(f'\0se3_manifold domain {domain}')
            return domain, claim


@functools.cache
def _bytecode_folder():
    return tempfile.TemporaryDirectory()


def discovery_profile():
    """Version 3 of Fast DDS renamed its library, this variable and some of the file's words."""
    data, libraries = Path(__file__).parent / 'data', os.getenv('LD_LIBRARY_PATH', '').split(os.pathsep)
    if any(any(Path(folder).glob('libfastdds.so*')) for folder in libraries):
        return {'FASTDDS_DEFAULT_PROFILES_FILE': str(data / 'fast_discovery_3.xml')}
    return {'FASTRTPS_DEFAULT_PROFILES_FILE': str(data / 'fast_discovery.xml')}


def _environment():
    """Where Python may not keep bytecode beside the source, each program would compile the whole package again."""
    if not sys.dont_write_bytecode:
        return None
    return {**os.environ, 'PYTHONDONTWRITEBYTECODE': '', 'PYTHONPYCACHEPREFIX': _bytecode_folder().name}


def _message(name, *values):
    kind = message_class(name)
    fields = zip(kind.get_fields_and_field_types().items(), values, strict=True)
    return kind(**{field: _CASTS[type_](value) if type_ in _CASTS else value for (field, type_), value in fields})


def serialized(kind, reading):
    return serialize_message(message_of(kind, reading, _message))


def stamp_of(message):
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def until(condition, seconds=20, what=''):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f'timed out waiting for {what or condition}'
        time.sleep(0.01)
    return result


def status_of(heard, name):
    found = [status for message in heard for status in message.status if status.name.endswith(f': {name}')]
    return (
        {'level': found[-1].level, 'message': found[-1].message, **{pair.key: pair.value for pair in found[-1].values}}
        if found
        else {}
    )


def await_status(heard, name, **wanted):
    until(lambda: wanted.items() <= status_of(heard, name).items(), what=f'{wanted} for {name}')


class Program:
    def __init__(self, command, folder, lifetime, has_children=False):
        self._has_children = has_children
        self._log = Path(tempfile.mkstemp(dir=folder)[1])
        with open(self._log, 'w') as log:
            self.process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=folder, env=_environment(), start_new_session=has_children
            )
        self._deadline = threading.Timer(lifetime, self.kill)
        self._deadline.daemon = True
        self._deadline.start()

    @property
    def log(self):
        return self._log.read_text()

    def interrupt(self):
        """Twice, as under `ros2 launch`. Returns the exit status."""
        self.process.send_signal(signal.SIGINT)
        time.sleep(0.02)
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(20)

    def kill(self):
        self._deadline.cancel()
        if self._has_children and self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()


class Network:
    def __init__(self, folder, lifetime=150):
        domain, self._claim = _claim_domain()
        os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE='LOCALHOST', ROS_DOMAIN_ID=str(domain), ROS_LOG_DIR=str(folder))
        os.environ.update(discovery_profile())
        if os.environ.get('ROS_DISTRO') == 'humble':
            os.environ['ROS_LOCALHOST_ONLY'] = '1'
        self.folder, self._lifetime, self._programs = Path(folder), lifetime, []
        self._context = rclpy.Context()
        rclpy.init(args=[], context=self._context, signal_handler_options=SignalHandlerOptions.NO)
        self.node = rclpy.create_node('tester', context=self._context, enable_rosout=False)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self._running = True
        self._thread = threading.Thread(target=self._spin, daemon=True)
        self._thread.start()

    def _spin(self):
        while self._running:
            self._executor.spin_once(timeout_sec=0.05)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.ExitStack() as steps:  # All of them run, even if a program hangs.
            steps.callback(self._close)
            for program in self._programs:
                steps.callback(program.kill)
                if program.process.poll() is None:
                    steps.callback(program.interrupt)

    def _close(self):
        self._running = False
        self._thread.join()
        self.node.destroy_node()
        rclpy.try_shutdown(context=self._context)
        self._claim.close()

    def run(self, *command, has_children=False):
        self._programs.append(Program([str(word) for word in command], self.folder, self._lifetime, has_children))
        return self._programs[-1]

    def start(self, parameters=None, *arguments, program='pose_graph_node', key='/**', is_exposed=False):
        """With `is_exposed`, which is only for a network namespace of radio.py, DDS is left as a robot has it."""
        path = parameter_file(self.folder / f'parameters{len(self._programs)}.yaml', key, **(parameters or {}))
        entry = f'import sys; from se3_manifold.ros.main import {program}; sys.exit({program}())'
        ours = ['ROS_AUTOMATIC_DISCOVERY_RANGE', 'ROS_LOCALHOST_ONLY', *discovery_profile()]
        prefix = ['env', *(f'--unset={name}' for name in ours)] if is_exposed else []
        if is_exposed:
            assert {name for _, name in socket.if_nameindex()} == {'lo', 'radio'}
        return self.run(*prefix, sys.executable, '-c', entry, '--ros-args', '--params-file', path, *arguments)

    def listen(self, kind, topic, qos=5000, wait=True):
        heard = []
        self.node.create_subscription(kind, topic, heard.append, qos)
        if wait:
            until(lambda: self.node.count_publishers(topic), what=f'a publisher of {topic}')
        return heard

    def publisher(self, kind, topic, qos=1000, wait=True):
        publisher = self.node.create_publisher(message_class(kind) if isinstance(kind, str) else kind, topic, qos)
        if wait:
            until(publisher.get_subscription_count, what=f'a subscriber to {topic}')
            for subscriber in until(lambda: self._other_subscribers(topic), what=f'the subscriber to {topic} by name'):
                self._await_discovery(subscriber)
        return publisher

    def _other_subscribers(self, topic):
        found = self.node.get_subscriptions_info_by_topic(self.node.resolve_topic_name(topic))
        names = {f'{one.node_namespace.rstrip("/")}/{one.node_name}' for one in found} - {'/tester'}
        return None if any('UNKNOWN' in name for name in names) else names

    def _await_discovery(self, node):
        """Returns once that node knows of all our publishers and subscriptions so far.

        Discovery announces them in order, so a node that answers a newer client has heard of them.
        """
        self._ask(ListParameters, f'{node}/list_parameters')

    def _ask(self, kind, service, **request):
        client = self.node.create_client(kind, service)
        assert client.wait_for_service(20)
        requests = []

        def answer():  # A request, or its answer, is lost if the node does not know the client yet.
            requests.append(client.call_async(kind.Request(**request)))
            return next((one.result() for one in requests if one.done()), None)

        return until(answer, what=f'an answer from {service}')

    def parameters(self, node):
        """The values and the descriptors, by name."""
        names = self._ask(ListParameters, f'{node}/list_parameters').result.names
        values = self._ask(GetParameters, f'{node}/get_parameters', names=names).values
        values = [Parameter.from_parameter_msg(ParameterMessage(value=one)).value for one in values]
        values = [one.tolist() if hasattr(one, 'tolist') else one for one in values]
        descriptors = self._ask(DescribeParameters, f'{node}/describe_parameters', names=names).descriptors
        return dict(zip(names, values, strict=True)), dict(zip(names, descriptors, strict=True))

    def set_parameter(self, node, name, value):
        """As `ros2 param set`. Returns whether the node accepted it."""
        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self._ask(SetParameters, f'{node}/set_parameters', parameters=parameters).results[0].successful

    def send(self, publishers, events, per_second=400):
        """At a steady rate, as a driver would."""
        started = time.monotonic()
        for count, (_, source, reading) in enumerate(events):
            data = serialized(KINDS.get(source, POSE_WITH_COVARIANCE_MSG), reading)
            time.sleep(max(started + count / per_second - time.monotonic(), 0))
            publishers[source].publish(data)

    def request(self, service):
        """Returns the future of its answer."""
        client = self.node.create_client(Trigger, service)
        assert client.wait_for_service(20)
        self._await_discovery(service.rpartition('/')[0])
        return client.call_async(Trigger.Request())

    def call(self, service):
        future = self.request(service)
        until(future.done, what=service)
        return future.result()
