"""Fast DDS's settings for a radio link, which QoS cannot express. They must be made before there is a node."""

import os
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from se3_manifold.errors import InputError
from se3_manifold.io.parameters import MAX_BYTES, Parameters
from se3_manifold.io.text import read_lines

_PROFILE = Path(__file__).with_name('fleet_dds.xml')
_JAZZY, _KILTED = 7, 9  # Major versions of rclpy. With Kilted came Fast DDS 3, which warns of the older variable.
_VARIABLE, _OLDER_VARIABLE = 'FASTDDS_DEFAULT_PROFILES_FILE', 'FASTRTPS_DEFAULT_PROFILES_FILE'
_PROFILE_FILES = ('DEFAULT_FASTDDS_PROFILES.xml', 'DEFAULT_FASTRTPS_PROFILES.xml')  # Found in the working folder.


def is_in_a_fleet(name: str, files: list[str], arguments: list[str]) -> bool:
    """A first look at the parameters of the node of this name. Their faults are reported when it reads them."""
    parameters, topic = Parameters(), None
    for word in arguments:
        if renamed := re.fullmatch(r'(\w+:)?__(node|name):=(\w+)', word):
            name = renamed[3]
        elif given := re.fullmatch(r'(\w+:)?fleet\.topic:=(.*)', word):
            topic = given[2].strip('\'"')
    for path in map(Path, files):
        with suppress(InputError, OSError):
            # A pipe can be read only once, and parsing a long file takes a while.
            if path.is_file() and any('fleet' in line for line in read_lines(path, MAX_BYTES)):
                parameters.read(path, f'/{name}', any_namespace=True)
    return bool(parameters.values.get('fleet.topic') if topic is None else topic)


def prepare_for_a_fleet() -> None:
    """Whatever the user has set stays."""
    version = _rclpy_version()
    # A radio that is out of range stops emptying its queue. Once that is full, a blocking socket would stop the whole
    # node, on any thread, since rclpy publishes without releasing the GIL. Humble's Fast DDS lacks this option.
    if version >= _JAZZY:
        os.environ.setdefault('FASTDDS_BUILTIN_TRANSPORTS', 'DEFAULT?non_blocking=true')
    if not any(map(os.getenv, (_VARIABLE, _OLDER_VARIABLE))) and not any(map(os.path.exists, _PROFILE_FILES)):
        os.environ[_VARIABLE if version >= _KILTED else _OLDER_VARIABLE] = str(_PROFILE)


def _rclpy_version() -> int:
    try:
        return int(metadata.version('rclpy').partition('.')[0])
    except metadata.PackageNotFoundError:  # At worst, Fast DDS then logs that it ignores a setting.
        return _JAZZY
