"""Finds the namespace in which a bag's robot lives, so that its topics can be written relative to that."""

import re
from posixpath import commonpath
from typing import NamedTuple

from se3_manifold.fusion.roles import IMU_MSG, TF_MSG
from se3_manifold.io.bags import Bag
from se3_manifold.workbench.survey import KINDS

# No data tell ground truth from a good sensor.
TRUTH_NAME = re.compile(r'truth|(^|[/_])(gt|p3d)($|[/_])', re.IGNORECASE)
_TF_TOPIC = re.compile(r'(.+)/tf(_static)?')
_FEWEST_TOPICS = 2  # The prefix of a single topic, such as /wheel/odom, is usually its driver's and not a robot's.


class Layout(NamedTuple):
    """How a bag's topics divide among robots."""

    namespace: str = ''  # With its leading slash.
    other_robots: tuple[str, ...] = ()
    of_other_robots: frozenset[str] = frozenset()  # Topics.

    def relative(self, topic: str) -> str:
        return topic.removeprefix(f'{self.namespace}/') if self.namespace else topic

    def advice(self, bag: Bag) -> list[str]:
        if not self.namespace:
            return []
        name = self.namespace.lstrip('/')
        start = f'ros2 launch se3_manifold pose_graph.launch.py namespace:={name} config:=FILE'
        if any(tf in bag.topics and self.namespace + tf not in bag.topics for tf in ('/tf', '/tf_static')):
            # The launch file would move /tf into the namespace too.
            start = f'ros2 run se3_manifold pose_graph_node --ros-args -r __ns:={self.namespace} --params-file FILE'
        lines = [
            f'The topics are relative to the namespace {self.namespace}, so this file can serve other robots too.',
            f'Give `calibrate` the flag --namespace {name}.',
            f'To replay it: se3-manifold replay BAG --config FILE --out DIR --namespace {name}',
            f'To start the node: {start}',
        ]
        if self.other_robots:
            lines.append(f'The bag also holds {", ".join(self.other_robots)}, whose data were not examined.')
            robots = ','.join(one.lstrip('/') for one in (self.namespace, *self.other_robots))
            lines.append(f'To replay them as a fleet, give --robots {robots} in place of --namespace.')
        return lines


def layout_of(bag: Bag, namespace: str | None = None) -> Layout:
    """Without a `namespace`, it is that of the first robot."""
    usable = [name for name, topic in bag.topics.items() if topic.kind in KINDS and topic.messages]
    sensors = [
        name for name in usable if bag.topics[name].kind not in (TF_MSG, IMU_MSG) and not TRUTH_NAME.search(name)
    ]
    with_tf = sorted({match[1] for name in usable if (match := _TF_TOPIC.fullmatch(name))})
    robots = [one for one in with_tf if _under(one, sensors) or not sensors] or _alike(sensors)
    if namespace is None:
        holds_most = robots and 2 * sum(len(_under(one, sensors)) for one in robots) >= len(sensors)
        namespace = robots[0] if holds_most else _common_namespace(sensors, list(bag.topics))
    others = tuple(one for one in robots if namespace and not f'{namespace}/'.startswith(f'{one}/'))
    return Layout(namespace, others, frozenset(name for name in usable for one in others if _under(one, [name])))


def _under(namespace: str, topics: list[str]) -> set[str]:
    """Their names, relative to it."""
    return {name.removeprefix(namespace) for name in topics if name.startswith(f'{namespace}/')}


def _alike(topics: list[str]) -> list[str]:
    """The robots of a fleet have the same topics, each under a name of its own."""
    groups = {first: _under(first, topics) for first in sorted({'/' + name.split('/')[1] for name in topics})}
    alike = [one for one, names in groups.items() if len(names) >= _FEWEST_TOPICS]
    alike = [one for one in alike if sum(groups[one] == groups[other] for other in alike) > 1]
    return alike if 2 * sum(len(groups[one]) for one in alike) > len(topics) else []


def _common_namespace(sensors: list[str], topics: list[str]) -> str:
    """The first name in the sensors' topics, if they share it and most of the bag does."""
    first = '/' + commonpath([_folder(name) for name in sensors] or ['/']).split('/')[1]
    inside = [name for name in topics if name.startswith(f'{first}/')]
    outside = [name for name in topics if _folder(name) != '/' and name not in inside]
    is_shared = len(inside) >= _FEWEST_TOPICS and len(inside) > len(outside)
    return commonpath([_folder(name) for name in inside]) if is_shared else ''


def _folder(topic: str) -> str:
    return topic.rpartition('/')[0] or '/'
